"""Total effects: passing changes down the steps of a funnel to the KPI, as in Wright's path analysis."""

from collections.abc import Collection, Mapping

import numpy as np

from cmma.common.terms import metric_of
from cmma.stats.estimators.fit import Estimate
from cmma.stats.lift import term_changes
from cmma.stats.parts import Part


class Equation(Part):
    """One metric's slope on each of `terms` with the others held fixed, in the metrics' own units."""

    terms: list[str]
    coef: list[float]
    cov: list[list[float]]
    df: float


def later_steps(steps: Mapping[str, Equation], name: str) -> list[str]:
    """Those that `name` causes, the earliest first."""
    reached = [name]
    for step, equation in steps.items():
        reached += [step] * (not set(reached).isdisjoint(equation.terms))
    return reached[1:]


def total_change(
    kpi: Equation,
    steps: Mapping[str, Equation],
    drivers: Collection[str],
    moves: Mapping[str, float],
    baselines: Mapping[str, float],
) -> Estimate | None:
    """The KPI's change if candidates make these `moves`, and the steps that are not named follow their causes.

    The standard error is by the delta method. It is None for a curve whose baselines are unknown.
    """
    free, changes = {name: step for name, step in steps.items() if name not in moves}, dict(moves)
    for name, step in free.items():
        changes[name] = float(np.dot(step.coef, [changes.get(cause, 0) for cause in step.terms]))
    upstream = {cause for step in steps.values() for cause in step.terms} - set(drivers)
    weights, owners = np.zeros(len(kpi.terms)), np.array([metric_of(term) for term in kpi.terms])
    worth = dict.fromkeys([*changes, *upstream, *drivers], 0.0)  # to the KPI, of one more unit
    for name, change in changes.items():
        if change and name not in upstream:
            own = owners == name
            weights[own] = term_changes(name, int(own.sum()), change, baselines)
            worth[name] = float((weights * own) @ kpi.coef) / change
    if np.isnan(weights).any():
        return None
    variance = weights @ kpi.cov @ weights
    for name, step in reversed(free.items()):
        causes = np.array([changes.get(cause, 0) for cause in step.terms])
        variance += worth[name] ** 2 * causes @ step.cov @ causes
        for cause, slope in zip(step.terms, step.coef, strict=True):
            worth[cause] += slope * worth[name]
    return Estimate(float(weights @ kpi.coef), max(float(variance), 0) ** 0.5, kpi.df)
