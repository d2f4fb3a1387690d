"""The parts of a result that are about running tests. docs/forecasts.md describes them."""

from datetime import date
from typing import Literal

from cmma.result.parts import Backtest, Interval, Part, Quantity


class Forecast(Part):
    """A test's true effect on the KPI, in the KPI's units, with a 95% interval.

    Attributes:
        estimate, ci: Null where the test has a fault. `reason` then names that, and `detail` describes it.
        ship: Whether the blended rule recommends the test.
        measured: The effect on the KPI as measured so far, if there is one.
        flag: "unusual" if the test is unlike any past one, or "contradicted" if its KPI contradicts its candidates.
            Such a test goes by its measured KPI alone.
        level: The KPI's mean in the control, if that is known.
    """

    experiment: str | None = None
    arm: str | None = None
    estimate: float | None = None
    ci: Interval | None = None
    ship: bool = False
    measured: Quantity | None = None
    flag: Literal["unusual", "contradicted"] | None = None
    reason: str | None = None
    detail: str | None = None
    level: float | None = None


class BlendFit(Part):
    """The fields of `stats.forecast.blend.Blend`, at one assumed noise correlation."""

    mean: list[float]
    covariance: list[list[float]]
    doubt: list[list[float]]
    is_linked: bool
    reach: float
    noise: list[list[float]]


class Weights(Part):
    """The shipping rule for a test of one size. `traffic` is how many times its units the KPI alone would need."""

    size: Literal["small", "typical", "large"]
    kpi_se: float
    weights: dict[str, float]
    traffic: float


class Blend(Part):
    """All that a forecast needs. `divisors` has, for each rescaled metric, the metric whose level divides it."""

    metrics: list[str]
    divisors: dict[str, str]
    z: float
    fits: list[BlendFit]
    weights: list[Weights]
    backtest: Backtest | None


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
