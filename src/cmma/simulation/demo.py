"""The demo: a simulated marketplace's archive of unit rows, with a funnel, a trade-off and broken experiments."""

import csv
from dataclasses import dataclass
from datetime import date, timedelta
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd
from numpy.random import Generator

from cmma.common.errors import InputError
from cmma.common.limits import Z_95
from cmma.stats.lift import IMPROVEMENT

_MARK = "# A simulated marketplace, written by `cmma demo`."
_CONFIG = f"""{_MARK}
kpi = "gmv"
candidates = ["mrr", "recall", "ndcg", "latency", "sessions", "saved_items"]
lower_is_better = ["latency"]
guardrails = {{ latency = 0.02 }}
covariates = ["team"]

[impact]
kpi_per_year = 120e6

[[sources]]
kind = "units"
path = "units/*.parquet"
rows = "additive"
columns = {{ snapshot = "day" }}

[[sources]]
kind = "experiments"
path = "experiments.csv"
"""

# By team: the mean and the scale of its heavy-tailed relative effects on mrr, and its direct effect on orders.
_TEAMS = {
    "ranking": (0.012, 0.028, 0.0),
    "recommendations": (0.004, 0.022, 0.002),
    "interface": (0.0, 0.015, -0.001),
    "marketing": (-0.003, 0.015, 0.008),
}
# By team, the range of the share of gmv that its changes can affect.
_REACHES = {
    "ranking": (0.05, 0.3),
    "recommendations": (0.03, 0.15),
    "interface": (0.02, 0.4),
    "marketing": (0.01, 0.06),
}
# The holdout's first and last day, and its units as a multiple of a usual test's.
_HOLDOUT, _HOLDOUT_SIZE = (date(2023, 1, 1), date(2024, 6, 30)), 8
_DAYS, _DAYS_SO_FAR = 15, 7
_BROKEN = {
    "exp-017": "sample_ratio_mismatch",
    "exp-042": "no_control",
    "exp-077": "infinite_value",
    "exp-101": "empty_cells",
    "exp-150": "missing_covariate",
}
_WITH_REPEATS = "exp-123"
# These pass every check of the data. Only the other trials can show that something is wrong with them.
_ROUGH = {"exp-060": "an outage", "exp-088": "a logging change"}
# The share of orders that come through good search results, which is the elasticity of gmv in mrr.
_ELASTICITY = 0.6
# The elasticity of gmv in latency. Better search takes longer, so a feature raises latency about as much as mrr.
_HARM = -0.3
# The elasticity of mrr in recall, and the share of the experiments that move mrr by way of recall.
_PASSED_ON, _BY_RECALL = 0.5, 0.4
# Tests that are still running, with their relative effects on mrr and on latency: one to ship, one too close to call,
# one that does harm, and one that gains at too high a price in latency.
_RUNNING = {"run-1": (0.06, 0.0), "run-2": (0.0, 0.0), "run-3": (-0.06, 0.0), "run-4": (0.08, 0.05)}


@dataclass(frozen=True)
class Truth:
    """`effects` are on gmv, by experiment and arm. `launches` has the reach of those that were shipped."""

    roles: dict[str, str]
    lifts: dict[str, float]
    broken: dict[str, str]
    running: dict[str, float]
    effects: dict[tuple[str, str], float]
    launches: dict[tuple[str, str], float]


def write_demo(folder: Path, *, experiments: int = 190, typical_arm: int = 15_000, seed: int = 2020) -> Truth:
    config = folder / "cmma.toml"
    is_ours = config.is_file() and config.read_bytes().startswith(_MARK.encode())
    if folder.exists() and not is_ours and (folder.is_file() or any(folder.iterdir())):
        raise InputError(f"{folder}: this is not empty, and not an earlier demo. Name a new folder.")
    (folder / "units").mkdir(parents=True, exist_ok=True)
    config.write_text(_CONFIG, encoding="utf-8")
    rng, design = np.random.default_rng(seed), np.random.default_rng([seed, 1])
    effects: dict[tuple[str, str], float] = {}
    launches, held_back = {}, 1.0
    with (folder / "experiments.csv").open("w", newline="") as stream, duckdb.connect() as db:
        writer = csv.writer(stream)
        writer.writerow(["experiment", "team", "planned_split", "start", "end", "shipped", "reach", "holdout"])

        def write(name: str, units: pd.DataFrame, days: int) -> None:
            """Each unit comes on one day, which gives every test its snapshots."""
            dated = units.assign(experiment=name, day=units["unit"] % days + 1)
            db.from_df(dated).write_parquet(str(folder / "units" / f"{name}.parquet"))

        for number in range(experiments):
            name, team = f"exp-{number + 1:03}", str(rng.choice(list(_TEAMS)))
            units, planted = _experiment(rng, team, typical_arm)
            units = _break(name, units, rng)
            effects |= {(name, arm): effect for arm, effect in planted.items()}
            write(name, units, _DAYS)
            start, reach = date(2023, 1, 2) + timedelta(days=3 * number), round(design.uniform(*_REACHES[team]), 2)
            end, known = start + timedelta(days=_DAYS - 1), "" if _BROKEN.get(name) == "missing_covariate" else team
            writer.writerow([name, known, "even", start, end, arm := _winner(units), reach, False])
            if (name, arm) in effects:
                launches[name, arm] = reach
                held_back *= 1 + reach * planted[arm] * max((_HOLDOUT[1] - end) / (_HOLDOUT[1] - _HOLDOUT[0]), 0)
        for name, moved in _RUNNING.items():
            write(name, _experiment(rng, "ranking", typical_arm, moved)[0], _DAYS_SO_FAR)
            start = date.today() - timedelta(days=_DAYS_SO_FAR)
            writer.writerow([name, "ranking", "even", start, start + timedelta(days=_DAYS - 1), "", 0.2, False])
        write(
            "holdout",
            _experiment(rng, "ranking", _HOLDOUT_SIZE * typical_arm, ((held_back - 1) / _ELASTICITY, 0))[0],
            1,
        )
        writer.writerow(["holdout", "", "even", *_HOLDOUT, "", "", True])
    running = {name: _ELASTICITY * mrr + _HARM * latency for name, (mrr, latency) in _RUNNING.items()}
    roles = {
        "mrr": "the main cause",
        "recall": "an earlier step: it causes mrr",
        "latency": "harms gmv, and rises with mrr",
        "ndcg": "a bystander: it follows mrr",
        "sessions": "shares only noise with gmv",
        "saved_items": "moved by nothing",
    }
    lifts = {"mrr": IMPROVEMENT * _ELASTICITY, "latency": -IMPROVEMENT * _HARM}
    lifts["recall"] = _PASSED_ON * lifts["mrr"]
    return Truth(roles, dict.fromkeys(roles, 0.0) | lifts, _BROKEN | _ROUGH, running, effects, launches)


def _experiment(
    rng: Generator, team: str, typical_arm: int, moved: tuple[float, float] | None = None
) -> tuple[pd.DataFrame, dict[str, float]]:
    """One experiment's units, and each arm's true relative effect on gmv.

    Experiments run on different pages and markets, so baskets differ severalfold and search by a fifth or so.
    """
    mean, spread, direct = _TEAMS[team]
    arms, scatter = int(rng.choice([2, 3, 4], p=[0.8, 0.15, 0.05])), 0.002
    size = arms * int(typical_arm * np.clip(rng.lognormal(0, 0.6), 0.2, 4))
    if moved is not None:  # its effects are planted exactly
        arms, size, mean, spread, scatter = 2, 2 * typical_arm, moved[0], 0, 0
    arm = rng.integers(arms, size=size)
    basket, search_level = 30 * rng.lognormal(0, 0.7), 0.2 * rng.lognormal(0, 0.2)

    def effect(centre: float, scale: float) -> np.ndarray:
        return np.concatenate([[0], centre + scale * np.clip(rng.standard_t(4, arms - 1), -6, 6)])[arm]

    # Keen users search more and buy more: within a trial, every metric's noise is tied to gmv's.
    keen = rng.gamma(4, 0.25, size)
    on_mrr = effect(mean, spread)
    on_latency = on_mrr + effect(0, 0.02) if moved is None else effect(moved[1], 0)
    found = (0.5 + 0.5 * keen) * rng.gamma(4, 0.25, size) * (1 + on_mrr)
    wait = rng.uniform(0.5, 1.5, size) * (1 + on_latency)
    on_orders = effect(direct, scatter)
    orders = rng.poisson((1 - _ELASTICITY + on_orders + _HARM * (wait - 1)) * keen + _ELASTICITY * found)
    ndcg = (0.5 * found + 0.5 * rng.gamma(8, 0.125, size)) * (1 + effect(0, 0.01))
    (own,) = rng.spawn(1)
    on_recall = on_mrr / _PASSED_ON * (moved is None and own.random() < _BY_RECALL)
    recall = (0.7 + 0.3 * found / (1 + on_mrr)) * own.gamma(4, 0.25, size) * (1 + on_recall)
    units = pd.DataFrame(
        {
            "arm": pd.Categorical.from_codes(arm, ["control", "b", "c", "d"]),
            "unit": rng.integers(10**6) + np.arange(size),
            "gmv": np.round(orders * basket * rng.lognormal(0, 0.3, size), 2),
            "mrr": (search_level * found).round(4),
            "recall": (2 * search_level * recall).round(4),
            "ndcg": (1.5 * search_level * ndcg).round(4),
            "latency": (400 * rng.lognormal(0, 0.15) * wait).round(),
            "sessions": rng.poisson(4 * keen * (1 + effect(0, 0.012))),
            "saved_items": rng.poisson(keen),
        }
    )
    planted = pd.Series(on_orders + _HARM * on_latency + _ELASTICITY * on_mrr).groupby(units["arm"], observed=True)
    return units, planted.first().to_dict()


def _winner(units: pd.DataFrame) -> str:
    """The arm that a team would ship: the one with the most significant gain in gmv or mrr, if there is one."""
    arms = units.replace(np.inf, np.nan).groupby("arm", observed=True)[["gmv", "mrr"]]
    means, variances = arms.mean(), arms.sem() ** 2
    scores = ((means - means.iloc[0]) / np.sqrt(variances + variances.iloc[0])).max(axis=1)
    return str(scores.idxmax()) if scores.max() > Z_95 else ""


def _break(name: str, units: pd.DataFrame, rng: Generator) -> pd.DataFrame:
    fault, treated = (_BROKEN | _ROUGH).get(name), units["arm"] != "control"
    if fault == "an outage":
        lost = (units["arm"] == "b") & (rng.random(len(units)) < 0.25)
        return units.assign(**{metric: units[metric].mask(lost, 0) for metric in units.columns[2:]})
    if fault == "a logging change":
        return units.assign(mrr=units["mrr"].mask(units["arm"] == "b", 1.3 * units["mrr"]))
    if fault == "sample_ratio_mismatch":
        return units[~treated | (rng.random(len(units)) < 0.8)]
    if fault == "no_control":
        return units.assign(arm=units["arm"].cat.rename_categories({"control": "old"}))
    if fault == "infinite_value":
        return units.assign(gmv=units["gmv"].where(units.index != 100, np.inf))
    if fault == "empty_cells":
        return units.assign(ndcg=units["ndcg"].where(units.index % 50 != 0))
    return pd.concat([units, units[:25]]) if name == _WITH_REPEATS else units
