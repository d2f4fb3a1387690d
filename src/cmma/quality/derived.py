"""Ratios and CUPED. Both are a Jacobian on each arm's moments, so both keep their covariances with all else."""

import pandas as pd
from scipy import special

from cmma.common.text import count, in_prose
from cmma.config import Config
from cmma.config.recipe import Step, ratio_parts
from cmma.result.model import Note
from cmma.result.numbers import percent
from cmma.store.queries import Connection, append, literal, literals, query

_MOVED_P = 0.001


def derive(db: Connection, config: Config) -> list[Note]:
    """Turn `trial_arms` from the terms that were read into those that are analysed."""
    notes = []
    for step in config.recipe.steps:
        plain = {} if step.is_ratio else {name: _trial_variances(db, name) for name in step.inputs}
        _apply(db, step)
        notes += [_adjustment_note(db, name, step.inputs[name][1], before) for name, before in plain.items()]
    for name in config.analysed:
        own = config.metrics.get(name)
        notes += _denominator_notes(db, name, (own.ratio if own and own.ratio else ratio_parts(name))[1])
    wanted = literals(config.terms)
    db.execute(f"delete from trial_arms where metric not in {wanted} or other_metric not in {wanted}")
    return notes


def _apply(db: Connection, step: Step) -> None:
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


def _trial_variances(db: Connection, metric: str) -> pd.Series:
    return (
        db.execute(
            f"""select experiment, arm, sum(covariance / n) as variance from trial_arms
            where metric = {literal(metric)} and other_metric = metric and fault is null group by all"""
        )
        .df()
        .set_index(["experiment", "arm"])["variance"]
    )


def _adjustment_note(db: Connection, metric: str, adjuster: str, before: pd.Series) -> Note:
    adjusted = db.execute(f"select distinct experiment, arm from jacobian where term = {literal(metric)}").fetchall()
    removed = (1 - _trial_variances(db, metric) / before).loc[adjusted].dropna()
    if removed.empty:
        message = f"{metric} is not adjusted: no experiment has {adjuster} with a spread and their covariance."
        return Note(reason="not_adjusted", metric=metric, count=len(before), share=None, message=message)
    share = float(removed.median())
    message = (
        f"Adjusting {metric} by {adjuster} removes {percent(share)} of the variance of its effect in a typical trial."
    )
    if rest := len(before) - len(adjusted):
        message += f" It stays unadjusted in {count(rest, 'trial')} with no usable history."
    return Note(reason="adjusted", metric=metric, count=len(adjusted), share=share, message=message)


def _denominator_notes(db: Connection, ratio: str, denominator: str) -> list[Note]:
    """Cochran's test that no trial moves the denominator."""
    trials, squares, moved = db.execute(
        f"""select count(*), sum(z * z), count(*) filter (where abs(z) > 1.96) from (
            select sum(if(side = 'control', -mean, mean)) / sqrt(sum(covariance / n)) as z from trial_arms
            where metric = {literal(denominator)} and other_metric = metric and fault is null
            group by experiment, arm having count(covariance / n) = 2
        ) where isfinite(z)"""
    ).fetchall()[0]
    if not trials or special.chdtrc(trials, squares) >= _MOVED_P:
        return []
    message = (
        f"Experiments move {in_prose(denominator)}, the denominator of {in_prose(ratio)}: it changes significantly in "
        f"{moved:,} of {count(trials, 'trial')}. The ratio can then rise because its denominator falls, while the KPI "
        "falls too. Look at the two parts before you steer by it."
    )
    return [Note(reason="denominator_moves", metric=ratio, count=moved, share=moved / trials, message=message)]
