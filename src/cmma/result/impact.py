"""What the launched tests added to the KPI, and how that adds up for any period. docs/impact.md describes it."""

import math
from collections.abc import Sequence
from datetime import date

import numpy as np

from cmma.common.limits import Z_95
from cmma.stats.impact import compound
from cmma.stats.parts import Part, Quantity, standard_error


class Launch(Part):
    """A shipped trial. Its effects are shares of its control's level of the KPI.

    Attributes:
        day: The experiment's end, or else its start.
        raw: Its measured effect, if it has one.
        effect: Its true effect, given all that is known. It is null where `reason` says why the trial is not counted.
        group: Its level of the first covariate.
        routes: The part of `effect` that runs through each driver.
        loadings: Of the errors that it shares with other launches. Their products are covariances.
    """

    experiment: str
    arm: str
    day: date | None = None
    raw: float | None = None
    effect: Quantity | None = None
    reason: str | None = None
    group: str | None = None
    routes: dict[str, float] = {}
    loadings: list[float] = []


class Total(Quantity):
    """The product of 1 + the true effect of each of `trials` launches, less 1. `raw` is that of measured effects."""

    raw: float
    trials: int


class Impact(Total):
    """The total of the `launches`, the earliest first. Those that are `left_out` are in no figure.

    Attributes:
        by_covariate: By level of the `covariate`.
        by_driver, other_routes: What the launches added through each driver, and in all other ways.
    """

    launches: list[Launch]
    left_out: list[Launch]
    covariate: str | None
    by_covariate: dict[str, Total]
    by_driver: dict[str, float]
    other_routes: float
    warnings: list[str]


def add_up(shipped: Sequence[Launch], covariate: str | None, warnings: Sequence[str]) -> Impact:
    """The total and its breakdowns, from all shipped trials, counted or not."""
    ordered = sorted(shipped, key=lambda launch: (launch.day or date.min, launch.experiment))
    launches = [launch for launch in ordered if launch.effect]
    total = total_of(launches)
    groups = sorted({launch.group for launch in launches if launch.group is not None})
    drivers = dict.fromkeys(name for launch in launches for name in launch.routes)
    by_driver = {name: math.prod(1 + launch.routes[name] for launch in launches) - 1 for name in drivers}
    return Impact(
        **dict(total),
        launches=launches,
        left_out=[launch for launch in ordered if not launch.effect],
        covariate=covariate,
        by_covariate={group: total_of([launch for launch in launches if launch.group == group]) for group in groups},
        by_driver=by_driver,
        other_routes=(1 + total.estimate) / math.prod(1 + part for part in by_driver.values()) - 1,
        warnings=list(warnings),
    )


def total_of(launches: Sequence[Launch]) -> Total:
    """Of launches that are all counted."""
    effects = [launch.effect for launch in launches if launch.effect]
    variances = np.array([standard_error(effect) ** 2 for effect in effects])
    loadings = np.array([launch.loadings for launch in launches]) if launches else np.zeros((0, 1))
    log, se = compound(np.array([effect.estimate for effect in effects]), variances, loadings)
    return Total(
        estimate=math.expm1(log),
        ci=(math.expm1(log - Z_95 * se), math.expm1(log + Z_95 * se)),
        raw=math.prod(1 + (launch.raw or 0) for launch in launches) - 1,
        trials=len(launches),
    )


def between(impact: Impact, since: date | None, until: date | None) -> Impact:
    """The impact of the launches on or between these days. One without a date is left out, and listed."""
    if not (since or until):
        return impact
    undated = {"effect": None, "reason": "it has no date"}
    within = [
        launch if launch.day or launch.reason else launch.model_copy(update=undated)
        for launch in (*impact.launches, *impact.left_out)
        if launch.day is None or (since or date.min) <= launch.day <= (until or date.max)
    ]
    return add_up(within, impact.covariate, impact.warnings)
