"""Ratios and CUPED. Both are a Jacobian on each arm's moments, so both keep their covariances with all else."""

from collections import Counter
from collections.abc import Iterable

import pandas as pd
from scipy import special

from cmma.common.text import count, in_prose
from cmma.config import Config
from cmma.config.recipe import Step, ratio_parts
from cmma.result.notices import Note
from cmma.result.numbers import percent
from cmma.store.queries import Connection, append, literals, query

_MOVED_P = 0.001


def derive(db: Connection, config: Config) -> list[Note]:
    """Turn `trial_arms` from the terms that were read into those that are analysed."""
    notes = []
    for step in config.recipe.steps:
        before = None if step.is_ratio else _trial_variances(db, step.inputs)
        apply_step(db, step)
        notes += [] if before is None else _adjustment_notes(db, step, before)
    notes += _denominator_notes(db, config)
    wanted = literals(config.terms)
    db.execute(f"delete from trial_arms where metric not in {wanted} or other_metric not in {wanted}")
    return notes


def apply_step(db: Connection, step: Step) -> None:
    """Replace the outputs of one ratio or adjustment in `trial_arms`, by the delta method."""
    db.execute(
        """create or replace temp table inputs (term text, first text, second text);
        create or replace temp table step_pairs (metric text, other_metric text)"""
    )
    inputs = [(term, *parts) for term, parts in step.inputs.items()]
    append(db, "inputs", pd.DataFrame(inputs, columns=["term", "first", "second"]))
    append(db, "step_pairs", pd.DataFrame(step.pairs, columns=["metric", "other_metric"]))
    jacobian = query("validate/ratio_jacobian" if step.is_ratio else "validate/adjustment_jacobian")
    db.execute(
        f"""create or replace temp table jacobian as {jacobian};
        create or replace temp table derived as {query("validate/derived_moments")};
        delete from trial_arms where metric in (select term from inputs) or other_metric in (select term from inputs);
        insert into trial_arms by name from derived"""
    )


def _trial_variances(db: Connection, metrics: Iterable[str]) -> pd.DataFrame:
    """The variance of each trial's effect on each of these metrics."""
    return db.execute(
        f"""select metric, experiment, arm, sum(covariance / n) as variance from trial_arms
        where metric in {literals(metrics)} and other_metric = metric and fault is null group by all"""
    ).df()


def _adjustment_notes(db: Connection, step: Step, before: pd.DataFrame) -> list[Note]:
    keys = ["metric", "experiment", "arm"]
    adjusted = db.execute("select distinct term as metric, experiment, arm from jacobian").df()
    for variances, name in ((before, "before"), (_trial_variances(db, step.inputs), "after")):
        adjusted = adjusted.merge(variances.rename(columns={"variance": name}), "left", keys)
    removed = 1 - adjusted["after"] / adjusted["before"]
    trials = Counter(before["metric"])
    return [
        _adjustment_note(metric, adjuster, removed[adjusted["metric"] == metric], trials[metric])
        for metric, (_, adjuster) in step.inputs.items()
    ]


def _adjustment_note(metric: str, adjuster: str, removed: pd.Series, trials: int) -> Note:
    """The note on one adjusted metric.

    `removed` has the share of the variance that went, for each of the `trials` that was adjusted.
    """
    if removed.isna().all():
        message = f"{metric} is not adjusted: no experiment has {adjuster} with a spread and their covariance."
        return Note(reason="not_adjusted", metric=metric, count=trials, share=None, message=message)
    share = float(removed.median())
    message = (
        f"Adjusting {metric} by {adjuster} removes {percent(share)} of the variance of its effect in a typical trial."
    )
    if rest := trials - len(removed):
        message += f" It stays unadjusted in {count(rest, 'trial')} with no usable history."
    return Note(reason="adjusted", metric=metric, count=len(removed), share=share, message=message)


def _denominator_notes(db: Connection, config: Config) -> list[Note]:
    """A note for each ratio whose denominator the trials move, by Cochran's Q test."""
    defined = {name: metric.ratio for name, metric in config.metrics.items() if metric.ratio}
    denominators = {name: defined.get(name, ratio_parts(name))[1] for name in config.analysed}
    rows = db.execute(
        f"""select metric, count(*), sum(z * z), count(*) filter (where abs(z) > 1.96) from (
            select metric, sum(if(side = 'control', -mean, mean)) / sqrt(sum(covariance / n)) as z from trial_arms
            where metric in {literals(denominators.values())} and other_metric = metric and fault is null
            group by metric, experiment, arm having count(covariance / n) = 2
        ) where isfinite(z) group by metric"""
    ).fetchall()
    significant = {name: (trials, moved) for name, trials, q, moved in rows if special.chdtrc(trials, q) < _MOVED_P}
    return [
        _denominator_note(ratio, name, *significant[name])
        for ratio, name in denominators.items()
        if name in significant
    ]


def _denominator_note(ratio: str, denominator: str, trials: int, moved: int) -> Note:
    message = (
        f"Experiments move {in_prose(denominator)}, the denominator of {in_prose(ratio)}: it changes significantly in "
        f"{moved:,} of {count(trials, 'trial')}. The ratio can then rise because its denominator falls, while the KPI "
        "falls too. Look at the two parts before you steer by it."
    )
    return Note(reason="denominator_moves", metric=ratio, count=moved, share=moved / trials, message=message)
