"""What the parts of a result are built from."""

from pydantic import BaseModel, ConfigDict

from cmma.common.limits import Z_95

Interval = tuple[float, float]


class Part(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False)


class Quantity(Part):
    """An estimate with its 95% interval."""

    estimate: float
    ci: Interval

    @classmethod
    def around(cls, estimate: float, se: float) -> "Quantity":
        return Quantity(estimate=estimate, ci=(estimate - Z_95 * se, estimate + Z_95 * se))


class Backtest(Part):
    """On held-out experiments. Gains are in the KPI's units for each trial, and above 0 where they help."""

    skill: float | None
    shipped: float
    shipped_on_kpi: float
    gain: Quantity
    gain_on_kpi: Quantity
    gain_over_chance: Quantity


def standard_error(quantity: Quantity) -> float:
    """Of a quantity whose interval is a normal one, as `Quantity.around` gives."""
    return (quantity.ci[1] - quantity.ci[0]) / (2 * Z_95)
