"""Ship, wait or stop: a test's forecast and its guardrails as one decision, with the sentence that says why."""

import math
from dataclasses import dataclass

from cmma.common.limits import Z_95
from cmma.common.text import in_prose
from cmma.result.forecasts import Decision, Forecast, Guardrail
from cmma.result.numbers import chance, percent, rounded, with_interval
from cmma.result.wording import forecast_of
from cmma.stats.forecast.decide import MULTIPLES, guardrail_room
from cmma.stats.parts import Quantity

_NO_FORECAST = {
    "no_blend": "There is no forecast, as {}, and its own traffic won't change that",
    "too_few_units": "It needs more traffic before anything can be said: {}",
    "missing_metric": "There is no forecast, which more traffic alone won't change: {}",
}
_FAULT = "Its data have a fault, which more traffic won't mend: {}"


@dataclass(frozen=True)
class Prospect:
    """A forecast, and the `call` (1 to ship, −1 to stop) that it gets at `traffic` times the test's traffic so far."""

    forecast: Forecast
    call: int = 0
    traffic: float = math.inf
    is_too_young: bool = False


def check_guardrail(
    name: str, margin: float, sign: int, effect: float, se: float, level: float, *, gap: str | None
) -> Guardrail:
    """`gap` says why the effect is NaN, if that is known."""
    lacking = {
        gap or "there are no results for it": effect,
        "it has no standard error": se,
        "its level is unknown (give it under baselines)": level,
    }
    if detail := next((text for text, figure in lacking.items() if math.isnan(figure)), None):
        return Guardrail(metric=name, margin=margin, status="missing", detail=detail)
    room = guardrail_room(effect, se, level, margin, sign)
    harm = Quantity.around(-sign * effect / abs(level), se / abs(level)) if level else None
    if abs(room) > Z_95 or effect == se == 0:
        return Guardrail(metric=name, margin=margin, status="broken" if room < 0 else "holds", harm=harm)
    traffic = next((multiple for multiple in MULTIPLES if multiple * room**2 > Z_95**2), None)
    return Guardrail(metric=name, margin=margin, status="open", harm=harm, traffic=traffic)


def decide(prospect: Prospect, kpi: str, level: float, *, has_ended: bool, remark: str) -> Forecast:
    """The prospect's forecast with its decision. `level` is the KPI's, or 0 if that is unknown."""
    decision, why, traffic = _decision(prospect, in_prose(kpi), level)
    if traffic is not None:
        traffic = None if has_ended or traffic > MULTIPLES[-1] else float(traffic)
        why += f", and {_what_would_settle(traffic, prospect.forecast, in_prose(kpi), has_ended)}"
    elif remark and decision != "wait":
        why += f", but {remark}"
    return prospect.forecast.model_copy(
        update={"decision": decision, "ship": decision == "ship", "why": f"{why}.", "traffic": traffic}
    )


def _decision(prospect: Prospect, kpi: str, level: float) -> tuple[Decision, str, float | None]:
    """The decision, the start of its sentence, and for a wait that traffic may end, the multiple that it takes."""
    forecast, is_due = prospect.forecast, prospect.traffic <= 1
    by_status = {own.status: own for own in forecast.guardrails[::-1]}
    if broken := by_status.get("broken"):
        harm = with_interval(broken.harm, percent=True) if broken.harm else "a move from a level of 0"
        limit = f"the most to accept is {percent(broken.margin, 3)}"
        return "stop", f"It breaks the guardrail on {in_prose(broken.metric)}: the harm is {harm}, and {limit}", None
    if not (value := forecast_of(forecast)):
        return "wait", _NO_FORECAST.get(forecast.reason or "", _FAULT).format(forecast.detail), None
    size = rounded(value, percent=bool(level), scale=math.copysign(1 / (level or 1), value.estimate))[0]
    effect = f"It is {'measured' if forecast.flag else 'forecast'} to {'raise' if value.estimate > 0 else 'cut'} {kpi}"
    effect += f" by {size}"
    risk = f"the chance of harm is {chance(forecast.chance_of_harm)}"
    if is_due and prospect.call < 0:
        return "stop", f"{effect}, and {risk}", None
    lead = f"{effect}, but" if is_due else f"Its effect on {kpi} is not yet clear,"
    if missing := by_status.get("missing"):
        name = in_prose(missing.metric)
        return "wait", f"{lead} no traffic will settle the guardrail on {name}: {missing.detail}", None
    unsettled = [own for own in forecast.guardrails if own.status == "open" and prospect.call >= 0]
    traffic = max([prospect.traffic, *(own.traffic or math.inf for own in unsettled)])
    if prospect.is_too_young:
        return "wait", "It is far younger than any snapshot of a past test", traffic
    if not is_due:
        return "wait", f"Its effect on {kpi} is not yet clear", traffic
    if unsettled:
        last = max(unsettled, key=lambda own: own.traffic or math.inf)
        margin = f"its margin of {percent(last.margin, 3)}"
        return "wait", f"{lead} {in_prose(last.metric)} is not yet shown to be within {margin}", traffic
    return "ship", f"{effect}, {'every guardrail holds, ' if forecast.guardrails else ''}and {risk}", None


def _what_would_settle(traffic: float | None, forecast: Forecast, kpi: str, has_ended: bool) -> str:
    if traffic:
        return f"about {traffic:.2g} times its traffic so far would settle that"
    without = "" if forecast.measured else f" until {kpi} is in"
    return (
        f"it has ended, so that stays open{without}"
        if has_ended
        else f"no traffic within reason would settle that{without}"
    )
