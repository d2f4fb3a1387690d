"""The parts of a result that come from the model of causes. docs/model.md describes them."""

from datetime import date
from typing import Literal

from cmma.result.parts import Part, Quantity


class Driver(Part):
    """The smallest set of candidates that very likely holds a cause.

    Attributes:
        metrics: The likeliest first.
        probability: That at least one of them is a cause.
        lift: Of improving them all by 10%, with the other candidates held fixed. Null without baselines.
        typical_gain: What a test of typical size that moves them the right way adds to the KPI, as a share of it.
        exchange_rate: The percentage improvement in the first driver that is worth as much as 1% in this one.
    """

    metrics: list[str]
    probability: float
    lift: Quantity | None
    typical_gain: float | None = None
    exchange_rate: Quantity | None = None


class UnlistedCause(Part):
    """The candidates `near` it seem only to follow something that is no candidate."""

    probability: float
    near: list[str]


class Drift(Part):
    """A link that changed. `earlier` and `recent` are lifts; without baselines they are slopes, and not `is_lift`."""

    metric: str
    since: date
    earlier: Quantity
    recent: Quantity
    is_lift: bool = True


class Tie(Part):
    """Why these contenders are tied."""

    metrics: list[str]
    reason: Literal["both_drivers", "not_moved_apart", "not_measured_together", "too_noisy", "upstream"]


class Slopes(Part):
    """The KPI's slope on each of `terms` with the others held fixed, in the metrics' units: what a plan needs."""

    terms: list[str]
    coef: list[float]
    cov: list[list[float]]
    df: float
