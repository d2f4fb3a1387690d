"""The parts of a result that are about running tests. docs/forecasts.md describes them."""

from datetime import date
from typing import Literal

from cmma.stats.evidence.proxy import Backtest
from cmma.stats.forecast.ageing import Ageing
from cmma.stats.forecast.blend import BlendFit
from cmma.stats.forecast.decide import Flag
from cmma.stats.parts import Interval, Part, Quantity

Decision = Literal["ship", "wait", "stop"]


class Guardrail(Part):
    """One test's `harm` to a metric beside the largest to accept, both as shares of the control's level.

    `detail` says why a guardrail is missing. `traffic` is the multiple of the test's that would settle an open one.
    One that comes late `is_forecast` from the candidates. One with no stated direction `is_two_sided`, and a move
    either way is then its harm.
    """

    metric: str
    margin: float
    status: Literal["holds", "open", "broken", "missing"]
    harm: Quantity | None = None
    detail: str | None = None
    traffic: float | None = None
    is_forecast: bool = False
    is_two_sided: bool = False


class Forecast(Part):
    """A test's final true effect on the KPI, in the KPI's units at its own `level`, with a 95% interval.

    Attributes:
        estimate, ci, chance_of_harm: Null where the test has a fault. `reason` names that, and `detail` describes it.
        decision, why: What to do, and one sentence that says why. `ship` is true just for the decision to ship.
        traffic: For a test that has to wait, the multiple of its traffic so far that would settle it, if one would.
        measured: The effect on the KPI as measured so far, if there is one.
        flag: "unusual" if the test is unlike past ones, or "contradicted" if its KPI contradicts its candidates.
            It is a label, and changes no decision.
        level: The KPI's mean in the control, if that is known.
        age: In days, if the forecast allows for it.
    """

    experiment: str | None = None
    arm: str | None = None
    estimate: float | None = None
    ci: Interval | None = None
    ship: bool = False
    measured: Quantity | None = None
    flag: Flag | None = None
    reason: str | None = None
    detail: str | None = None
    level: float | None = None
    decision: Decision = "wait"
    why: str = ""
    chance_of_harm: float | None = None
    traffic: float | None = None
    guardrails: list[Guardrail] = []
    age: float | None = None

    @property
    def trial(self) -> str:
        """Its name, such as exp-088/b."""
        return f"{self.experiment}/{self.arm}"


class Weights(Part):
    """The blend for a mature test of one size. `traffic` is how many times its units the KPI alone would need."""

    size: Literal["small", "typical", "large"]
    kpi_se: float
    weights: dict[str, float]
    traffic: float


class Hindsight(Part):
    """How past `trials` would have been called at one age. All figures but the age count trials.

    Attributes:
        settled: Those that get a call at the end.
        settled_early: Those of them that already had that call.
        reversed: Those that had a call, and whose final forecast has the other sign.
    """

    age: float
    trials: int
    shipped: int
    stopped: int
    settled: int
    settled_early: int
    reversed: int


class Blend(Part):
    """All that a forecast needs.

    Attributes:
        divisors: For each rescaled metric, the metric whose level divides it.
        fits: The one fit that forecasts are made from.
        noise_factor: What stated variances are multiplied by. Without it, the blend can't forecast.
        ages: Rising, up to the usual age at which tests end. Empty if past tests have no snapshots.
        youngest: The least age in days at which a test is decided, if the ages of past tests are known.
        arm_units: The units in each arm of a test with the fit's typical noise, if the sources give counts.
        by_kpi_alone: Whether decisions go by the measured KPI alone, which did clearly better in the replay.
        guardrails: The blend for each guardrail that comes late, whose first metric is that guardrail.
    """

    metrics: list[str]
    divisors: dict[str, str]
    z: float
    fits: list[BlendFit]
    weights: list[Weights]
    backtest: Backtest | None = None
    noise_factor: float | None = None
    ages: list[Ageing] = []
    hindsight: list[Hindsight] = []
    youngest: float | None = None
    arm_units: float | None = None
    by_kpi_alone: bool = False
    guardrails: dict[str, "Blend"] = {}


class Track(Part):
    """A test's first forecast, and its outcome once it has ended.

    Attributes:
        final: Its measured effect on the KPI at the end. That shares its early units with the forecast.
        later: The same with those units' share taken out. Null if little was added, or the KPI was not yet measured.
        agrees: Whether the forecast and `later` differ by no more than both their intervals allow.
    """

    made: date
    forecast: Forecast
    final: Quantity | None = None
    later: Quantity | None = None
    agrees: bool | None = None
