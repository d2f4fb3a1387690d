"""Forecasting one test from a stored blend, and checking the arguments of `Result.forecast`."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from cmma.common.errors import InputError
from cmma.common.text import count, in_prose, listing, suggestion
from cmma.result.decisions import Prospect, decide
from cmma.result.forecasts import Blend, Forecast, Guardrail
from cmma.result.guardrails import Limit
from cmma.result.model import Result
from cmma.stats.forecast.ageing import Ageing, at_age
from cmma.stats.forecast.decide import calls, flag_of, traffic_to_settle, unshrunk
from cmma.stats.forecast.posterior import Tests, predict
from cmma.stats.parts import Quantity
from cmma.stats.trials import Floats

_NUMBER = (int, float, np.integer, np.floating)
_DETAILS = {
    "unusual": "It moves the metrics far more than past tests did",
    "contradicted": "Its measured KPI contradicts what its candidates predict",
}


@dataclass(frozen=True)
class Measured:
    """What is known of one test. Its arrays follow `Forecaster.metrics`, and have NaN for what is not known.

    Attributes:
        effects, noise, levels: (m,), (m, m) and (m,). The levels are the control's.
        age: In days. It is infinite for a test that is taken to be at its end, and None if it is unknown.
        covariates: Its level of each, by which its area goes.
        fault: A reason and its detail, if its effects on the KPI and the candidates can't be trusted.
        gaps: By guardrail, why the test has no effect on it. One that comes late has no entry.
        remark: A clause that its sentence has to carry.
    """

    effects: Floats
    noise: Floats
    levels: Floats
    age: float | None = math.inf
    covariates: Mapping[str, Any] = field(default_factory=dict)
    has_ended: bool = False
    fault: tuple[str, str | None] | None = None
    gaps: Mapping[str, str] = field(default_factory=dict)
    remark: str = ""


def at_baselines(
    blend: Blend, baselines: Mapping[str, float], names: Sequence[str], effects: Floats, noise: Floats, levels: Floats
) -> tuple[Floats, Floats, Floats]:
    """From K tests' figures for `names`: their effects and noise as the blend takes them, and the factors that took.

    A level that is unknown, or not of its baseline's sign, changes nothing.
    """
    own, factors = [names.index(name) for name in blend.metrics], np.ones((len(effects), len(blend.metrics)))
    for index, name in enumerate(blend.metrics):
        if name in blend.divisors:
            share = levels[:, names.index(blend.divisors[name])] / baselines[blend.divisors[name]]
            factors[:, index] = 1 / np.where(share > 0, share, 1)
    noise = (blend.noise_factor or 1) * noise[:, own][:, :, own] * factors[:, :, None] * factors[:, None, :]
    effects = np.where(np.einsum("kii->ki", noise) > 0, effects[:, own] * factors, np.nan)
    return effects, blend.fits[0].filled(noise), factors


@dataclass(frozen=True)
class Forecaster:
    """A blend, with what it needs of the result that holds it. Without one it still checks the guardrails."""

    kpi: str
    blend: Blend | None
    baselines: Mapping[str, float]
    noise_factor: float
    lower_is_better: Sequence[str]
    higher_is_better: Sequence[str]
    guardrails: Mapping[str, float]

    @classmethod
    def of(cls, result: Result) -> "Forecaster":
        if not ((blend := result.blend) and blend.noise_factor):
            why = result.blend_reason or "it lacks what a forecast needs. Run the analysis again"
            raise InputError(f"this result can't forecast: {why}.")
        directions = result.lower_is_better, result.higher_is_better
        return cls(result.kpi, blend, result.baselines, blend.noise_factor, *directions, result.guardrails)

    @cached_property
    def metrics(self) -> list[str]:
        """Those of the blends, the KPI first, and then the other guardrails."""
        blends = [self.blend, *self.blend.guardrails.values()] if self.blend else []
        return list(dict.fromkeys([self.kpi, *(name for own in blends for name in own.metrics), *self.guardrails]))

    @property
    def sign(self) -> int:
        return -1 if self.kpi in self.lower_is_better else 1

    def forecast(self, test: Measured, z: float | None = None) -> Forecast:
        """The test's forecast, and the decision that follows from that and its guardrails."""
        effect, variance, level = test.effects[0], self.noise_factor * test.noise[0, 0], test.levels[0]
        if not test.fault and np.isfinite(effect) != (variance > 0):
            test = replace(
                test, fault=("missing_value", f"{in_prose(self.kpi)} lacks its effect or its standard error")
            )
        known = Forecast(
            measured=Quantity.around(effect, math.sqrt(variance)) if np.isfinite(effect) and not test.fault else None,
            level=float(level) if np.isfinite(level) else None,
            guardrails=[self._guardrail(name, test) for name in self.guardrails],
        )
        size = abs(known.level or self.baselines.get(self.kpi, 0))
        prospect = Prospect(known, self.kpi, size, has_ended=test.has_ended, remark=test.remark)
        if test.fault:
            return decide(_with(prospect, reason=test.fault[0], detail=test.fault[1]))
        return decide(self._with_posterior(prospect, test, z))

    def _as_blend_takes(self, blend: Blend, test: Measured) -> tuple[Floats, Floats, float, str, Ageing]:
        """The test's effects and noise, the factor that put its first metric at the baseline, its area and ageing."""
        figures = test.effects[None], test.noise[None], test.levels[None]
        effects, noise, factors = at_baselines(blend, self.baselines, self.metrics, *figures)
        ages, area = _ages(blend), str(test.covariates.get(blend.fits[0].covariate or ""))
        return effects, noise, float(factors[0, 0]), area, at_age(ages, min(test.age or math.inf, ages[-1].age))

    def _with_posterior(self, prospect: Prospect, test: Measured, z: float | None) -> Prospect:
        assert self.blend is not None
        blend, fit, z = self.blend, self.blend.fits[0], self.blend.z if z is None else z
        effects, noise, factor, area, ageing = self._as_blend_takes(blend, test)
        if blend.by_kpi_alone:
            fit, effects[:, 1:] = fit.flat, np.nan
            alone = f"it goes by {in_prose(self.kpi)} alone, which did better in the replay of past tests"
            prospect = replace(prospect, remark="; ".join(filter(None, (alone, prospect.remark))))
        if np.isnan(effects).all():
            return _with(prospect, reason="missing_metric", detail="it has no effect with a standard error yet")
        tests = Tests(fit, effects, noise, [area], ageing)
        posterior = tests.posterior(tests.moves(effects))
        flag, (low, high) = flag_of(tests, effects, posterior), posterior.interval
        call, traffic, measured = int(calls(posterior, self.sign, z)[0]), 1.0, prospect.forecast.measured
        if not call:
            traffic, call = traffic_to_settle(fit, effects, noise, area, _ages(blend), ageing.age, self.sign, z)
        elif measured and max(call * self.sign * end for end in measured.ci) < 0:
            flag = flag or "contradicted"
        prospect = _with(
            replace(prospect, call=call, traffic=traffic),
            estimate=float(posterior.estimate[0] / factor),
            ci=(float(low[0] / factor), float(high[0] / factor)),
            chance_of_harm=min(float(posterior.chance_below(0, self.sign)[0]), 1.0),
            flag=flag,
            detail=_DETAILS[flag] if flag else None,
            age=test.age if blend.ages and test.age != math.inf else None,
        )
        if test.has_ended or not blend.youngest or (test.age or 0) >= blend.youngest:
            return prospect
        if test.age is None:
            return replace(prospect, traffic=math.inf, too_young="its age is unknown, so give its start")
        why = "half the age of the earliest snapshots" if blend.ages else "by which a quarter of the past tests ended"
        until = f"it is {count(round(test.age), 'day')} old, and waits until day {math.ceil(blend.youngest)}, {why}"
        return replace(prospect, traffic=blend.youngest / test.age, too_young=until)

    def _guardrail(self, name: str, test: Measured) -> Guardrail:
        sign = -1 if name in self.lower_is_better else int(name in (self.kpi, *self.higher_is_better))
        limit, index = Limit(name, self.guardrails[name], sign), self.metrics.index(name)
        level = test.levels[index] if np.isfinite(test.levels[index]) else self.baselines.get(name, np.nan)
        if np.isfinite(test.effects[index]):
            return limit.check(test.effects[index], math.sqrt(self.noise_factor * test.noise[index, index]), level)
        if name in test.gaps or test.fault or not (blend := self.blend and self.blend.guardrails.get(name)):
            return limit.missing(test.gaps.get(name) or "there are no results for it, and no forecast")
        effects, noise, factor, area, ageing = self._as_blend_takes(blend, test)
        estimate, se = unshrunk(blend.fits[0], predict(blend.fits[0], effects, noise, [area], ageing))
        return limit.check(estimate[0] / factor, se[0] / factor, level, is_forecast=True)


def _ages(blend: Blend) -> list[Ageing]:
    return blend.ages or [Ageing.mature(len(blend.metrics))]


def _with(prospect: Prospect, **fields: Any) -> Prospect:
    return replace(prospect, forecast=prospect.forecast.model_copy(update=fields))


def forecast_one(result: Result, effects: Any, noise: Any, levels: Any, z: Any, age: Any, area: Any) -> Forecast:
    """Checks the arguments of `Result.forecast`."""
    forecaster, known = Forecaster.of(result), [result.kpi, *result.candidates, *result.guardrails]
    effects, levels = (
        _by_metric("effects", effects, known),
        _by_metric("levels", {} if levels is None else levels, known),
    )
    if not np.isfinite(list(levels.values())).all():
        raise InputError("levels must be finite. Leave out one that is not known.")
    if z is not None and not (isinstance(z, _NUMBER) and 0 <= z < math.inf):
        raise InputError(f"z must be a number of 0 or more, not {z!r}.")
    if age is not None and not (isinstance(age, _NUMBER) and 0 < age < math.inf):
        raise InputError(f"age must be a number of days above 0, not {age!r}.")
    names, values = list(effects), np.array(list(effects.values()))
    given = _noise_matrix(noise, names)
    variances = np.where(np.isnan(values), 1, np.diag(given))
    if np.isinf(values).any() or not (np.isfinite(variances) & (variances > 0)).all():
        raise InputError("effects must be finite, and their standard errors above 0.")
    given = np.where(np.isnan(values)[:, None] | np.isnan(values), np.diag(np.abs(np.diag(given))), given)
    is_symmetric = np.allclose(given, given.T, atol=0, equal_nan=True)
    if not is_symmetric or (np.triu(given, 1) ** 2 > 1.002 * np.outer(variances, variances)).any():
        raise InputError("noise is not a covariance matrix: it is not symmetric, or implies a correlation beyond 1.")
    # The last place stands for each metric that the test lacks.
    order = [names.index(name) if name in names else -1 for name in forecaster.metrics]
    test = Measured(
        np.append(values, np.nan)[order],
        np.pad(given, (0, 1), constant_values=np.nan)[np.ix_(order, order)],
        np.array([levels.get(name, np.nan) for name in forecaster.metrics]),
        math.inf if age is None else float(age),
        dict.fromkeys(result.covariates, area),
    )
    return forecaster.forecast(test, None if z is None else float(z))


def _by_metric(argument: str, given: Any, known: list[str]) -> dict[str, float]:
    try:
        numbers = {name: math.nan if value is None else float(value) for name, value in given.items()}
    except (AttributeError, TypeError, ValueError):
        raise InputError(f'{argument} must map metrics to numbers, as in {{"{known[0]}": 0.5}}.') from None
    for name in numbers:
        if name not in known:
            raise InputError(f'"{name}" is not a metric of this result.{suggestion(str(name), known)}')
    return numbers


def _noise_matrix(noise: Any, names: list[str]) -> Floats:
    """With NaN for covariances that are not given. A lone number is refused: it may be a variance or an error."""
    try:
        if hasattr(noise, "columns"):
            return np.asarray(noise.loc[names, names], float)
        if hasattr(noise, "keys"):
            errors = np.array([noise[name] for name in names], float)
            return np.where(np.eye(len(names)), errors * np.abs(errors), np.nan)
        if np.ndim(noise) == 2 or np.size(noise) > 1:
            return np.asarray(noise, float).reshape(len(names), len(names))
    except (KeyError, TypeError, ValueError):
        pass
    raise InputError(f"noise must map each of {listing(names)} to its standard error, or be their covariance matrix.")
