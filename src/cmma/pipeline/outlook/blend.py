"""Learning all that a forecast needs from past tests: the blend, and what tests look like at each age."""

from contextlib import suppress
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd

from cmma.common.errors import NotEstimableError
from cmma.pipeline.evidence import held_out
from cmma.pipeline.summarize import given_as_share
from cmma.result.forecasting import Forecaster
from cmma.result.forecasts import AgeFit, Blend, BlendFit, Hindsight, Weights
from cmma.stats.evidence.proxy import backtest_blend
from cmma.stats.forecast import blend as fitted
from cmma.stats.forecast.ageing import YOUNG, Ageing, fit_ageing
from cmma.stats.forecast.decide import calls
from cmma.stats.forecast.predict import Prediction, predict, traffic_multiple, usual_test
from cmma.stats.screen.screening import Screening
from cmma.stats.trials import Floats
from cmma.store.queries import Connection, column, literals, query

# The quantiles of the KPI's variance that stand for these sizes.
_SIZES: dict[Any, float] = {"small": 0.9, "typical": 0.5, "large": 0.1}


@dataclass(frozen=True)
class Moments:
    """K trials' effects (K, m), noise (K, m, m), control levels (K, m) and smallest arms (K,), with NaN for gaps."""

    effects: Floats
    noise: Floats
    levels: Floats
    units: Floats


def learn_blend(screening: Screening, z: float) -> Blend:
    """Raises NotEstimableError if the trials are too few, or have no standard errors."""
    archive, model, backtest = screening.archive, screening.model, None
    if model is None:
        raise NotEstimableError(screening.model_reason)
    metrics = fitted.blend_metrics(archive, model)
    fit = fitted.blend_of(archive, model, metrics)
    with suppress(NotEstimableError):
        backtest = held_out(backtest_blend(archive, model, metrics, z))
    variances = archive.covariance(archive.kpi, archive.kpi)[archive.rows()]
    return Blend(
        metrics=metrics,
        divisors=screening.divisors,
        z=z,
        fits=[BlendFit(**_as_lists(fit))],
        weights=[
            _weights(fit, metrics, size, np.quantile(variances[variances > 0], q), z) for size, q in _SIZES.items()
        ],
        backtest=backtest,
        noise_factor=screening.noise_factor,
    )


def with_ages(db: Connection, forecaster: Forecaster, final_ages: pd.Series) -> Blend:
    """The forecaster's blend, with what `early_moments` shows of the trials that index their `final_ages`."""
    blend, trials, sign = forecaster.blend, final_ages.index, forecaster.sign(forecaster.kpi)
    assert blend is not None
    if not (rungs := column(db, "select distinct rung from early_moments order by all")):
        return blend
    (fit,), full_age = forecaster.fits, final_ages.median()

    def read(rows: str, trials: pd.Index) -> tuple[Floats, Floats]:
        moments = read_moments(db, rows, trials, forecaster)
        effects, noise, _ = forecaster.rescaled(moments.effects, moments.noise, moments.levels)
        return effects, fit.filled(noise)

    ages: list[Ageing] = []
    hindsight, last = [], read("from kept_moments", trials)
    for rung in rungs:
        rows = f"from early_moments where rung = {rung}"
        age = (
            db.execute(f"select distinct experiment, arm, age {rows}")
            .df()
            .set_index(trials.names)["age"]
            .reindex(trials)
        )
        is_early = (age < YOUNG * final_ages).to_numpy()
        if trials[is_early].get_level_values(0).nunique() < fitted.FEWEST_FAMILIES:
            continue
        if not (ages[-1].age if ages else 0) < (usual := age[is_early].median()) < YOUNG * full_age:
            continue
        early, final = read(rows, trials[is_early]), (last[0][is_early], last[1][is_early])
        ages.append(fit_ageing(fit, usual, early, final))
        then, at_end = predict(fit, *early, blend.z, sign, ages[-1]), predict(fit, *final, blend.z, sign)
        hindsight.append(_hindsight(usual, then, at_end, sign, blend.z))
    ages += [Ageing.mature(len(blend.metrics), full_age)] if ages else []
    return blend.model_copy(update={"ages": [AgeFit(**_as_lists(one)) for one in ages], "hindsight": hindsight})


def read_moments(db: Connection, rows: str, trials: pd.Index, forecaster: Forecaster) -> Moments:
    """The forecaster's metrics in these trials, from the query `rows`, which has the columns of `kept_moments`."""
    names = pd.Index(forecaster.metrics)
    wanted = f"metric in {literals(names)} and other_metric in {literals(names)}"
    cells = db.execute(
        f"""with kept_moments as (from ({rows}) where {wanted})
        select experiment, arm, metric, other_metric, effect, covariance, mean_control as level,
            least(n_control, n_treatment) as units
        from kept_moments
        join ({query("summarize/noise")}) using (experiment, arm, metric, other_metric)
        join ({query("summarize/effects")}) using (experiment, arm, metric)"""
    ).df()
    cells["trial"] = trials.get_indexer(pd.MultiIndex.from_frame(cells[["experiment", "arm"]]))
    cells = cells[cells["trial"] >= 0]
    trial, first, second = cells["trial"], names.get_indexer(cells["metric"]), names.get_indexer(cells["other_metric"])
    noise, is_diagonal = np.full((len(trials), len(names), len(names)), np.nan), first == second
    noise[trial, first, second] = noise[trial, second, first] = cells["covariance"]
    effects, levels, units = grid = np.full((3, *noise.shape[:2]), np.nan)
    grid[:, trial[is_diagonal], first[is_diagonal]] = (
        cells.loc[is_diagonal, ["effect", "level", "units"]].to_numpy(float).T
    )
    # An effect that is given as a share is taken at the baseline.
    is_share = np.column_stack([trials.get_level_values(0).isin(given_as_share(db, name)) for name in names])
    factors = np.where(is_share, [abs(forecaster.baselines.get(name, 1)) for name in names], 1)
    # A ratio's or a subset's count may be small in a large test, so the largest of a trial's counts stands for it.
    return Moments(
        effects * factors, noise * factors[:, :, None] * factors[:, None, :], levels, np.fmax.reduce(units, axis=1)
    )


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


def _weights(blend: fitted.Blend, metrics: list[str], size: Any, variance: float, z: float) -> Weights:
    noise = blend.noise * variance / blend.noise[0, 0]
    rule = predict(blend, usual_test(blend), noise[None], z).weights[0]
    # Scaled so that a true effect of 1 on the blend predicts an effect of 1 on the KPI.
    rule *= (rule @ blend.covariance[0]) / (rule @ blend.covariance @ rule)
    weights = dict(zip(metrics, rule.tolist(), strict=True))
    return Weights(size=size, kpi_se=variance**0.5, weights=weights, traffic=traffic_multiple(blend, noise))


def _as_lists(fit: fitted.Blend | Ageing) -> dict[str, Any]:
    """A fit's fields as a result stores them."""
    return {key.replace("coef_cov", "doubt"): np.asarray(value).tolist() for key, value in asdict(fit).items()}
