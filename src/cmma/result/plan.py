"""What the KPI should do when candidates change, from a stored result."""

import math
from collections.abc import Iterator, Mapping, Sequence
from numbers import Real

import numpy as np

from cmma.common.errors import InputError
from cmma.common.terms import metric_of, powers
from cmma.common.text import listing, suggestion
from cmma.result.candidates import Response
from cmma.result.causes import Slopes
from cmma.result.model import Plan, Result
from cmma.result.numbers import number
from cmma.stats.estimators.fit import Estimate, spanning
from cmma.stats.lift import scaling_weights
from cmma.stats.parts import Quantity
from cmma.stats.trials import Floats


def plan(result: Result, changes: Mapping[str, float | None], *, relative: bool) -> Plan:
    """The changes add up, each with the other candidates held fixed. A fit alone stands in where the model has none."""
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
    return _span([(fit, _term_changes(result, name, len(fit.coef), change)) for fit in fits])


def _joint_change(result: Result, slopes: Slopes, moves: Mapping[str, float]) -> Quantity | None:
    weights, owners = np.zeros(len(slopes.terms)), np.array([metric_of(term) for term in slopes.terms])
    for name, move in moves.items():
        weights[owners == name] = _term_changes(result, name, int(np.sum(owners == name)), move)
    return _span([(slopes, weights)])


def _term_changes(result: Result, name: str, degree: int, change: float) -> Floats:
    """How each power moves if every unit's value is scaled so that the mean moves by `change`; NaN without levels."""
    levels = [result.baselines.get(term, math.nan) for term in powers(name, degree)]
    return scaling_weights([levels[0] or math.nan, *levels[1:]], change) if degree > 1 else np.array([change])


def _span(fits: Sequence[tuple[Response | Slopes, Floats]]) -> Quantity | None:
    """The first fit's estimate of its weights times its coefficients, with an interval that spans them all."""
    if any(np.isnan(weights).any() for _, weights in fits):
        return None
    estimates = [
        Estimate(float(w @ fit.coef), float(max(w @ np.array(fit.cov) @ w, 0)) ** 0.5, fit.df) for fit, w in fits
    ]
    return spanning(*estimates)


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
    for name, move in moves.items():
        candidate = result.candidates[name]
        low, high = candidate.effect_range or (0, 0)
        if not min(low, 0) <= move <= max(high, 0):
            yield (
                f"A change of {number(move)} is outside the observed range: experiments moved {name} by "
                f"{number(low)} to {number(high)}."
            )
        driver = next((group.metrics for group in result.drivers if name in group.metrics), None)
        if driver is None and candidate.outcome != "winner":
            yield f"This takes {name} as a cause, which the verdict does not show. {candidate.explanation}"
        elif driver and (left := [other for other in driver if other not in moves]):
            yield (
                f"The data can't tell {name} from {listing(left)}, so this averages over which is the cause. "
                "Change them together for a firmer figure."
            )
