"""What the model found, in the result's terms."""

from contextlib import suppress
from datetime import date, timedelta

import numpy as np

from cmma.common.errors import NotEstimableError
from cmma.pipeline.evidence import quantity
from cmma.result import causes
from cmma.result.parts import Quantity
from cmma.stats.estimators.fit import Estimate
from cmma.stats.forecast.moments import true_moments
from cmma.stats.screen.screening import Screening
from cmma.stats.verdict.candidate import weights_for_lift
from cmma.stats.verdict.decision import Decision


def drivers(screening: Screening, decision: Decision) -> list[causes.Driver]:
    """The decision's drivers, with what a typical test gains through each and their exchange rates."""
    if not (screening.model and (slopes := decision.slopes) and decision.drivers):
        return []
    true, level = (
        true_moments(screening.model, slopes.coef),
        abs(screening.archive.baselines.get(screening.archive.kpi, 0)),
    )
    squares, first = (true.covariance + np.outer(true.mean, true.mean))[1:, 1:], decision.drivers[0]
    return [
        causes.Driver(
            metrics=list(driver.metrics),
            probability=driver.probability,
            lift=quantity(driver.lift) if driver.lift else None,
            typical_gain=max(float(own @ squares @ own), 0) ** 0.5 / level if level else None,
            exchange_rate=quantity(rate)
            if driver is not first and (rate := slopes.rate(driver.metrics, first.metrics))
            else None,
        )
        for driver in decision.drivers
        for own in [slopes.coef * slopes.of(driver.metrics)]
    ]


def unlisted_cause(screening: Screening) -> causes.UnlistedCause | None:
    unlisted = screening.model.posterior.unlisted if screening.model else None
    return causes.UnlistedCause(probability=unlisted[0], near=list(unlisted[1])) if unlisted else None


def drift(screening: Screening) -> list[causes.Drift]:
    """The links that changed, as lifts where baselines allow and else as slopes."""
    rows = []
    for one in screening.drifts:
        weight = None
        with suppress(NotEstimableError):
            weight = float(weights_for_lift(screening.archive, one.metric, 1)[0])
        earlier, recent = (_times(slope, weight or 1) for slope in (one.earlier, one.recent))
        since = date(1970, 1, 1) + timedelta(days=one.since)
        rows.append(causes.Drift(metric=one.metric, since=since, earlier=earlier, recent=recent, is_lift=bool(weight)))
    return rows


def ties(decision: Decision) -> list[causes.Tie]:
    """One row for each reason, with the contenders that it holds between."""
    names: dict[str, list[str]] = {}
    for both, reason in decision.ties.items():
        names.setdefault(reason, []).extend(both)
    return [
        causes.Tie.model_validate({"metrics": list(dict.fromkeys(own)), "reason": why}) for why, own in names.items()
    ]


def slopes(decision: Decision) -> causes.Slopes | None:
    if (own := decision.slopes) is None:
        return None
    return causes.Slopes(terms=own.terms, coef=own.coef.tolist(), cov=own.cov.tolist(), df=own.df)


def _times(slope: Estimate, weight: float) -> Quantity:
    return quantity(Estimate(slope.value * weight, slope.se * abs(weight), slope.df))
