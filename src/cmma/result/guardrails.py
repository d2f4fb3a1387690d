"""Holding one test to one guardrail, as it is measured or as it is forecast."""

import math
from dataclasses import dataclass

from cmma.common.limits import Z_95
from cmma.result.forecasts import Guardrail
from cmma.stats.forecast.decide import MULTIPLES, guardrail_room
from cmma.stats.parts import Quantity


@dataclass(frozen=True)
class Limit:
    """The largest harm to accept in a `metric`. `sign` is −1 if lower is better, and 0 if nobody has said."""

    metric: str
    margin: float
    sign: int

    def missing(self, detail: str) -> Guardrail:
        return Guardrail(
            metric=self.metric, margin=self.margin, status="missing", detail=detail, is_two_sided=not self.sign
        )

    def check(self, effect: float, se: float, level: float, *, is_forecast: bool = False) -> Guardrail:
        """`level` is the control's. With no direction, the side towards which it moved is the one that is judged."""
        if math.isnan(se):
            return self.missing("it has no standard error")
        if math.isnan(level):
            return self.missing("its level is unknown (give it under baselines)")
        if not (se and level) or math.isclose(effect, -level):
            return self.missing("it is 0 or the same for every unit of an arm, so it seems not to have been logged")
        sign = self.sign or (-1 if effect > 0 else 1)
        room = guardrail_room(effect, se, level, self.margin, sign)
        multiples = () if is_forecast or abs(room) > Z_95 else MULTIPLES
        return Guardrail(
            metric=self.metric,
            margin=self.margin,
            status="holds" if room > Z_95 else "broken" if room < -Z_95 else "open",
            harm=Quantity.around(-sign * effect / abs(level), se / abs(level)),
            traffic=next((multiple for multiple in multiples if multiple * room**2 > Z_95**2), None),
            is_forecast=is_forecast,
            is_two_sided=not self.sign,
        )
