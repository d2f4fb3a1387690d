"""What the KPI should do when a candidate changes, from a stored result."""

import math

import numpy as np

from cmma.common.errors import InputError
from cmma.common.terms import powers
from cmma.common.text import suggestion
from cmma.result.model import Plan, Result
from cmma.result.numbers import number
from cmma.result.parts import Quantity
from cmma.stats.estimators.fit import Estimate
from cmma.stats.lift import scaling_weights


def plan(result: Result, name: str, change: float, *, relative: bool) -> Plan:
    if name not in result.candidates:
        raise InputError(f'"{name}" is not a candidate in this result.{suggestion(name, list(result.candidates))}')
    if not math.isfinite(change):
        raise InputError("the change must be a finite number.")
    candidate = result.candidates[name]
    if not candidate.responses:
        raise InputError(f"{name} has no fit to plan with. {candidate.explanation}")
    if relative:
        if not result.baselines.get(name):
            raise InputError(f"{name} has no baseline to take a share of. Give the change in its own units.")
        change *= abs(result.baselines[name])
    if (expected := kpi_change(result, name, change)) is None:
        raise InputError(f"the response to {name} is curved, so planning needs its level under [baselines].")

    warnings = []
    low, high = candidate.effect_range or (0, 0)
    if not min(low, 0) <= change <= max(high, 0):
        warnings.append(
            f"A change of {number(change)} is outside the observed range: experiments moved {name} by "
            f"{number(low)} to {number(high)}."
        )
    if candidate.outcome != "winner":
        warnings.append(f"This takes {name} as the cause, which the verdict does not show. {candidate.explanation}")
    level = abs(result.baselines.get(result.kpi, 0))
    share = None
    if level:
        share = Quantity(estimate=expected.estimate / level, ci=(expected.ci[0] / level, expected.ci[1] / level))
    return Plan(candidate=name, change=change, kpi_change=expected, kpi_change_relative=share, warnings=warnings)


def kpi_change(result: Result, name: str, change: float) -> Quantity | None:
    """If every unit's value is scaled so that the mean moves by `change`. None if that needs unknown levels."""
    estimates = []
    for response in result.candidates[name].responses:
        levels = [result.baselines.get(term, math.nan) for term in powers(name, len(response.coef))]
        if len(levels) > 1 and (np.isnan(levels).any() or not levels[0]):
            return None
        weights = scaling_weights(levels, change) if len(levels) > 1 else np.array([change])
        variance = max(weights @ np.array(response.cov) @ weights, 0)
        estimates.append(Estimate(float(weights @ response.coef), float(variance) ** 0.5, response.df))
    return Quantity(estimate=estimates[0].value, ci=Estimate.span(estimates))
