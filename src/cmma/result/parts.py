"""What the parts of a result are built from."""

from pydantic import BaseModel, ConfigDict

Interval = tuple[float, float]


class Part(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False)


class Quantity(Part):
    """An estimate with its 95% interval."""

    estimate: float
    ci: Interval


class Backtest(Part):
    """On held-out experiments. Gains are in the KPI's units for each trial, and above 0 where they help."""

    skill: float | None
    shipped: float
    shipped_on_kpi: float
    gain: Quantity
    gain_on_kpi: Quantity
    gain_over_chance: Quantity
