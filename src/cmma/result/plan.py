"""What the KPI should do when candidates change, from a stored result."""

import math
from collections.abc import Iterator, Mapping
from numbers import Real

import numpy as np

from cmma.common.errors import InputError
from cmma.common.limits import FEWEST_UNITS
from cmma.common.text import listing, suggestion
from cmma.result.model import Plan, Result
from cmma.result.numbers import number
from cmma.stats.estimators.fit import Estimate, spanning
from cmma.stats.forecast.decide import traffic_for_power
from cmma.stats.lift import term_changes
from cmma.stats.parts import Quantity
from cmma.stats.verdict.paths import Equation, total_change

# No company has more units for an arm.
_MOST_UNITS = 1e10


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
    units_on_kpi, units_with_forecast = _units_needed(result, moves, expected.estimate)
    return Plan(
        candidate=None if more else name,
        change=None if more else move,
        changes=moves,
        kpi_change=expected,
        kpi_change_relative=share,
        units_on_kpi=units_on_kpi,
        units_with_forecast=units_with_forecast,
        warnings=list(_warnings(result, moves)),
    )


def _units_needed(result: Result, moves: Mapping[str, float], on_kpi: float) -> list[int | None]:
    """In such a test, other causes stay as they are, and the rest follow as they have in past tests."""
    if not ((blend := result.blend) and blend.arm_units and moves.keys() <= set(blend.metrics)):
        return [None, None]
    fit, later = blend.fits[0], {step for name in moves for step in result.candidates[name].through}
    causes = {name for name, own in result.candidates.items() if own.route in ("direct", "upstream")} - later
    fixed = [index for index, name in enumerate(blend.metrics) if name in moves or name in causes]
    covariance = fit.covariance / np.outer(fit.units, fit.units)
    given = np.array([moves.get(blend.metrics[index], 0) for index in fixed]) / fit.units[fixed]
    true = fit.units * (covariance[:, fixed] @ np.linalg.pinv(covariance[np.ix_(fixed, fixed)], hermitian=True) @ given)
    multiples = traffic_for_power(fit, np.append(on_kpi, true[1:]), blend.z)
    units = (blend.arm_units * multiple for multiple in (multiples[0], multiples[not blend.by_kpi_alone]))
    return [max(int(float(f"{own:.2g}")), FEWEST_UNITS) if own < _MOST_UNITS else None for own in units]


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
