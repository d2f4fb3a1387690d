"""Wording that the terminal shares with the report."""

from collections.abc import Mapping, Sequence

from cmma.common.text import count, in_prose, listing
from cmma.result.forecasts import Forecast
from cmma.result.model import Candidate, Discordant, Exclusion, OtherVerdict, Quality, Result
from cmma.result.numbers import chance, percent, with_interval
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
    short = {in_prose(name): one.trials for name, one in (candidates or {}).items() if one.trials < floor}
    if len(short) > _EXAMPLES:
        return [
            f"Over a fifth of the trials are missing or lost for {len(short):,} candidates, most of all for "
            f"{min(short, key=short.__getitem__)}: {lost(min(short.values()))}. The rest may not be typical."
        ]
    return [
        f"Over a fifth of the trials are lost for {name}: {lost(kept)}. The rest may not be typical."
        for name, kept in short.items()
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


def driver_table(result: Result) -> tuple[list[str], list[list[str]]]:
    """The header and the rows. The exchange rates need a second driver."""
    header = ["Driver", "Holds a cause", "Lift held fixed", "A typical test gains"]
    rows = [
        [
            listing(one.metrics, _EXAMPLES, "or"),
            chance(one.probability),
            with_interval(one.lift, percent=True) if one.lift else "–",
            percent(one.typical_gain),
        ]
        for one in result.drivers
    ]
    if any(one.exchange_rate for one in result.drivers):
        header.append(f"1% better, in {result.drivers[0].metrics[0]}")
        for row, one in zip(rows, result.drivers, strict=True):
            row.append(with_interval(one.exchange_rate, percent=True, scale=0.01) if one.exchange_rate else "–")
    return header, rows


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
