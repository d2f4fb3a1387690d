"""Ship, wait or stop: a test's forecast and its guardrails as one decision, with the sentence that says why."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from cmma.common.limits import Z_95
from cmma.common.text import in_prose, listing
from cmma.result.forecasts import Decision, Forecast, Guardrail
from cmma.result.numbers import chance, percent, rounded, with_interval
from cmma.result.wording import forecast_of
from cmma.stats.forecast.decide import MULTIPLES
from cmma.stats.parts import Quantity, standard_error

_NO_FORECAST = {
    "no_blend": "There is no forecast, as {}, and its own traffic won't change that",
    "too_few_units": "It needs more traffic before anything can be said: {}",
    "missing_metric": "There is no forecast, which more traffic alone won't change: {}",
}
_FAULT = "Its data have a fault, which more traffic won't mend: {}"
_NO_DIRECTION = "; a move either way counts until you list it under higher_is_better or lower_is_better"


@dataclass(frozen=True)
class Prospect:
    """A forecast, and the `call` (1 to ship, −1 to stop) that it gets at `traffic` times the test's traffic so far.

    Attributes:
        level: The size of the KPI's level, or 0 if that is unknown.
        too_young: Why the test has to be older before it is decided, if it has.
        remark: A clause that the sentence ends with.
    """

    forecast: Forecast
    kpi: str
    level: float
    call: int = 0
    traffic: float = math.inf
    has_ended: bool = False
    too_young: str = ""
    remark: str = ""

    def size(self, effect: Quantity) -> str:
        """Of an effect's estimate, without its sign."""
        scale = math.copysign(1 / (self.level or 1), effect.estimate)
        return rounded(effect, percent=bool(self.level), scale=scale)[0]


def decide(prospect: Prospect) -> Forecast:
    """The prospect's forecast with its decision."""
    decision, why, traffic = _decision(prospect)
    why += f"; {prospect.remark}" if prospect.remark else ""
    return prospect.forecast.model_copy(
        update={"decision": decision, "ship": decision == "ship", "why": f"{why}.", "traffic": traffic}
    )


def among_arms(forecasts: Sequence[Forecast], sign: int) -> list[Forecast]:
    """Only one arm of an experiment can be launched. Of those that would ship, the best does, and the others wait."""
    best: dict[str | None, Forecast] = {}
    for forecast in sorted((own for own in forecasts if own.ship), key=lambda own: sign * (own.estimate or 0)):
        best[forecast.experiment] = forecast

    def beside_the_best(forecast: Forecast) -> Forecast:
        rival = best[forecast.experiment] if forecast.ship else forecast
        if rival is forecast or not ((own := forecast_of(forecast)) and (other := forecast_of(rival))):
            return forecast
        is_beaten = abs(own.estimate - other.estimate) > Z_95 * math.hypot(standard_error(own), standard_error(other))
        standing = "beaten by" if is_beaten else "about as good as"
        why = f"{forecast.why[:-1]}, but only one arm can be launched, and it is {standing} {rival.arm}, which ships."
        return forecast.model_copy(update={"decision": "wait", "ship": False, "why": why})

    return [beside_the_best(forecast) for forecast in forecasts]


def _decision(prospect: Prospect) -> tuple[Decision, str, float | None]:
    """The decision, its sentence, and for a wait that traffic would end, the multiple that it takes."""
    forecast, is_due, kpi = prospect.forecast, prospect.traffic <= 1, in_prose(prospect.kpi)
    by_status = {own.status: own for own in forecast.guardrails[::-1]}
    if broken := by_status.get("broken"):
        return "stop", f"It breaks the guardrail on {in_prose(broken.metric)}: {_against_margin(broken)}", None
    if not (value := forecast_of(forecast)):
        return "wait", _NO_FORECAST.get(forecast.reason or "", _FAULT).format(forecast.detail), None
    if prospect.too_young and "missing" not in by_status:
        traffic = prospect.traffic if prospect.traffic <= MULTIPLES[-1] else None
        return "wait", f"Its early traffic may show novelty that can't be allowed for: {prospect.too_young}", traffic
    effect = f"It is forecast to {'raise' if value.estimate > 0 else 'cut'} {kpi} by {prospect.size(value)}"
    risk = f"the chance that it harms {kpi} is {chance(forecast.chance_of_harm)}"
    if is_due and prospect.call < 0:
        return "stop", f"{effect}, and {risk}", None
    lead = f"{effect}, but" if is_due else f"Its effect on {kpi} is not yet clear,"
    if missing := by_status.get("missing"):
        name = in_prose(missing.metric)
        return "wait", f"{lead} no traffic will settle the guardrail on {name}: {missing.detail}", None
    unsettled = [own for own in forecast.guardrails if own.status == "open" and prospect.call >= 0]
    traffic = max([prospect.traffic, *(own.traffic or math.inf for own in unsettled)])
    if math.isinf(prospect.traffic):
        return "wait", f"Its effect on {kpi} is not clear, and {_left_to_do(prospect, value)}", None
    if unsettled:
        last = max(unsettled, key=lambda own: own.traffic or math.inf)
        lead = f"{lead if is_due else f'{lead} and'} {in_prose(last.metric)} is not yet shown to be within its margin"
        if math.isinf(traffic):
            end = "wait for its own results" if last.is_forecast else "more traffic is unlikely to settle it"
            return "wait", f"{lead} and {end}: {_against_margin(last)}", None
        lead += f" of {percent(last.margin, 3)}{' either way' if last.is_two_sided else ''},"
    if traffic > 1 and prospect.has_ended:
        return "wait", f"{lead} and it has ended, so it gets no more traffic", None
    if traffic > 1:
        hint = _NO_DIRECTION if any(own.is_two_sided for own in unsettled) else ""
        return "wait", f"{lead} and about {traffic:.2g} times its traffic so far would settle that{hint}", traffic
    late = listing(in_prose(own.metric) for own in forecast.guardrails if own.is_forecast)
    held = f"every guardrail holds{f' ({late} as forecast from the candidates)' if late else ''}, "
    return "ship", f"{effect}, {held if forecast.guardrails else ''}and {risk}", None


def _against_margin(guardrail: Guardrail) -> str:
    assert guardrail.harm is not None
    seems = "is forecast from the candidates" if guardrail.is_forecast else "seems"
    return (
        f"{in_prose(guardrail.metric)} {seems} to {'move' if guardrail.is_two_sided else 'get worse'} by "
        f"{with_interval(guardrail.harm, percent=True)}, and the most to accept is {percent(guardrail.margin, 3)}"
        f"{_NO_DIRECTION if guardrail.is_two_sided else ''}"
    )


def _left_to_do(prospect: Prospect, value: Quantity) -> str:
    """For a test that no traffic within reason would settle."""
    if not prospect.forecast.measured:
        return f"more traffic is unlikely to settle that until {in_prose(prospect.kpi)} is in"
    stake = prospect.size(Quantity(estimate=max(value.ci, key=abs), ci=value.ci))
    action = "it has ended" if prospect.has_ended else "more traffic is unlikely to settle that, so it can be ended"
    return f"{action}: whether you launch it or not, no more than about {stake} is at stake"
