"""What the KPI should do when candidates change, from a stored result."""

import math
from collections.abc import Iterator, Mapping
from numbers import Real

import numpy as np

from cmma.common.errors import InputError
from cmma.common.text import listing, suggestion
from cmma.result.model import Plan, Result
from cmma.result.numbers import number
from cmma.stats.estimators.fit import Estimate, spanning
from cmma.stats.lift import term_changes
from cmma.stats.parts import Quantity
from cmma.stats.verdict.paths import Equation, total_change


def plan(result: Result, changes: Mapping[str, float | None], *, relative: bool) -> Plan:
    """The later steps of a funnel follow unless they are named, and all other candidates are held fixed.

    A fit alone stands in where the model has none.
    """
    if not changes:
        raise InputError("name at least one candidate to change.")
    moves = {name: _in_own_units(result, name, change, relative) for name, change in changes.items()}
    (name, move), *more = moves.items()
    unjudged = [name for name in moves if result.candidates[name].probability is None]
    if result.slopes and not unjudged:
        expected = _joint_change(result, result.slopes, moves)
    elif more:
        mend = "Plan it on its own" if result.slopes else "Run the analysis again"
        raise InputError(f"this result has no slope held fixed for {unjudged[0]}, as several changes need. {mend}.")
    else:
        expected = kpi_change(result, name, move)
    if expected is None:
        raise InputError(
            f"the response to {listing(moves, last='or')} is curved, so planning needs its level under [baselines]."
        )
    level, share = abs(result.baselines.get(result.kpi, 0)), None
    if level:
        share = Quantity(estimate=expected.estimate / level, ci=(expected.ci[0] / level, expected.ci[1] / level))
    return Plan(
        candidate=None if more else name,
        change=None if more else move,
        changes=moves,
        kpi_change=expected,
        kpi_change_relative=share,
        warnings=list(_warnings(result, moves)),
    )


def kpi_change(result: Result, name: str, change: float) -> Quantity | None:
    """By the candidate's own fit, if its mean moves by `change`. None if that needs unknown levels."""
    fits = result.candidates[name].responses
    weights = [term_changes(name, len(fit.coef), change, result.baselines) for fit in fits]
    if any(np.isnan(own).any() for own in weights):
        return None
    estimates = (
        Estimate(float(own @ fit.coef), float(max(own @ np.array(fit.cov) @ own, 0)) ** 0.5, fit.df)
        for fit, own in zip(fits, weights, strict=True)
    )
    return spanning(*estimates)


def _joint_change(result: Result, slopes: Equation, moves: Mapping[str, float]) -> Quantity | None:
    """A candidate whose route is unclear may bring its driver along, so the interval reaches its fit alone."""
    drivers = [name for driver in result.drivers for name in driver.metrics]
    if (change := total_change(slopes, result.steps, drivers, moves, result.baselines)) is None:
        return None
    low, high = change.ci
    for name, move in moves.items() if moves.keys().isdisjoint(drivers) else ():
        if result.candidates[name].route == "unclear" and (alone := kpi_change(result, name, move)):
            low, high = low + min(alone.ci[0], 0), high + max(alone.ci[1], 0)
    return Quantity(estimate=change.value, ci=(low, high))


def _in_own_units(result: Result, name: str, change: float | None, relative: bool) -> float:
    if name not in result.candidates:
        raise InputError(f'"{name}" is not a candidate in this result.{suggestion(str(name), list(result.candidates))}')
    if not (isinstance(change, Real) and math.isfinite(change)):
        raise InputError(f"the change in {name} must be a finite number.")
    candidate, is_driver = result.candidates[name], any(name in driver.metrics for driver in result.drivers)
    if not (candidate.responses or is_driver):
        raise InputError(f"{name} has no fit to plan with. {candidate.explanation}")
    if relative and not result.baselines.get(name):
        raise InputError(f"{name} has no baseline to take a share of. Give the change in its own units.")
    return float(change) * (abs(result.baselines[name]) if relative else 1)


def _warnings(result: Result, moves: Mapping[str, float]) -> Iterator[str]:
    if result.areas:
        yield f"This is an average over all tests. What a change is worth differs by {result.areas[0].covariate}."
    for name, move in moves.items():
        candidate = result.candidates[name]
        low, high = candidate.effect_range or (0, 0)
        if not min(low, 0) <= move <= max(high, 0):
            yield (
                f"A change of {number(move)} is outside the observed range: experiments moved {name} by "
                f"{number(low)} to {number(high)}."
            )
        driver = next((group.metrics for group in result.drivers if name in group.metrics), None)
        if driver is None and candidate.outcome not in ("winner", "acts_through"):
            yield f"The verdict does not show {name} to be a cause. {candidate.explanation}"
        elif driver and (left := [other for other in driver if other not in moves]):
            yield (
                f"The data can't tell {name} from {listing(left)}, so this averages over which is the cause. "
                "Change them together for a firmer figure."
            )
