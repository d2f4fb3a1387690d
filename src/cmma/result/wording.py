"""Wording that the terminal shares with the report."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from cmma.common.text import count, in_prose, listing
from cmma.result.candidates import Candidate
from cmma.result.forecasts import Forecast
from cmma.result.impact import Impact
from cmma.result.model import Exclusion, Result
from cmma.result.notices.verdict import verdict_in_words
from cmma.result.numbers import chance, number, percent, rounded, with_interval
from cmma.stats.parts import Quantity

_EXAMPLES = 6
# Up to this many candidates are each shown in full. Of more, only the drivers are, with the likeliest few others.
MOST_FEATURED, _LIKELIEST = 20, 5
OUTCOMES = {
    "winner": "winner",
    "contender": "tied",
    "smaller_lift": "smaller lift",
    "acts_through": "acts through others",
    "explained_away": "explained away",
    "harmful": "harmful",
    "no_benefit": "no clear benefit",
    "not_fitted": "can't be fitted",
    "not_relevant": "not relevant",
}


def outcome_in_words(candidate: Candidate) -> str:
    """A candidate that is explained away may yet act through the driver."""
    by_route = {"follower": "follower", "unclear": "route unclear"} if candidate.outcome == "explained_away" else {}
    return by_route.get(candidate.route or "", OUTCOMES[candidate.outcome])


def exclusion_groups(excluded: Sequence[Exclusion]) -> list[tuple[str, str]]:
    """For each reason: its name, and a line with the trials it touches and the first one's detail."""
    by_reason: dict[str, list[Exclusion]] = {}
    for row in excluded:
        by_reason.setdefault(row["reason"], []).append(row)
    groups = []
    for reason, rows in sorted(by_reason.items(), key=lambda item: -len(item[1])):
        trials = dict.fromkeys(row["experiment"] + (f"/{row['arm']}" if row["arm"] else "") for row in rows)
        noun = "trial" if all(row["arm"] for row in rows) else "experiment"
        metrics = sorted({row["metric"] for row in rows if row["metric"]})
        scope = f", for {listing(metrics, 4)}" if all(row["metric"] for row in rows) else ""
        where = f"{count(len(trials), noun)}{scope} ({listing(trials, _EXAMPLES)})"
        groups.append((reason, f"{where}{'. In the first,' if len(trials) > 1 else ':'} {rows[0]['detail']}."))
    return groups


def featured(result: Result) -> list[str]:
    """The candidates that get figures, an artifact and a place on the first screen."""
    if len(result.candidates) <= MOST_FEATURED:
        return list(result.candidates)
    named = [
        *result.verdict.contenders,
        *(name for driver in result.drivers for name in driver.metrics),
        *(name for step in result.steps.values() for name in step.terms),
        *(name for area in result.areas for name in area.contenders),
        *(result.followers.metrics if result.followers else ()),
        *(drift.metric for drift in result.drift),
        *(result.unlisted_cause.near[:_LIKELIEST] if result.unlisted_cause else ()),
    ]
    others = [name for name in result.candidates if name not in named]
    others.sort(key=lambda name: -(result.candidates[name].probability or 0))
    return list(dict.fromkeys([*named, *others[:_LIKELIEST]]))[:MOST_FEATURED]


def the_rest(result: Result) -> str:
    """A summary of the candidates that are not featured; empty if all are."""
    shown = featured(result)
    if not (rest := [candidate for name, candidate in result.candidates.items() if name not in shown]):
        return ""
    outcomes = "; ".join(f"{key}, {n:,}" for key, n in Counter(map(outcome_in_words, rest)).most_common())
    likeliest = max((candidate.probability for candidate in rest if candidate.probability is not None), default=None)
    odds = (
        "" if likeliest is None else f" For the likeliest, the chance of being a direct cause is {chance(likeliest)}."
    )
    return f"{count(len(rest), 'more candidate')} ({outcomes}).{odds}"


def candidate_columns(result: Result, names: Sequence[str]) -> dict[str, list[str]]:
    """The ranking's cells by column."""
    shown = [result.candidates[name] for name in names]
    return _filled(
        {
            "Candidate": list(names),
            "Outcome": [outcome_in_words(candidate) for candidate in shown],
            "Direct cause": [chance(candidate.probability) for candidate in shown],
            "Lift held fixed": [as_share(candidate.lift_held_fixed) for candidate in shown],
            "Total lift": [as_share(candidate.total_lift if result.steps else None) for candidate in shown],
            "Lift alone": [as_share(candidate.lift) for candidate in shown],
            "F": [number(candidate.relevance.f) for candidate in shown],
            "Trials": [f"{candidate.trials:,}" for candidate in shown],
        }
    )


def driver_columns(result: Result) -> dict[str, list[str]]:
    """The cells of the table of drivers by column. There must be a driver."""
    drivers = result.drivers
    rates = [as_share(driver.exchange_rate, 0.01) for driver in drivers]
    if any(driver.exchange_rate for driver in drivers):
        rates[0] = "1%"
    return _filled(
        {
            "Driver": [listing(driver.metrics, _EXAMPLES, "or") for driver in drivers],
            "Holds a direct cause": [chance(driver.probability) for driver in drivers],
            "Lift held fixed" if holds_others_fixed(result) else "Lift": [as_share(driver.lift) for driver in drivers],
            "Usual swing": [percent(driver.typical_gain) for driver in drivers],
            "Exchange rate": rates,
        }
    )


def area_columns(result: Result) -> dict[str, list[str]]:
    """The cells of the table of areas by column, with a row for each of an area's drivers. There must be an area."""
    rows = [(area, driver) for area in result.areas for driver in area.drivers or (None,)]
    return _filled(
        {
            result.areas[0].covariate: [area.level for area, _ in rows],
            "Verdict there": [verdict_in_words(area.status, area.contenders) for area, _ in rows],
            "Driver": [listing(driver.metrics, _EXAMPLES, "or") if driver else "–" for _, driver in rows],
            "Gain if 10% better": [as_share(driver.lift if driver else None) for _, driver in rows],
            "Trials there": [f"{area.trials:,}" for area, _ in rows],
        }
    )


def holds_others_fixed(result: Result) -> bool:
    """Whether there is any candidate to hold fixed beside a driver."""
    return len(result.drivers) > 1 or any(candidate.held_fixed for candidate in result.candidates.values())


def how_to_read_drivers(result: Result) -> str:
    """One sentence, with the first exchange rate as its example if there is one."""
    kpi, first = in_prose(result.kpi), result.drivers[0]
    for driver in result.drivers:
        if rate := driver.exchange_rate:
            own, base = (listing(map(in_prose, side.metrics), 3) for side in (driver, first))
            size = rounded(rate, percent=True, scale=0.01 if rate.estimate > 0 else -0.01)[0]
            move = f"making {own} worse by 1%"
            if rate.estimate < 0:
                move = f"{'cutting' if driver.metrics[0] in result.lower_is_better else 'raising'} {own} by 1%"
            return f"An exchange rate prices a trade-off: for {kpi}, {move} cancels an improvement of {size} in {base}."
    if group := next((driver for driver in result.drivers if len(driver.metrics) > 1), None):
        lift = "; the gain is that of improving them all by 10%" if group.lift else ""
        return f"In a row of several metrics, the data can't say which one causes {kpi}{lift}."
    return f"A metric in this table very likely causes {kpi} directly."


def what_a_swing_is(result: Result) -> str:
    return (
        f"The usual swing is how far a test moves {in_prose(result.kpi)} through that metric, up or down. It is a root "
        "mean square, so losses count as much as gains, and it is no gain to expect."
    ) * any(driver.typical_gain for driver in result.drivers)


def as_share(value: Quantity | None, scale: float = 1.0) -> str:
    """A quantity as a percentage with its interval, or a dash for None."""
    return with_interval(value, percent=True, scale=scale) if value else "–"


def _filled(columns: dict[str, list[str]]) -> dict[str, list[str]]:
    """Without the columns that have nothing to show."""
    return {title: cells for title, cells in columns.items() if set(cells) != {"–"}}


PEEKING = "The chance of harm holds however often you look, on average over tests like the past ones."


def in_kpi_terms(value: Quantity | None, forecast: Forecast, result: Result) -> str:
    """An effect on the KPI as a share of the test's own level, where that is known."""
    level = abs(result.baselines.get(result.kpi, 0) and (forecast.level or result.baselines[result.kpi]))
    return with_interval(value, percent=bool(level), scale=1 / (level or 1)) if value else "–"


def forecast_of(forecast: Forecast) -> Quantity | None:
    """A forecast's estimate and interval, or None if it has a fault."""
    return (
        Quantity(estimate=forecast.estimate, ci=forecast.ci) if forecast.ci and forecast.estimate is not None else None
    )


def decision_counts(forecasts: Sequence[Forecast]) -> str:
    counts = Counter(forecast.decision for forecast in forecasts)
    told = listing(f"{counts[decision]:,} to {decision}" for decision in ("ship", "stop", "wait") if counts[decision])
    return f"Of {count(len(forecasts), 'open trial')}: {told}."


def by_urgency(forecasts: Iterable[Forecast]) -> list[Forecast]:
    """Those to ship, then those to stop, then the rest."""
    return sorted(forecasts, key=lambda forecast: ("ship", "stop", "wait").index(forecast.decision))


def forecast_header(result: Result) -> list[str]:
    kpi = in_prose(result.kpi)
    return ["Trial", "Decision", f"Forecast for {kpi}", "Measured so far", f"Chance that it harms {kpi}"]


def forecast_rows(result: Result) -> list[list[str]]:
    """The cells under `forecast_header`, the trials to act on first."""
    return [
        [
            forecast.trial,
            forecast.decision,
            *(in_kpi_terms(value, forecast, result) for value in (forecast_of(forecast), forecast.measured)),
            chance(forecast.chance_of_harm),
        ]
        for forecast in by_urgency(result.forecasts)
    ]


def forecast_remarks(result: Result) -> list[tuple[str, str]]:
    """Each trial's name, and why it has its decision."""
    return [
        (forecast.trial, f"{forecast.why} {forecast.detail}." if forecast.flag else forecast.why)
        for forecast in by_urgency(result.forecasts)
    ]


def impact_in_words(impact: Impact, result: Result) -> str:
    """The company's total, with any clear gap to the holdouts; or what it takes to have one."""
    kpi, company, launches = in_prose(result.kpi), impact.company, count(impact.trials, "launch", "launches")
    aside = listing((f"{own.trial} ({percent(own.raw)})" for own in impact.left_out if own.is_set_aside), 3)
    doubt = f" What was measured in {aside} may be a fault or real" if aside else ""
    if not (company and impact.trials):
        why = f"There is no total for the company, as {impact.company_reason}." if impact.trials else ""
        return (why or "No launch can be counted.") + (doubt and f"{doubt}.")
    if all(launch.day for launch in impact.launches):
        launches += f" from {impact.launches[0].day} to {impact.launches[-1].day}"
    text = f"The {launches} changed the company's {kpi} by {as_share(company)}"
    if company.per_year is not None and company.per_year_ci:
        text += f", or {with_interval(Quantity(estimate=company.per_year, ci=company.per_year_ci))} a year"
    if result.kpi in result.lower_is_better:
        text += f", where a fall in {kpi} is a gain"
    if (share := impact.borne_out) and not share.ci[0] <= 1 <= share.ci[1]:
        verb = "bear out only" if share.estimate < 1 else "measured"
        text += f", but the holdouts {verb} {as_share(share)} of what the launches in their time claim"
    doubt = doubt and f"{doubt}, and the interval spans both."
    return f"{text}.{doubt} Without the correction for luck, the total would be {percent(company.raw)}."


def replay_in_words(result: Result) -> str:
    """One sentence, whichever way the replay fell."""
    if not (replay := result.replay):
        return f"A replay can't tell how cmma would have done on your own tests, as {result.replay_reason}."
    kpi, own, lead = in_prose(result.kpi), replay.rules[0], replay.rules[0].over_kpi
    trials = count(replay.trials, "past trial") + (
        f" since {replay.since}" if replay.since else ", in folds for want of dates"
    )
    gains = [rounded(rule.gain, percent=replay.is_relative)[0] for rule in replay.rules[:2]]
    standing = "which is too close to call" if any(lead.ci) else "so the tests can't tell them apart"
    if replay.is_worse:
        standing = f"which is clearly worse, so its decisions go by {kpi} alone"
    elif lead.ci[0] > 0:
        standing = "which is a clear lead"
    return (
        f"Replayed on {trials}, cmma would have shipped {own.ships:,} for a gain of {gains[0]}, against {gains[1]} by "
        f"{kpi} alone, {standing}."
    )


def overrides_in_words(overrides: Mapping[str, Any]) -> str:
    """Such as `kpi = orders; covariates = none`."""
    shown = (
        f"{key} = {listing(value) or 'none' if isinstance(value, list) else value}" for key, value in overrides.items()
    )
    return "; ".join(shown) or "no overrides"
