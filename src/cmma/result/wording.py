"""Wording that the terminal shares with the report."""

from collections.abc import Mapping, Sequence

from cmma.common.text import count, in_prose, listing
from cmma.result.forecasts import Forecast
from cmma.result.model import Candidate, Discordant, Exclusion, OtherVerdict, Quality, Result
from cmma.result.numbers import percent, with_interval
from cmma.result.parts import Quantity

_EXAMPLES = 6
_MANY_LOST = 0.2
OUTCOMES = {
    "winner": "winner",
    "contender": "tied",
    "smaller_lift": "smaller lift",
    "explained_away": "explained away",
    "harmful": "harmful",
    "no_benefit": "no clear benefit",
    "not_fitted": "can't be fitted",
    "not_relevant": "not relevant",
}


def exclusion_groups(excluded: Sequence[Exclusion]) -> list[tuple[str, str]]:
    """For each reason: its name, and a line with the trials it touches and the first one's detail."""
    by_reason: dict[str, list[Exclusion]] = {}
    for row in excluded:
        by_reason.setdefault(row["reason"], []).append(row)
    groups = []
    for reason, rows in sorted(by_reason.items(), key=lambda item: -len(item[1])):
        places = dict.fromkeys(row["experiment"] + (f"/{row['arm']}" if row["arm"] else "") for row in rows)
        noun = "trial" if all(row["arm"] for row in rows) else "experiment"
        metrics = sorted({row["metric"] for row in rows if row["metric"]})
        scope = f", for {listing(metrics, 4)}" if all(row["metric"] for row in rows) else ""
        where = f"{count(len(places), noun)}{scope} ({listing(places, _EXAMPLES)})"
        groups.append((reason, f"{where}{'. In the first,' if len(places) > 1 else ':'} {rows[0]['detail']}."))
    return groups


def loss_warnings(quality: Quality, candidates: Mapping[str, Candidate] | None = None) -> list[str]:
    def lost(kept: int) -> str:
        return f"{quality.trials - kept:,} of {count(quality.trials, 'trial')} ({percent(1 - kept / quality.trials)})"

    floor = (1 - _MANY_LOST) * quality.trials - 1e-9
    if quality.kept < floor:
        return [
            f"Over a fifth of the trials are lost to data faults: {lost(quality.kept)}. The rest may not be typical."
        ]
    return [
        f"Over a fifth of the trials are lost for {in_prose(name)}: {lost(candidate.trials)}. "
        "The rest may not be typical."
        for name, candidate in (candidates or {}).items()
        if candidate.trials < floor
    ]


def discordant_warning(discordant: Sequence[Discordant], with_them: OtherVerdict) -> str:
    names = listing(map(in_prose, with_them.contenders))
    verdict = {"winner": f"steer by {names}", "tie": f"a tie ({names})", "none": "no north star"}[with_them.status]
    if with_them.lift:
        verdict += f", with a lift of {with_interval(with_them.lift, percent=True)}"
    trials = listing((f"{row['experiment']}/{row['arm']}" for row in discordant), _EXAMPLES)
    is_one = len(discordant) == 1
    return (
        f"{count(len(discordant), 'trial')} that the others don't predict {'is' if is_one else 'are'} set aside: "
        f"{trials}. With {'it' if is_one else 'them'}, the verdict would be: {verdict}. Such a trial may be an "
        "outage, a logging change or a discount, or it may show that a metric can be gamed. Only a person can tell."
    )


PEEKING = (
    "Looking every week raises the rate of false wins, because a test gets several chances to pass. "
    "Decide at a planned time, or raise ship_z."
)


def in_kpi_terms(value: Quantity | None, forecast: Forecast, result: Result) -> str:
    """An effect on the KPI as a share of the test's own level, where that is known."""
    level = abs(forecast.level or result.baselines.get(result.kpi, 0))
    return with_interval(value, percent=bool(level), scale=1 / (level or 1)) if value else "–"


def forecast_of(forecast: Forecast) -> Quantity | None:
    return (
        Quantity(estimate=forecast.estimate, ci=forecast.ci) if forecast.ci and forecast.estimate is not None else None
    )


def forecast_rows(result: Result) -> list[list[str]]:
    """For each running trial: its name, the forecast, the measured KPI and the decision."""
    rows = []
    for one in result.forecasts:
        decision = "no forecast" if one.reason else "ship" if one.ship else "don't ship yet"
        figures = (in_kpi_terms(value, one, result) for value in (forecast_of(one), one.measured))
        rows.append([f"{one.experiment}/{one.arm}", *figures, f"{decision} ({one.flag})" if one.flag else decision])
    return rows


def forecast_remarks(result: Result) -> list[tuple[str, str]]:
    return [
        (f"{one.experiment}/{one.arm}", f"{one.reason}: {one.detail}." if one.reason else f"{one.detail}.")
        for one in result.forecasts
        if one.detail
    ]
