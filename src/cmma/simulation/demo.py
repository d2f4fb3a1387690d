"""The demo: a simulated marketplace's archive of unit rows, with a known cause and some broken experiments."""

import csv
from dataclasses import dataclass
from datetime import date, timedelta
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd
from numpy.random import Generator

from cmma.common.errors import InputError

_MARK = "# A simulated marketplace, written by `cmma demo`."
_CONFIG = f"""{_MARK}
kpi = "gmv"
candidates = ["mrr", "ndcg", "sessions", "saved_items"]
covariates = ["team"]

[[sources]]
kind = "units"
path = "units/*.parquet"

[[sources]]
kind = "experiments"
path = "experiments.csv"
"""

# By team: the mean and spread of its relative effects on mrr, and its direct effect on the chance to buy.
_TEAMS = {
    "ranking": (0.10, 0.16, 0.0),
    "recommendations": (0.03, 0.12, 0.002),
    "interface": (0.0, 0.08, -0.001),
    "marketing": (-0.02, 0.08, 0.006),
}
_BROKEN = {
    "exp-017": "sample_ratio_mismatch",
    "exp-042": "no_control",
    "exp-077": "infinite_value",
    "exp-101": "empty_cells",
    "exp-150": "missing_covariate",
}
_WITH_REPEATS = "exp-123"
# A user's chance to buy is _CHANCE times their keenness, plus _SLOPE times their mrr.
_CHANCE, _SLOPE, _MEAN_MRR = 0.035, 0.4, 0.4 / 3
# At this rate 40% of users search, and their mrr averages a third.
_KEENNESS_RATE = 2 * (2**0.5 - 1)


@dataclass(frozen=True)
class Truth:
    roles: dict[str, str]
    lifts: dict[str, float]
    broken: dict[str, str]


def write_demo(folder: Path, *, experiments: int = 190, typical_arm: int = 12_000, seed: int = 2020) -> Truth:
    config = folder / "cmma.toml"
    is_ours = config.is_file() and config.read_bytes().startswith(_MARK.encode())
    if folder.exists() and not is_ours and (folder.is_file() or any(folder.iterdir())):
        raise InputError(f"{folder}: this is not empty, and not an earlier demo. Name a new folder.")
    (folder / "units").mkdir(parents=True, exist_ok=True)
    config.write_text(_CONFIG, encoding="utf-8")
    rng = np.random.default_rng(seed)
    with (folder / "experiments.csv").open("w", newline="") as stream, duckdb.connect() as db:
        writer = csv.writer(stream)
        writer.writerow(["experiment", "team", "planned_split", "start", "end"])
        for number in range(experiments):
            name, team = f"exp-{number + 1:03}", str(rng.choice(list(_TEAMS)))
            units = _break(name, _experiment(rng, team, typical_arm), rng).assign(experiment=name)
            db.from_df(units).write_parquet(str(folder / "units" / f"{name}.parquet"))
            start = date(2023, 1, 2) + timedelta(days=3 * number)
            known = "" if _BROKEN.get(name) == "missing_covariate" else team
            writer.writerow([name, known, "even", start, start + timedelta(days=14)])
    roles = {
        "mrr": "the cause",
        "ndcg": "a bystander: it follows mrr",
        "sessions": "shares only noise with gmv",
        "saved_items": "moved by nothing",
    }
    lift = 0.1 * _SLOPE * _MEAN_MRR / (_CHANCE + _SLOPE * _MEAN_MRR)
    return Truth(roles, dict.fromkeys(roles, 0.0) | {"mrr": lift}, _BROKEN)


def _experiment(rng: Generator, team: str, typical_arm: int) -> pd.DataFrame:
    mean, spread, direct = _TEAMS[team]
    arms = int(rng.choice([2, 3, 4], p=[0.8, 0.15, 0.05]))
    size = arms * int(typical_arm * np.clip(rng.lognormal(0, 0.8), 0.1, 6))
    arm = rng.integers(arms, size=size)

    def effect(centre: float, sd: float) -> np.ndarray:
        return np.concatenate([[0], rng.normal(centre, sd, arms - 1)])[arm]

    keen = rng.gamma(2, 0.5, size)
    # Keen users search more and buy more: within a trial, every metric's noise is tied to gmv's.
    searches = rng.random(size) < 0.8 * -np.expm1(-_KEENNESS_RATE * keen)
    mrr = searches * rng.beta(2, 4, size) * (1 + np.clip(effect(mean, spread), -0.5, 0.5))
    chance = keen * (_CHANCE + effect(direct, 0.001)) + _SLOPE * mrr
    bought = rng.random(size) < chance
    ndcg = (0.7 * mrr + searches * rng.beta(2, 8, size)) * (1 + effect(0, 0.04))
    return pd.DataFrame(
        {
            "arm": pd.Categorical.from_codes(arm, ["control", "b", "c", "d"]),
            "unit": rng.integers(10**6) + np.arange(size),
            "gmv": np.round(bought * rng.lognormal(3.4, 0.7, size), 2),
            "mrr": mrr.round(4),
            "ndcg": ndcg.round(4),
            "sessions": rng.poisson(2 * keen * (1 + effect(0, 0.03))),
            "saved_items": rng.poisson(keen),
        }
    )


def _break(name: str, units: pd.DataFrame, rng: Generator) -> pd.DataFrame:
    fault, treated = _BROKEN.get(name), units["arm"] != "control"
    if fault == "sample_ratio_mismatch":
        return units[~treated | (rng.random(len(units)) < 0.8)]
    if fault == "no_control":
        return units.assign(arm=units["arm"].cat.rename_categories({"control": "old"}))
    if fault == "infinite_value":
        return units.assign(gmv=units["gmv"].where(units.index != 100, np.inf))
    if fault == "empty_cells":
        return units.assign(ndcg=units["ndcg"].where(units.index % 50 != 0))
    return pd.concat([units, units[:25]]) if name == _WITH_REPEATS else units
