"""The parts of a result that come from the model of causes. docs/model.md describes them."""

from datetime import date

from cmma.stats.parts import Part, Quantity
from cmma.stats.verdict.decision import Status, TieReason
from cmma.stats.verdict.next_steps import Kind


class Driver(Part):
    """The smallest set of candidates that very likely holds a direct cause.

    Attributes:
        metrics: The likeliest first.
        probability: That at least one of them is a direct cause.
        lift: Of improving them all by 10%, with the other candidates held fixed. Null without baselines.
        typical_gain: How far tests move the KPI through them, up or down, as a root mean square and a share of it.
        exchange_rate: The percentage improvement in the first driver that is worth as much as 1% in this one.
    """

    metrics: list[str]
    probability: float
    lift: Quantity | None
    typical_gain: float | None = None
    exchange_rate: Quantity | None = None


class Area(Part):
    """The verdict on the `trials` at one `level` of the `covariate` by which links differ.

    `weights` are the KPI's slopes there on the metrics of the drivers.
    """

    covariate: str
    level: str
    trials: int
    status: Status
    contenders: list[str]
    drivers: list[Driver]
    weights: dict[str, Quantity] = {}


class OtherVerdict(Part):
    """What the verdict would be on other trials. `lift` is that of a winner."""

    status: Status
    contenders: list[str]
    lift: Quantity | None


class Followers(Part):
    """Candidates that would be drivers, but for the `trials` that moved them and not the KPI.

    `without_trials` is the verdict if those were logging changes, and left out.
    """

    metrics: list[str]
    trials: list[str]
    without_trials: OtherVerdict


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
    reason: TieReason


class NextStep(Part):
    """One thing to do about a tie or a missing north star.

    Attributes:
        kind: Run tests; compute `metrics` for past tests; add a candidate; give covariances; or take any of `metrics`.
        detail: The step in one sentence, with its figures.
        tests: How many tests to run, or to compute the metrics for.
        moves: The relative change that each test should make in each metric. 0 means that it should stay as it is.
        absolute_moves: The same in the metrics' own units. Only this is given without baselines.
        units_per_arm: The size of each test, where the sources give sizes.
        kpi_se: The standard error of the KPI's effect in a test of that size, in the KPI's units.
        experiments: The past experiments to compute the metrics for, the most telling first.
        chance: That the step settles the question, by the model.
    """

    kind: Kind
    metrics: list[str]
    detail: str
    tests: int | None = None
    moves: dict[str, float] | None = None
    absolute_moves: dict[str, float] | None = None
    units_per_arm: int | None = None
    kpi_se: float | None = None
    experiments: list[str] | None = None
    chance: float | None = None
