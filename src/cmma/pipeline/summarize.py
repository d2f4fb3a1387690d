"""The summarize stage: effects and their noise, computed in SQL and laid out as arrays."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from cmma.common.errors import InputError
from cmma.common.terms import Pair, needed_pairs, pair
from cmma.common.text import toml_value
from cmma.config import Config
from cmma.quality.looks import Look
from cmma.quality.validate import Validation
from cmma.stats.archive import Archive
from cmma.stats.estimators.comparison import Arms
from cmma.stats.evidence.thinning import Fold, folds_of
from cmma.stats.lift import baseline
from cmma.stats.trials import Floats, Ints
from cmma.store.queries import (
    Connection,
    Relation,
    cursor_of,
    frames,
    inline,
    literal,
    scalar,
    subquery,
)

_BY_TERM = ("effect", "mean_control", "n_control", "n_treatment", "level", "null_variance", "control_share")


@dataclass(frozen=True)
class Looks:
    """The figures of L looks at trials: the final ones in the archive's order, then all the others.

    Attributes:
        effects, levels, units: (L,) by term, with NaN for gaps. Levels are the control's, and units the smaller arm's.
        noise: (L,) by pair of terms, for the pairs that some look has.
    """

    trials: list[Look]
    effects: Mapping[str, Floats]
    levels: Mapping[str, Floats]
    units: Mapping[str, Floats]
    noise: Mapping[Pair, Floats]

    def figures(self, rows: list[int], metrics: Sequence[str]) -> tuple[Floats, Floats, Floats]:
        """Of K `rows` and m metrics: the effects (K, m), their noise (K, m, m) and the levels (K, m)."""
        unknown = np.full(len(self.trials), np.nan)
        noise = np.array([[self.noise.get(pair(a, b), unknown)[rows] for b in metrics] for a in metrics])
        effects, levels = (
            np.column_stack([own[name][rows] for name in metrics]) for own in (self.effects, self.levels)
        )
        return effects, np.ascontiguousarray(noise.transpose(2, 0, 1)), levels


@dataclass(frozen=True)
class Summary:
    """All that later stages know of the validated trials.

    Attributes:
        trials: The experiment and arm of each of the archive's trials.
        families: The name of each family number. An experiment in no family gives its own name.
        effects: The rows of the table `effects`.
        arms: For the candidates with full moments.
        guardrail_baselines: The usual level of each guardrail that is no candidate, for tests that lack their own.
        folds: In which rules for shipping are judged.
    """

    archive: Archive
    trials: pd.DataFrame
    families: NDArray[Any]
    effects: pd.DataFrame
    arms: Mapping[str, Arms]
    looks: Looks
    guardrail_baselines: dict[str, float]
    folds: list[Fold]


def summarize(db: Connection, config: Config, validation: Validation) -> Summary:
    """The kept trials as arrays. It also fills the warehouse's tables `kept_moments` and `effects`."""
    with cursor_of(db) as cursor:
        return _summarize(cursor, config, validation)


def _summarize(db: Connection, config: Config, validation: Validation) -> Summary:
    rows = db.execute("select value, list(experiment) from experiment_facts where fact = 'relative' group by value")
    with_shares, moments = dict(rows.fetchall()), validation.moments
    guardrails = {name: level for name in config.watched if np.isfinite(level := _usual_level(db, config, name))}
    shares = _share_levels(db, config, moments, [term for term in config.terms if term in with_shares])
    guardrails |= _share_levels(db, config, moments, sorted({*config.watched} & with_shares.keys() - guardrails.keys()))
    if levels := [(term, level) for term, level in (guardrails | shares).items() if term in with_shares]:
        table = inline(levels, metric="text", level="double")
        moments = subquery("summarize/scaled_shares", moments=moments, levels=table)
    effects = subquery("summarize/effects", moments=moments)
    db.execute(
        f"""truncate kept_moments; truncate effects; -- of an attempt that failed
        insert into kept_moments by name select * exclude (trial, status) from {moments} where status = 'final';
        insert into effects
        select experiment, arm, metric, effect, se from {effects} where status = 'final' and effect is not null"""
    )

    index, terms = pd.Index([look.trial for look in validation.looks]), [*config.terms, *config.watched]
    by_term = _arrays(db, effects, _BY_TERM, [(term, term) for term in terms], index)
    given = set(db.execute(f"select distinct metric, other_metric from {validation.moments}").fetchall())
    needed = needed_pairs(config.kpi, config.candidates, config.max_degree)
    pairs = [both for both in (*needed, *((name, name) for name in config.watched)) if both in given]
    noise = _arrays(db, subquery("summarize/noise", moments=moments), ["covariance"], pairs, index)["covariance"]
    figures = {name: {term: by_term[name][term, term] for term in terms} for name in _BY_TERM}
    units = {term: np.fmin(figures["n_control"][term], figures["n_treatment"][term]) for term in terms}
    looks = Looks(validation.looks, figures["effect"], figures["mean_control"], units, noise)

    kept = [(look.experiment, look.arm) for look in validation.looks if look.status == "final"]
    size, owners = len(kept), [experiment for experiment, _ in kept]
    final = {name: {term: own[term][:size] for term in config.terms} for name, own in figures.items()}
    names, experiment = np.unique(np.array(owners, object), return_inverse=True)
    families, family = _families(owners, validation.families) if config.family else (names, None)
    day = np.array([validation.days.get(owner) for owner in owners], float)
    archive = Archive(
        kpi=config.kpi,
        candidates=config.candidates,
        experiment=experiment,
        effects=final["effect"],
        noise={both: noise[both][:size] for both in needed if both in given and np.isfinite(noise[both][:size]).any()},
        control_share=final["control_share"][config.kpi],
        null_variance={name: final["null_variance"][name] for name in config.candidates},
        covariates={name: np.array([own[owner] for owner in owners]) for name, own in validation.covariates.items()},
        baselines=_baselines(config, final["mean_control"], experiment) | shares,
        given_as_share={name: pd.Index(owners).isin(with_shares[name]) for name in shares},
        lower_is_better=frozenset(config.lower_is_better),
        max_degree=config.max_degree,
        noise_correlation=config.noise_correlation,
        levels=final["level"],
        family=family,
        funnels=config.funnel,
        day=day if np.isfinite(day).any() else None,
    )
    trials, arms = pd.DataFrame(kept, columns=["experiment", "arm"]), _arms(db, moments, archive, final, index[:size])
    ended = np.array([validation.times[owner].end for owner in owners], "datetime64[D]")
    folds = folds_of(archive, np.where(np.isnat(ended), day, ended.astype(float)))
    return Summary(
        archive, trials, families, db.execute("from effects order by all").df(), arms, looks, guardrails, folds
    )


def _usual_level(db: Connection, config: Config, metric: str) -> float:
    """The level of a guardrail over all arms that were read, or NaN."""
    if metric in config.baselines:
        return config.baselines[metric]
    if (own := config.metrics.get(metric)) and own.ratio:
        numerator, denominator = (_usual_level(db, config, part) for part in own.ratio)
        return numerator / (denominator or np.nan)
    rows = f"from arm_moments where metric = {literal(metric)} and other_metric = metric and isfinite(mean)"
    usual = scalar(db, f"select median(mean) {rows}")
    return usual if usual is not None else np.nan


def _share_levels(db: Connection, config: Config, moments: Relation, terms: Sequence[str]) -> dict[str, float]:
    """The level that puts effects on `terms` that are given as shares into their metric's units.

    With no baseline to be had, a metric is an index whose level is 1. A running test with its own level fits that.
    """
    if not terms:
        return {}
    rows = db.execute(
        f"""select metric, avg(mean), bool_or(has_differences) from (
            select metric, avg(mean_control) filter (where status = 'final') as mean,
                bool_or((fact is null or coalesce(given_effect, given_covariance) is null)
                    and (status in ('final', 'watched') or mean_control is null)) as has_differences
            from {moments} left join (
                select distinct experiment, value as metric, fact from experiment_facts where fact = 'relative'
            ) using (experiment, metric)
            where status <> 'early' and metric = other_metric group by metric, experiment
        ) group by metric"""
    )
    observed, levels = {term: figures for term, *figures in rows.fetchall()}, {}
    for term in terms:
        mean, has_differences = observed.get(term, (None, False))
        if not (level := config.baselines.get(term) or mean) and has_differences:
            raise InputError(
                f"{config.label}: some effects on {term} are shares and others are differences. To put them together, "
                f"give its level: baselines = {toml_value({term: '…'})}."
            )
        levels[term] = level or 1.0
    return levels


def _families(experiments: Sequence[str], known: Mapping[str, str]) -> tuple[NDArray[Any], Ints]:
    """The name of each family, and each trial's number among them."""
    names = [f"family {known[name]}" if name in known else name for name in experiments]
    return np.unique(np.array(names, dtype=object), return_inverse=True)


def _arrays(
    db: Connection, rows: Relation, columns: Sequence[str], pairs: Sequence[Pair], trials: pd.Index
) -> dict[str, dict[Pair, Floats]]:
    """Each of `columns` of `rows` as an array over `trials` for each pair, with NaN where there is no row."""
    numbered = inline(
        ((index, *both) for index, both in enumerate(pairs)), position="int", metric="text", other_metric="text"
    )
    cells = f"select trial, position, {', '.join(columns)} from {rows}"
    grid = np.full((len(columns), len(pairs), len(trials) + 1), np.nan)  # the last takes the rows of other trials
    for found in frames(db, f"{cells} join {numbered} using (metric, other_metric)"):
        trial, position, *values = found.to_numpy(float, na_value=np.nan).T
        grid[:, position.astype(int), trials.get_indexer(trial.astype(int))] = values
    return {name: dict(zip(pairs, arrays[:, :-1], strict=True)) for name, arrays in zip(columns, grid, strict=True)}


def _baselines(config: Config, control_means: Mapping[str, Floats], experiment: Ints) -> dict[str, float]:
    """Today's level of each term: as configured, or else from the mean of each experiment's control."""
    observed = {}
    for term, means in control_means.items():
        if (is_known := ~np.isnan(means)).any():
            _, owner = np.unique(experiment[is_known], return_inverse=True)
            observed[term] = baseline(np.bincount(owner, means[is_known]) / np.bincount(owner))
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


def _arms(
    db: Connection, moments: Relation, archive: Archive, figures: Mapping[str, Mapping[str, Floats]], trials: pd.Index
) -> dict[str, Arms]:
    """Both arms' counts and covariances, for each candidate that has them in all its trials."""
    kpi, sides = archive.kpi, ("control", "treatment")
    pairs = [(kpi, kpi), *(both for name in archive.candidates for both in (pair(kpi, name), (name, name)))]
    covariances = _arrays(db, moments, [f"covariance_{side}" for side in sides], pairs, trials)
    arms = {}
    for name in archive.candidates:
        rows = archive.rows(name)
        counts = [figures[f"n_{side}"][name][rows] for side in sides]
        matrices = [
            np.array([[own[pair(a, b)][rows] for b in (kpi, name)] for a in (kpi, name)]).transpose(2, 0, 1)
            for own in covariances.values()
        ]
        if all(np.isfinite(values).all() for values in (*counts, *matrices)):
            arms[name] = Arms(counts[0], counts[1], matrices[0], matrices[1])
    return arms
