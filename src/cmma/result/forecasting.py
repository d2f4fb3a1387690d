"""Forecasting one test from a stored blend, and setting past forecasts beside their outcomes."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from typing import Any

import numpy as np

from cmma.common.errors import InputError
from cmma.common.text import listing, suggestion
from cmma.result.forecasts import Blend, Forecast, Track
from cmma.result.model import Result
from cmma.result.parts import Quantity
from cmma.stats.forecast import blend as fitted
from cmma.stats.forecast.predict import predict, ships
from cmma.stats.trials import Floats

_Z = 1.959963984540054
# The later units have to add this share to the precision before they are an outcome of their own.
_LEAST_GROWTH = 0.1
_DETAILS = {
    "unusual": "It moves the candidates far more than any past test did",
    "contradicted": "Its measured KPI contradicts what its candidates predict",
}


@dataclass(frozen=True)
class Forecaster:
    """A blend, with what it needs of the result that holds it."""

    blend: Blend
    baselines: Mapping[str, float]
    noise_factor: float
    sign: int

    @classmethod
    def of(cls, result: Result) -> "Forecaster":
        if result.blend is None:
            why = result.blend_reason or f"cmma {result.provenance.version} stored it. Run the analysis again"
            raise InputError(f"this result can't forecast: {why}.")
        return cls(
            result.blend, result.baselines, result.noise_factor, -1 if result.kpi in result.lower_is_better else 1
        )

    def forecast(self, effects: Floats, noise: Floats, levels: Mapping[str, float], z: float | None = None) -> Forecast:
        """`effects` (m,) and `noise` (m, m) follow the blend's metrics, and have NaN for what is not known.

        Where the noise correlation is unknown, the interval spans both assumptions, and shipping needs both.
        """
        blend, z, kpi = self.blend, self.blend.z if z is None else z, self.blend.metrics[0]
        effects = np.where(np.diag(noise) > 0, effects, np.nan)
        if np.isnan(effects).all():
            return Forecast(reason="missing_metric", detail="It has no effect with a standard error yet")
        factors = np.array([self._factor(name, levels) for name in blend.metrics])
        sd = np.sqrt(self.noise_factor * np.diag(noise))
        ends: list[float] = []
        estimates, ship, flags = [], True, set()
        for fit in blend.fits:
            own = fitted.Blend(**{key: np.array(value) if isinstance(value, list) else value for key, value in fit})  # type: ignore[arg-type]
            usual = own.noise / np.sqrt(np.outer(np.diag(own.noise), np.diag(own.noise)))
            filled = np.where(np.isnan(noise), usual * np.outer(sd, sd), self.noise_factor * noise)
            found = predict(own, (effects * factors)[None], (filled * np.outer(factors, factors))[None], z)
            by_rule, is_contradicted = ships(found, effects[:1] / sd[:1], self.sign, z)
            estimates.append(found.estimate[0] / factors[0])
            ends += _around(estimates[-1], found.se[0] / factors[0]).ci
            ship &= bool(by_rule[0])
            flags |= {
                name for name, is_so in (("unusual", found.is_unusual), ("contradicted", is_contradicted)) if is_so[0]
            }
        measured = _around(effects[0], sd[0]) if np.isfinite(effects[0]) else None
        best = Quantity(estimate=float(np.mean(estimates)), ci=(min(ends), max(ends)))
        flag: Any = max(flags, default=None)
        if flag and measured:
            best = measured
        detail = None
        if flag:
            detail = f"{_DETAILS[flag]}, so {'this is its measured KPI' if measured else 'it has to wait for its KPI'}"
        return Forecast(
            estimate=best.estimate,
            ci=best.ci,
            ship=ship,
            measured=measured,
            flag=flag,
            detail=detail,
            level=levels.get(kpi),
        )

    def _factor(self, metric: str, levels: Mapping[str, float]) -> float:
        """From the test's own units to the baselines'. An unknown or impossible level changes nothing."""
        divisor = self.blend.divisors.get(metric, "")
        share = levels.get(divisor, 0) / self.baselines[divisor] if divisor else 0
        return 1 / share if share > 0 else 1.0


def forecast_one(
    result: Result, effects: Mapping[str, float], noise: Any, levels: Mapping[str, float] | None, z: float | None
) -> Forecast:
    """Checks the arguments of `Result.forecast`."""
    forecaster, names, known = Forecaster.of(result), list(effects.keys()), [result.kpi, *result.candidates]
    for name in (*names, *(levels or {})):
        if name not in known:
            raise InputError(f'"{name}" is not a metric of this result.{suggestion(name, known)}')
    try:
        values = np.array([effects[name] for name in names], float)
        if hasattr(noise, "columns"):
            given = np.asarray(noise.loc[names, names], float)
        elif hasattr(noise, "keys"):
            errors = np.array([noise[name] for name in names], float)
            given = np.where(np.eye(len(names)), errors * np.abs(errors), np.nan)
        else:
            given = np.asarray(noise, float).reshape(len(names), len(names))
    except (KeyError, TypeError, ValueError):
        raise InputError(
            f"noise must give a standard error for each of {listing(names)}, or their covariance matrix."
        ) from None
    variances = np.where(np.isnan(values), 1, np.diag(given))
    if np.isinf(values).any() or not (np.isfinite(variances) & (variances > 0)).all():
        raise InputError("effects must be finite, and their standard errors above 0.")
    if (given**2 > 1.002 * np.outer(variances, variances)).any() or not np.allclose(
        given, given.T, atol=0, equal_nan=True
    ):
        raise InputError("noise is not a covariance matrix: it is not symmetric, or implies a correlation beyond 1.")
    # The last place stands for each metric that the test lacks.
    order = [names.index(name) if name in names else -1 for name in forecaster.blend.metrics]
    padded = np.pad(given, (0, 1), constant_values=np.nan)[np.ix_(order, order)]
    return forecaster.forecast(np.append(values, np.nan)[order], padded, dict(levels or {}), z)


def track_record(result: Result, before: Result | None, today: date) -> list[Track]:
    """The record of the last weekly run, with this run's first forecasts and the outcomes that have come in."""
    past: Sequence[Track] = before.track_record if before and before.kpi == result.kpi else []
    tracks = {(one.forecast.experiment, one.forecast.arm): one for one in past}
    for one in result.forecasts:
        if one.estimate is not None:
            tracks.setdefault((one.experiment, one.arm), Track(made=today, forecast=one))
    rows = [row for row in result.effects if row["metric"] == result.kpi]
    for row, level in zip(rows, result.levels.get(result.kpi, [None] * len(rows)), strict=True):
        if (track := tracks.get((row["experiment"], row["arm"]))) and row["se"]:
            final = _around(row["effect"], row["se"] * math.sqrt(result.noise_factor))
            tracks[row["experiment"], row["arm"]] = _with_outcome(track, final, level)
    return list(tracks.values())


def _with_outcome(track: Track, final: Quantity, level: float | None) -> Track:
    """A final estimate is the early one and an independent later one, weighted by their precision."""
    forecast = track.forecast
    # A metric that adds up over time has grown since, and its effects with it.
    growth = abs(level / forecast.level) if level and forecast.level else 1.0
    later, agrees = None, None
    if (early := forecast.measured) and forecast.ci and forecast.estimate is not None:
        first, whole = (growth * _se(early.ci)) ** -2, _se(final.ci) ** -2
        if whole > (1 + _LEAST_GROWTH) * first:
            effect = (whole * final.estimate - first * growth * early.estimate) / (whole - first)
            later = _around(effect / growth, (whole - first) ** -0.5 / growth)
            agrees = abs(later.estimate - forecast.estimate) <= _Z * math.hypot(_se(later.ci), _se(forecast.ci))
    return Track(
        made=track.made,
        forecast=forecast,
        final=_around(final.estimate / growth, _se(final.ci) / growth),
        later=later,
        agrees=agrees,
    )


def _around(estimate: float, se: float) -> Quantity:
    return Quantity(estimate=estimate, ci=(estimate - _Z * se, estimate + _Z * se))


def _se(ci: tuple[float, float]) -> float:
    return (ci[1] - ci[0]) / (2 * _Z)
