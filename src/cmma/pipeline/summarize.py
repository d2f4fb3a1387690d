"""The summarize stage: effects and their noise, computed in SQL and laid out as arrays."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from cmma.common.errors import InputError
from cmma.common.terms import Pair, needed_pairs, pair
from cmma.common.text import toml_value
from cmma.config import Config
from cmma.quality.validate import Validation
from cmma.stats.archive import Archive
from cmma.stats.estimators.comparison import Arms
from cmma.stats.lift import baseline
from cmma.stats.trials import Floats, Ints
from cmma.store.queries import Connection, append, column, frames, literal, literals, query, scalar


@dataclass(frozen=True)
class Summary:
    """All validated trials.

    Attributes:
        trials: The experiment and arm of each of the archive's trials.
        families: The name of each family number. An experiment in no family gives its own name.
        arms: For the candidates with full moments.
    """

    archive: Archive
    trials: pd.DataFrame
    families: NDArray[Any]
    effects: pd.DataFrame
    arms: Mapping[str, Arms]


def summarize(db: Connection, config: Config, validation: Validation) -> Summary:
    """The kept trials as an `Archive`. It also fills the table `effects`."""
    shares = _scale_shares(db, config)
    db.execute(f"truncate effects; insert into effects by name {query('summarize/effects')}")
    db.execute(
        f"""create or replace temp table trials as
        select experiment, arm, row_number() over (order by experiment, arm) - 1 as trial
        from effects where metric = {literal(config.kpi)}"""
    )
    trials = db.execute("from trials order by trial").df()
    names, experiment = np.unique(trials["experiment"].to_numpy(object), return_inverse=True)
    diagonal = [(term, term) for term in config.terms]
    effects = _arrays(db, "select *, metric as other_metric from effects", diagonal, ["effect"], len(trials))
    spreads = _arrays(db, query("summarize/noise"), diagonal, ["null_variance", "control_share"], len(trials))
    levels = _arrays(db, query("summarize/levels"), diagonal, ["level"], len(trials))["level"]
    families, family = _families(trials["experiment"], validation.families) if config.family else (names, None)
    covariates = {name: values[trials["experiment"]] for name, values in validation.covariates.items()}
    day = validation.days[trials["experiment"]].to_numpy(float)
    archive = Archive(
        kpi=config.kpi,
        candidates=config.candidates,
        experiment=experiment,
        effects={term: effects["effect"][term, term] for term in config.terms},
        noise=_noise(db, config, len(trials)),
        control_share=spreads["control_share"][config.kpi, config.kpi],
        null_variance={name: spreads["null_variance"][name, name] for name in config.candidates},
        covariates={name: v.to_numpy(float if v.dtype.kind == "f" else str) for name, v in covariates.items()},
        baselines=_baselines(db, config) | shares,
        given_as_share={name: trials["experiment"].isin(given_as_share(db, name)).to_numpy() for name in shares},
        lower_is_better=frozenset(config.lower_is_better),
        max_degree=config.max_degree,
        noise_correlation=config.noise_correlation,
        levels={term: levels[term, term] for term in config.terms},
        family=family,
        day=day if np.isfinite(day).any() else None,
    )
    return Summary(
        archive,
        trials[["experiment", "arm"]],
        families,
        db.execute("from effects order by all").df(),
        _arms(db, archive),
    )


def given_as_share(db: Connection, term: str) -> list[str]:
    """The experiments whose effects on a term are given as shares of the control's level."""
    return column(db, f"select experiment from experiment_facts where fact = 'relative' and value = {literal(term)}")


def _scale_shares(db: Connection, config: Config) -> dict[str, float]:
    """Put effects that are given as shares into their metric's units, and return the baselines that took.

    With no baseline to be had, a metric is an index whose level is 1.
    """
    used = {}
    for term in config.terms:
        if not (experiments := given_as_share(db, term)):
            continue
        given = "given_covariance is not null or given_effect is not null"
        mine = f"experiment in {literals(experiments)} and ({given})"
        rows = f"from kept_moments where metric = {literal(term)} and other_metric = metric"
        level = config.baselines.get(term) or scalar(
            db, f"select avg(mean) from (select avg(mean_control) as mean {rows} group by experiment)"
        )
        if not level and scalar(db, f"select count(*) {rows} and not ({mine})"):
            raise InputError(
                f"{config.label}: some effects on {term} are shares and others are differences. To put them together, "
                f"give its level: baselines = {toml_value({term: '…'})}."
            )
        used[term] = level or 1.0
        db.execute(
            f"""update kept_moments set
                given_effect = given_effect * $level,
                given_covariance = given_covariance * if(metric = other_metric, $level * $level, $level)
            where {mine} and $term in (metric, other_metric)""",
            {"level": abs(used[term]), "term": term},
        )
    return used


def _families(experiments: pd.Series, known: Mapping[str, str]) -> tuple[NDArray[Any], Ints]:
    """The name of each family, and each trial's number among them."""
    names = [f"family {known[name]}" if name in known else name for name in experiments]
    return np.unique(np.array(names, dtype=object), return_inverse=True)


def _noise(db: Connection, config: Config, trials: int) -> dict[Pair, Floats]:
    """The sampling covariances of the pairs of terms that fits use, as far as some trial has them."""
    given = set(db.execute("select distinct metric, other_metric from kept_moments").fetchall())
    pairs = [both for both in needed_pairs(config.kpi, config.candidates, config.max_degree) if both in given]
    noise = _arrays(db, query("summarize/noise"), pairs, ["covariance"], trials)["covariance"]
    return {both: values for both, values in noise.items() if np.isfinite(values).any()}


def _arrays(
    db: Connection, rows: str, pairs: list[Pair], columns: list[str], trials: int
) -> dict[str, dict[Pair, Floats]]:
    """Each of `columns` of the query `rows` as an array over trials for each pair, NaN where there is no row."""
    db.execute("create or replace temp table pairs (metric text, other_metric text, position integer)")
    append(
        db,
        "pairs",
        pd.DataFrame(pairs, columns=["metric", "other_metric"]).assign(position=range(len(pairs))),
    )
    placed = f"""select trial, position, {", ".join(columns)}
        from ({rows}) join trials using (experiment, arm) join pairs using (metric, other_metric)"""
    grid = np.full((len(columns), len(pairs), trials), np.nan)
    for found in frames(db, placed):
        grid[:, found["position"], found["trial"]] = found[columns].to_numpy(float, na_value=np.nan).T
    return {name: dict(zip(pairs, arrays, strict=True)) for name, arrays in zip(columns, grid, strict=True)}


def _baselines(db: Connection, config: Config) -> dict[str, float]:
    """Today's level of each term: as configured, or else from the controls' means."""
    means = db.execute(query("summarize/control_means")).df()
    observed = {term: baseline(rows["mean"].to_numpy()) for term, rows in means.groupby("metric")}
    levels = {}
    for term, (metric, power) in config.terms.items():
        if term in config.baselines:
            levels[term] = config.baselines[term]
        elif term in observed and metric not in config.baselines:
            levels[term] = observed[term]
        elif term in observed and observed.get(metric):
            # The metric's level is given, and its distribution is taken to have kept its shape.
            levels[term] = observed[term] * (config.baselines[metric] / observed[metric]) ** power
    return levels


def _arms(db: Connection, archive: Archive) -> dict[str, Arms]:
    """Both arms' counts and covariances, for each candidate that has them in all its trials."""
    kpi, sides = archive.kpi, ("control", "treatment")
    pairs = [(kpi, kpi), *(both for name in archive.candidates for both in (pair(kpi, name), (name, name)))]
    columns = [f"{figure}_{side}" for figure in ("n", "covariance") for side in sides]
    moments = _arrays(db, "from kept_moments", pairs, columns, len(archive.experiment))
    arms = {}
    for name in archive.candidates:
        rows, block = archive.rows(name), [[(kpi, kpi), pair(kpi, name)], [pair(kpi, name), (name, name)]]
        counts = [moments[f"n_{side}"][name, name][rows] for side in sides]
        matrices = [
            np.array([[moments[f"covariance_{side}"][both][rows] for both in line] for line in block]).transpose(
                2, 0, 1
            )
            for side in sides
        ]
        if all(np.isfinite(values).all() for values in (*counts, *matrices)):
            arms[name] = Arms(counts[0], counts[1], matrices[0], matrices[1])
    return arms
