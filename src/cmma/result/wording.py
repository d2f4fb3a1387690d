"""Wording that the terminal shares with the report."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from cmma.common.text import count, in_prose, listing
from cmma.result.candidates import Candidate
from cmma.result.forecasts import Forecast
from cmma.result.impact import Impact
from cmma.result.model import Discordant, Exclusion, OtherVerdict, Quality, Result
from cmma.result.notices import Note
from cmma.result.numbers import chance, number, percent, rounded, with_interval
from cmma.result.parts import Quantity

_EXAMPLES, _FEWEST_GROUPED = 6, 3
_MANY_LOST = 0.2
# Up to this many candidates are each shown in full. Of more, only the drivers are, with the likeliest few others.
MOST_FEATURED, _LIKELIEST = 20, 5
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


def grouped(notes: Iterable[Note]) -> list[str]:
    """The notes' messages. Where many metrics have the same note, the first one's stands for all."""
    by_reason: dict[str, list[Note]] = {}
    for note in notes:
        by_reason.setdefault(note.reason, []).append(note)
    messages = []
    for first, *rest in by_reason.values():
        if len(rest) >= _FEWEST_GROUPED and all(note.metric for note in rest):
            names = listing(dict.fromkeys(note.metric or "" for note in rest), _EXAMPLES)
            messages.append(f"{first.message} The notes on data quality say the like of {names}.")
        else:
            messages += [note.message for note in (first, *rest)]
    return messages


def loss_warnings(quality: Quality, candidates: Mapping[str, Candidate] | None = None) -> list[str]:
    """Warnings if over a fifth of the trials are lost, in all or for some candidates."""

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


def verdict_in_words(status: str, contenders: Sequence[str]) -> str:
    names = listing(map(in_prose, contenders))
    return {"winner": f"steer by {names}", "tie": f"a tie ({names})", "none": "no north star"}[status]


def discordant_warning(discordant: Sequence[Discordant], with_them: OtherVerdict) -> str:
    verdict = verdict_in_words(with_them.status, with_them.contenders)
    if with_them.lift:
        verdict += f", for a gain of {with_interval(with_them.lift, percent=True)}"
    trials = listing((f"{row['experiment']}/{row['arm']}" for row in discordant), _EXAMPLES)
    is_one = len(discordant) == 1
    return (
        f"{count(len(discordant), 'trial')} that the others don't predict {'is' if is_one else 'are'} set aside: "
        f"{trials}. With {'it' if is_one else 'them'}, the verdict would be: {verdict}. Such a trial may be an "
        "outage, a logging change or a discount, so ask its owners what happened. If it was one of those, the verdict "
        "stands. If it was a sound test, a metric can be gamed, so look into that before you steer by it."
    )


def featured(result: Result) -> list[str]:
    """The candidates that get figures, an artifact and a place on the first screen."""
    if len(result.candidates) <= MOST_FEATURED:
        return list(result.candidates)
    named = [
        *result.verdict.contenders,
        *(name for driver in result.drivers for name in driver.metrics),
        *(one.metric for one in result.drift),
        *(result.unlisted_cause.near[:_LIKELIEST] if result.unlisted_cause else ()),
    ]
    others = [name for name in result.candidates if name not in named]
    others.sort(key=lambda name: -(result.candidates[name].probability or 0))
    return list(dict.fromkeys([*named, *others[:_LIKELIEST]]))[:MOST_FEATURED]


def the_rest(result: Result) -> str:
    """A summary of the candidates that are not featured; empty if all are."""
    shown = featured(result)
    if not (rest := [one for name, one in result.candidates.items() if name not in shown]):
        return ""
    outcomes = "; ".join(f"{OUTCOMES[key]}, {n:,}" for key, n in Counter(one.outcome for one in rest).most_common())
    likeliest = max((one.probability for one in rest if one.probability is not None), default=None)
    odds = "" if likeliest is None else f" For the likeliest, the chance of being a cause is {chance(likeliest)}."
    return f"{count(len(rest), 'more candidate')} ({outcomes}).{odds}"


def candidate_columns(result: Result, names: Sequence[str]) -> dict[str, list[str]]:
    """The ranking's cells by column."""
    shown = [result.candidates[name] for name in names]
    return _filled(
        {
            "Candidate": list(names),
            "Outcome": [OUTCOMES[one.outcome] for one in shown],
            "Is a cause": [chance(one.probability) for one in shown],
            "Lift held fixed": [as_share(one.lift_held_fixed) for one in shown],
            "Lift alone": [as_share(one.lift) for one in shown],
            "F": [number(one.relevance.f) for one in shown],
            "Trials": [f"{one.trials:,}" for one in shown],
        }
    )


def driver_columns(result: Result) -> dict[str, list[str]]:
    """The cells of the table of drivers by column. There must be a driver."""
    drivers = result.drivers
    rates = [as_share(one.exchange_rate, 0.01) for one in drivers]
    if any(one.exchange_rate for one in drivers):
        rates[0] = "1%"
    return _filled(
        {
            "Driver": [listing(one.metrics, _EXAMPLES, "or") for one in drivers],
            "Holds a cause": [chance(one.probability) for one in drivers],
            "Lift held fixed" if holds_others_fixed(result) else "Lift": [as_share(one.lift) for one in drivers],
            "A typical test gains": [percent(one.typical_gain) for one in drivers],
            "Exchange rate": rates,
        }
    )


def holds_others_fixed(result: Result) -> bool:
    """Whether there is any candidate to hold fixed beside a driver."""
    return len(result.drivers) > 1 or any(one.held_fixed for one in result.candidates.values())


def how_to_read_drivers(result: Result) -> str:
    """One sentence, with the first exchange rate as its example if there is one."""
    kpi, first = in_prose(result.kpi), result.drivers[0]
    for driver in result.drivers:
        if rate := driver.exchange_rate:
            own, base = (listing(map(in_prose, one.metrics), 3) for one in (driver, first))
            size = rounded(rate, percent=True, scale=0.01 if rate.estimate > 0 else -0.01)[0]
            move = f"making {own} worse by 1%"
            if rate.estimate < 0:
                move = f"{'cutting' if driver.metrics[0] in result.lower_is_better else 'raising'} {own} by 1%"
            return f"An exchange rate prices a trade-off: for {kpi}, {move} cancels an improvement of {size} in {base}."
    if group := next((one for one in result.drivers if len(one.metrics) > 1), None):
        lift = "; the gain is that of improving them all by 10%" if group.lift else ""
        return f"In a row of several metrics, the data can't say which one causes {kpi}{lift}."
    return f"A metric in this table very likely causes {kpi}."


def as_share(value: Quantity | None, scale: float = 1.0) -> str:
    """A quantity as a percentage with its interval, or a dash for None."""
    return with_interval(value, percent=True, scale=scale) if value else "–"


def _filled(columns: dict[str, list[str]]) -> dict[str, list[str]]:
    """Without the columns that have nothing to show."""
    return {title: cells for title, cells in columns.items() if set(cells) != {"–"}}


PEEKING = "Each look gives a test that does nothing another chance to ship. Decide at a planned time, or raise ship_z."


def in_kpi_terms(value: Quantity | None, forecast: Forecast, result: Result) -> str:
    """An effect on the KPI as a share of the test's own level, where that is known."""
    level = abs(forecast.level or result.baselines.get(result.kpi, 0))
    return with_interval(value, percent=bool(level), scale=1 / (level or 1)) if value else "–"


def forecast_of(forecast: Forecast) -> Quantity | None:
    """A forecast's estimate and interval, or None if it has a fault."""
    return (
        Quantity(estimate=forecast.estimate, ci=forecast.ci) if forecast.ci and forecast.estimate is not None else None
    )


def decision_counts(forecasts: Sequence[Forecast]) -> str:
    counts = Counter(one.decision for one in forecasts)
    told = listing(f"{counts[decision]:,} to {decision}" for decision in ("ship", "stop", "wait") if counts[decision])
    return f"Of {count(len(forecasts), 'open trial')}: {told}."


def by_urgency(forecasts: Iterable[Forecast]) -> list[Forecast]:
    """Those to ship, then those to stop, then the rest."""
    return sorted(forecasts, key=lambda one: ("ship", "stop", "wait").index(one.decision))


def forecast_header(result: Result) -> list[str]:
    return ["Trial", "Decision", f"Forecast for {in_prose(result.kpi)}", "Measured so far", "Chance of harm"]


def forecast_rows(result: Result) -> list[list[str]]:
    """The cells under `forecast_header`, the trials to act on first."""
    return [
        [
            f"{one.experiment}/{one.arm}",
            one.decision,
            *(in_kpi_terms(value, one, result) for value in (forecast_of(one), one.measured)),
            chance(one.chance_of_harm),
        ]
        for one in by_urgency(result.forecasts)
    ]


def forecast_remarks(result: Result) -> list[tuple[str, str]]:
    """Each trial's name, and why it has its decision."""
    return [
        (f"{one.experiment}/{one.arm}", f"{one.why} {one.detail}." if one.flag else one.why)
        for one in by_urgency(result.forecasts)
    ]


def impact_in_words(impact: Impact, kpi: str) -> str:
    if not impact.trials:
        return "No launch can be counted."
    launches = count(impact.trials, "launch", "launches")
    if days := [one.day for one in impact.launches if one.day]:
        launches += f" from {days[0]} to {days[-1]}" if len(days) == impact.trials else ""
    return (
        f"The {launches} changed {in_prose(kpi)} by {as_share(impact)}. The raw total of the measured effects is "
        f"{percent(impact.raw)}."
    )


def overrides_in_words(overrides: Mapping[str, Any]) -> str:
    """Such as `kpi = orders; covariates = none`."""
    shown = (
        f"{key} = {listing(value) or 'none' if isinstance(value, list) else value}" for key, value in overrides.items()
    )
    return "; ".join(shown) or "no overrides"
