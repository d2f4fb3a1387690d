"""Forecasting one test from a stored blend, and checking the arguments of `Result.forecast`."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from cmma.common.errors import InputError
from cmma.common.text import in_prose, listing, suggestion
from cmma.result.decisions import Prospect, check_guardrail, decide
from cmma.result.forecasts import Blend, Forecast, Guardrail
from cmma.result.model import Result
from cmma.stats.forecast.ageing import Ageing, at_age
from cmma.stats.forecast.decide import calls, chance_of_harm, traffic_to_settle
from cmma.stats.forecast.predict import predict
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
        age: In days.
        fault: A reason and its detail, if its effects on the KPI and the candidates can't be trusted.
        gaps: By guardrail, why the test has no effect on it.
        remark: A clause that any decision to act has to carry.
    """

    effects: Floats
    noise: Floats
    levels: Floats
    age: float | None = None
    has_ended: bool = False
    fault: tuple[str, str | None] | None = None
    gaps: Mapping[str, str] = field(default_factory=dict)
    remark: str = ""


@dataclass(frozen=True)
class Forecaster:
    """A blend, with what it needs of the result that holds it. Without one it still checks the guardrails."""

    kpi: str
    blend: Blend | None
    baselines: Mapping[str, float]
    noise_factor: float
    lower_is_better: frozenset[str]
    guardrails: Mapping[str, float]

    @classmethod
    def of(cls, result: Result) -> "Forecaster":
        if not ((blend := result.blend) and blend.noise_factor):
            why = result.blend_reason or "it lacks what a forecast needs. Run the analysis again"
            raise InputError(f"this result can't forecast: {why}.")
        lower_is_better = frozenset(result.lower_is_better)
        return cls(result.kpi, blend, result.baselines, blend.noise_factor, lower_is_better, result.guardrails)

    @cached_property
    def metrics(self) -> list[str]:
        """The blend's, the KPI first, and then the other guardrails."""
        return list(dict.fromkeys([self.kpi, *(self.blend.metrics if self.blend else ()), *self.guardrails]))

    def sign(self, metric: str) -> int:
        return -1 if metric in self.lower_is_better else 1

    def rescaled(self, effects: Floats, noise: Floats, levels: Floats) -> tuple[Floats, Floats, Floats]:
        """K tests' effects and noise on the blend's metrics, at the baselines; and the factors (K, m) that took.

        A level that is unknown, or not of its baseline's sign, changes nothing.
        """
        assert self.blend is not None
        size = len(self.blend.metrics)
        factors = np.ones((len(effects), size))
        for index, name in enumerate(self.blend.metrics):
            if divisor := self.blend.divisors.get(name):
                share = levels[:, self.metrics.index(divisor)] / self.baselines[divisor]
                factors[:, index] = 1 / np.where(share > 0, share, 1)
        noise = self.noise_factor * noise[:, :size, :size] * factors[:, :, None] * factors[:, None, :]
        return np.where(np.einsum("kii->ki", noise) > 0, effects[:, :size] * factors, np.nan), noise, factors

    def forecast(self, test: Measured, z: float | None = None) -> Forecast:
        """The test's forecast, and the decision that follows from that and its guardrails."""
        guardrails = [self._guardrail(name, test) for name in self.guardrails]
        effect, variance, level = test.effects[0], self.noise_factor * test.noise[0, 0], test.levels[0]
        if not test.fault and np.isfinite(effect) != (variance > 0):
            test = replace(
                test, fault=("missing_value", f"{in_prose(self.kpi)} lacks its effect or its standard error")
            )
        if test.fault:
            prospect = Prospect(Forecast(reason=test.fault[0], detail=test.fault[1]))
        else:
            prospect = self._prospect(test, z)
        measured = Quantity.around(effect, math.sqrt(variance)) if np.isfinite(effect) and not test.fault else None
        known = {"measured": measured, "level": float(level) if np.isfinite(level) else None, "guardrails": guardrails}
        return decide(
            replace(prospect, forecast=prospect.forecast.model_copy(update=known)),
            self.kpi,
            abs(np.nan_to_num(level) or self.baselines.get(self.kpi, 0)),
            has_ended=test.has_ended,
            remark=test.remark,
        )

    def _prospect(self, test: Measured, z: float | None) -> Prospect:
        assert self.blend is not None
        z, sign = self.blend.z if z is None else z, self.sign(self.kpi)
        effects, noise, factors = self.rescaled(test.effects[None], test.noise[None], test.levels[None])
        if np.isnan(effects).all():
            return Prospect(Forecast(reason="missing_metric", detail="it has no effect with a standard error yet"))
        ages = self.blend.ages or [Ageing.mature(effects.size)]
        age = test.age if self.blend.ages else None
        ageing = at_age(ages, age or ages[-1].age)
        (fit,) = self.blend.fits
        noise = fit.filled(noise)
        prediction = predict(fit, effects, noise, z, sign, ageing)
        flag: Any = "unusual" if prediction.is_unusual[0] else "contradicted" if prediction.is_contradicted[0] else None
        best = Quantity.around(prediction.estimate[0] / factors[0, 0], prediction.se[0] / factors[0, 0])
        outcome = "this is its measured KPI" if np.isfinite(effects[0, 0]) else "it has to wait for its KPI"
        forecast = Forecast(
            estimate=best.estimate,
            ci=best.ci,
            chance_of_harm=chance_of_harm(prediction, sign)[0],
            flag=flag,
            detail=f"{_DETAILS[flag]}, so {outcome}" if flag else None,
            age=age,
        )
        call, traffic = int(calls(prediction, sign, z)[0]), 1.0
        if not call:
            traffic, call = traffic_to_settle(fit, effects, noise, z, sign, ages, ageing.age)
        # Novelty is largest at first, and nothing is known of it so long before the first snapshots.
        is_too_young = call > 0 and 2 * ageing.age * traffic < ages[0].age
        return Prospect(forecast, call, ages[0].age / ageing.age if is_too_young else traffic, is_too_young)

    def _guardrail(self, name: str, test: Measured) -> Guardrail:
        index = self.metrics.index(name)
        level = test.levels[index] if np.isfinite(test.levels[index]) else self.baselines.get(name, np.nan)
        figures = test.effects[index], math.sqrt(self.noise_factor * test.noise[index, index]), level
        return check_guardrail(name, self.guardrails[name], self.sign(name), *figures, gap=test.gaps.get(name))


def forecast_one(result: Result, effects: Any, noise: Any, levels: Any, z: Any, age: Any) -> Forecast:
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
        None if age is None else float(age),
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
