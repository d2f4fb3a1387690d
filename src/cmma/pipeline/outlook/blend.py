"""Learning all that a forecast needs from past tests: the blend, and what tests look like at each age."""

from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np

from cmma.common.errors import NotEstimableError
from cmma.pipeline.summarize import Looks
from cmma.result.forecasting import Forecaster
from cmma.result.forecasts import Blend, Hindsight, Weights
from cmma.stats.evidence.proxy import backtest_blend
from cmma.stats.forecast.ageing import YOUNG, Ageing, fit_ageing
from cmma.stats.forecast.blend import FEWEST_FAMILIES, BlendFit, blend_metrics, blend_of
from cmma.stats.forecast.decide import calls
from cmma.stats.forecast.predict import Prediction, predict, traffic_multiple, usual_test
from cmma.stats.screen.screening import Screening
from cmma.stats.trials import Floats, Ints

# The quantiles of the KPI's variance that stand for these sizes.
_SIZES: dict[Any, float] = {"small": 0.9, "typical": 0.5, "large": 0.1}


def learn_blend(screening: Screening, z: float) -> Blend:
    """Raises NotEstimableError if the trials are too few, or have no standard errors."""
    archive, model, backtest = screening.archive, screening.model, None
    if model is None:
        raise NotEstimableError(screening.model_reason)
    metrics = blend_metrics(archive, model)
    fit = blend_of(archive, model, metrics)
    with suppress(NotEstimableError):
        backtest = backtest_blend(archive, model, metrics, z)
    variances = archive.covariance(archive.kpi, archive.kpi)[archive.rows()]
    return Blend(
        metrics=metrics,
        divisors=screening.divisors,
        z=z,
        fits=[fit],
        weights=[
            _weights(fit, metrics, size, np.quantile(variances[variances > 0], q), z) for size, q in _SIZES.items()
        ],
        backtest=backtest,
        noise_factor=screening.noise_factor,
    )


def with_ages(looks: Looks, sound: Ints, forecaster: Forecaster) -> Blend:
    """The forecaster's blend, with what the early looks show of the archive's `sound` trials."""
    blend, sign, trials = forecaster.blend, forecaster.sign(forecaster.kpi), looks.trials
    assert blend is not None
    (fit,), final_rows = blend.fits, {trials[row].trial: row for row in sound}
    age = np.array([look.age for look in trials], float)
    young: dict[int, dict[int, int]] = {}  # by age bucket, the row of each early look and of its final one
    for row, look in enumerate(trials):
        final = final_rows.get(look.latest_trial)
        if look.age_bucket and final is not None and age[row] < YOUNG * age[final]:
            young.setdefault(look.age_bucket, {})[row] = final
    if not young:
        return blend

    def read(rows: Iterable[int]) -> tuple[Floats, Floats]:
        effects, noise, _ = forecaster.rescaled(*looks.figures(list(rows), forecaster.metrics))
        return effects, fit.filled(noise)

    ages: list[Ageing] = []
    hindsight, full_age = [], float(np.nanmedian(age[sound]))
    for _, rows in sorted(young.items()):
        if len({trials[row].experiment for row in rows}) < FEWEST_FAMILIES:
            continue
        if not (ages[-1].age if ages else 0) < (usual := float(np.median(age[list(rows)]))) < YOUNG * full_age:
            continue
        first, last = read(rows), read(rows.values())
        ages.append(fit_ageing(fit, usual, first, last))
        then, at_end = predict(fit, *first, blend.z, sign, ages[-1]), predict(fit, *last, blend.z, sign)
        hindsight.append(_hindsight(usual, then, at_end, sign, blend.z))
    ages += [Ageing.mature(len(blend.metrics), full_age)] if ages else []
    return blend.model_copy(update={"ages": ages, "hindsight": hindsight})


def _hindsight(age: float, then: Prediction, at_end: Prediction, sign: int, z: float) -> Hindsight:
    early, final = calls(then, sign, z), calls(at_end, sign, z)
    counted = {
        "shipped": early > 0,
        "stopped": early < 0,
        "settled": final != 0,
        "settled_early": early * final > 0,
        "reversed": early * sign * at_end.estimate < 0,
    }
    return Hindsight(age=age, trials=len(early), **{name: int(trials.sum()) for name, trials in counted.items()})


def _weights(blend: BlendFit, metrics: list[str], size: Any, variance: float, z: float) -> Weights:
    noise = blend.noise * variance / blend.noise[0, 0]
    rule = predict(blend, usual_test(blend), noise[None], z).weights[0]
    # Scaled so that a true effect of 1 on the blend predicts an effect of 1 on the KPI.
    rule *= (rule @ blend.covariance[0]) / (rule @ blend.covariance @ rule)
    weights = dict(zip(metrics, rule.tolist(), strict=True))
    return Weights(size=size, kpi_se=variance**0.5, weights=weights, traffic=traffic_multiple(blend, noise))
