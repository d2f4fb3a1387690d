"""The forecast stage: learn the blend from the tests that have ended, and apply it to those that are running."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import asdict, dataclass
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import pandas as pd
from pydantic import ValidationError

from cmma.common.errors import NotEstimableError
from cmma.common.terms import pair
from cmma.config import Config
from cmma.pipeline.evidence import held_out
from cmma.pipeline.summarize import given_as_share
from cmma.quality.validate import Validation
from cmma.result.forecasting import Forecaster
from cmma.result.forecasts import Blend, BlendFit, Forecast, Weights
from cmma.stats.evidence.proxy import backtest_blend
from cmma.stats.forecast import blend as fitted
from cmma.stats.forecast.predict import shipping_weights, traffic_multiple
from cmma.stats.screen.screening import Screening
from cmma.store.queries import Connection, query

# A test may lack a metric, as when its KPI is not yet in. Any other exclusion is a fault.
_LACKING = ("missing_metric", "missing_value")
_SIZES: dict[Any, float] = {"small": 0.9, "typical": 0.5, "large": 0.1}


@dataclass(frozen=True)
class Outlook:
    """`reason` says why there is no blend, if there is none."""

    blend: Blend | None
    reason: str | None
    forecasts: list[Forecast]


def look_ahead(db: Connection, config: Config, validation: Validation, screening: Screening) -> Outlook:
    try:
        blend, reason = learn_blend(screening, config.ship_z), None
    except NotEstimableError as error:
        blend, reason = None, str(error)
    except (np.linalg.LinAlgError, ValidationError):  # a blend that can't be had must not cost the verdict
        blend, reason = None, "the trials' figures are too extreme to blend"
    archive, faults = screening.archive, validation.running_faults
    forecaster = (
        Forecaster(blend, archive.baselines, screening.noise_factor, archive.sign(config.kpi)) if blend else None
    )
    measured = dict(_forecast_all(db, forecaster)) if forecaster and len(validation.running) else {}
    faults, forecasts = faults[~faults["reason"].isin(_LACKING)], []
    for experiment, arm in validation.running:
        own = faults[(faults["experiment"] == experiment) & (faults["arm"].fillna(arm) == arm)]
        if len(own):
            found = Forecast(reason=own["reason"].iloc[0], detail=own["detail"].iloc[0])
        elif forecaster is None:
            found = Forecast(reason="no_blend", detail=reason)
        else:
            found = measured.get((experiment, arm), Forecast(reason="missing_metric", detail="It has no results yet"))
        forecasts.append(found.model_copy(update={"experiment": experiment, "arm": arm}))
    return Outlook(blend, reason, forecasts)


def learn_blend(screening: Screening, z: float, *, with_backtest: bool = True) -> Blend:
    archive, model, backtest = screening.archive, screening.model, None
    if model is None:
        raise NotEstimableError(screening.model_reason)
    metrics = fitted.blend_metrics(archive, model)
    fit = fitted.blend_of(archive, model, metrics)
    with suppress(NotEstimableError):
        backtest = held_out(backtest_blend(archive, model, metrics, z)) if with_backtest else None
    variances = archive.covariance(archive.kpi, archive.kpi)[archive.rows()]
    return Blend(
        metrics=metrics,
        divisors=screening.divisors,
        z=z,
        fits=[BlendFit(**{key: np.asarray(value).tolist() for key, value in asdict(fit).items()})],
        weights=[
            _weights(fit, metrics, size, np.quantile(variances[variances > 0], q), z) for size, q in _SIZES.items()
        ],
        backtest=backtest,
    )


def _weights(blend: fitted.Blend, metrics: list[str], size: Any, variance: float, z: float) -> Weights:
    noise = blend.noise * variance / blend.noise[0, 0]
    rule = shipping_weights(blend, noise[None], np.ones((1, len(metrics)), bool), z)[0]
    # Scaled so that a true effect of 1 on the blend predicts an effect of 1 on the KPI.
    rule *= (rule @ blend.covariance[0]) / (rule @ blend.covariance @ rule)
    weights = dict(zip(metrics, rule.tolist(), strict=True))
    return Weights(size=size, kpi_se=variance**0.5, weights=weights, traffic=traffic_multiple(blend, noise))


def _forecast_all(db: Connection, forecaster: Forecaster) -> Iterator[tuple[tuple[str, str], Forecast]]:
    def running(sql: str) -> pd.DataFrame:
        return db.execute(f"with kept_moments as (from running_moments) from ({sql})").df()

    metrics = forecaster.blend.metrics
    effects = running(query("summarize/effects")).set_index(["experiment", "arm", "metric"])["effect"].to_dict()
    noise = (
        running(query("summarize/noise"))
        .set_index(["experiment", "arm", "metric", "other_metric"])["covariance"]
        .to_dict()
    )
    means = running("from kept_moments where mean_control is not null and metric = other_metric")
    levels = means.set_index(["experiment", "arm", "metric"])["mean_control"].to_dict()
    shares = {name: set(given_as_share(db, name)) for name in metrics}
    for trial in sorted({key[:2] for key in effects}):
        units = np.array(
            [abs(forecaster.baselines.get(name, 1)) if trial[0] in shares[name] else 1 for name in metrics]
        )
        matrix = np.empty((len(metrics), len(metrics)))
        for i, j in combinations_with_replacement(range(len(metrics)), 2):
            matrix[i, j] = matrix[j, i] = noise.get((*trial, *pair(metrics[i], metrics[j])), np.nan)
        own = np.array([effects.get((*trial, name), np.nan) for name in metrics])
        known = {name: levels[*trial, name] for name in metrics if (*trial, name) in levels}
        yield trial, forecaster.forecast(own * units, matrix * np.outer(units, units), known)
