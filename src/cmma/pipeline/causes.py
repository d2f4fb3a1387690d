"""What the model found, in the result's terms."""

from collections.abc import Sequence
from contextlib import suppress
from datetime import date, timedelta

from cmma.common.errors import NotEstimableError
from cmma.result import causes
from cmma.stats.archive import Archive
from cmma.stats.estimators.fit import spanning
from cmma.stats.parts import Quantity
from cmma.stats.screen.screening import Screening
from cmma.stats.verdict.candidate import Assessment, weights_for_lift
from cmma.stats.verdict.decision import Decision, TieReason, decide


def drivers(archive: Archive, decision: Decision) -> list[causes.Driver]:
    """The decision's drivers, with what a typical test gains through each and their exchange rates."""
    if not ((slopes := decision.slopes) and decision.drivers):
        return []
    level, first = abs(archive.baselines.get(archive.kpi, 0)), decision.drivers[0]
    return [
        causes.Driver(
            metrics=list(driver.metrics),
            probability=driver.probability,
            lift=spanning(driver.lift) if driver.lift else None,
            typical_gain=max(float(own @ slopes.squares @ own), 0) ** 0.5 / level if level else None,
            exchange_rate=spanning(rate)
            if driver is not first and (rate := slopes.rate(driver.metrics, first.metrics))
            else None,
        )
        for driver in decision.drivers
        for own in [slopes.coef * slopes.of(driver.metrics)]
    ]


def weights(decision: Decision) -> dict[str, Quantity]:
    """The KPI's change for each unit of each metric in a driver."""
    slopes = decision.slopes
    return {name: spanning(slopes.straight_slope(name)) for name in decision.causes} if slopes else {}


def areas(screening: Screening, assessments: Sequence[Assessment]) -> list[causes.Area]:
    return [
        causes.Area(
            covariate=area.covariate,
            level=area.level,
            trials=int((area.trials & ~screening.discordant).sum()),
            status=decision.status,
            contenders=list(decision.contenders),
            drivers=drivers(screening.archive, decision),
            weights=weights(decision),
        )
        for area in screening.areas
        for decision in [decide(screening.archive, area.model, assessments)]
    ]


def unlisted_cause(screening: Screening) -> causes.UnlistedCause | None:
    unlisted = screening.model.posterior.unlisted if screening.model else None
    return causes.UnlistedCause(probability=unlisted[0], near=list(unlisted[1])) if unlisted else None


def drift(screening: Screening) -> list[causes.Drift]:
    """The links that changed, as lifts where baselines allow and else as slopes."""
    rows = []
    for change in screening.drifts:
        weight = None
        with suppress(NotEstimableError):
            weight = float(weights_for_lift(screening.archive, change.metric, 1)[0])
        earlier, recent = (spanning(slope.times(weight or 1)) for slope in (change.earlier, change.recent))
        since = date(1970, 1, 1) + timedelta(days=change.since)
        rows.append(
            causes.Drift(metric=change.metric, since=since, earlier=earlier, recent=recent, is_lift=bool(weight))
        )
    return rows


def ties(decision: Decision) -> list[causes.Tie]:
    """One row for each reason, with the contenders that it holds between."""
    names: dict[TieReason, list[str]] = {}
    for both, reason in decision.ties.items():
        names.setdefault(reason, []).extend(both)
    return [causes.Tie(metrics=list(dict.fromkeys(tied)), reason=reason) for reason, tied in names.items()]
