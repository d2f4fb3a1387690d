"""A run among its predecessors: its line in the history, what has changed, and how past forecasts fared."""

import math
from collections.abc import Iterator, Sequence
from datetime import date

from cmma.common.limits import Z_95
from cmma.common.text import count, listing
from cmma.result.forecasts import Track
from cmma.result.model import Exclusion, Result, RunSummary
from cmma.result.notices.verdict import verdict_in_words
from cmma.result.numbers import with_interval
from cmma.result.wording import by_urgency, forecast_of
from cmma.stats.parts import Quantity, standard_error

_MOST_LIFTS, _MOST_NAMES = 6, 5
# These exclusions are a choice or a matter of time.
_NO_FAULTS = ("left_out", "not_selected", "outside_date_range", "holdout", "still_running", "kpi_not_in_yet")
_ANALYSIS_KEYS = (
    *("candidates", "covariates", "lower_is_better", "max_degree", "scale", "robust", "ship_z", "guardrails"),
    *("family", "noise_correlation", "baselines", "caps", "since", "until", "leave_out", "funnel"),
    *("higher_is_better", "impact"),
)
# The later units have to add this share to the precision before they are an outcome of their own.
_LEAST_GROWTH = 0.1


def summary_of(result: Result) -> RunSummary:
    """A stored run's line in the history."""
    assert result.run is not None
    return RunSummary(
        id=result.run.id,
        started=result.run.started,
        ad_hoc=result.run.ad_hoc,
        overrides=result.run.overrides,
        changes=result.run.changes,
        urgent=result.run.urgent,
        kpi=result.kpi,
        status=result.verdict.status,
        north_star=result.verdict.north_star,
        contenders=result.verdict.contenders,
        trials=result.quality.kept,
        faulty=result.quality.faulty,
        lifts={
            name: Quantity(estimate=candidate.lift.estimate, ci=candidate.lift.ci)
            for name, candidate in result.candidates.items()
            if candidate.lift
        },
        lifts_held_fixed={
            name: candidate.lift_held_fixed
            for name, candidate in result.candidates.items()
            if candidate.lift_held_fixed
        },
    )


def verdict_of(run: RunSummary) -> str:
    return {"winner": f"winner: {run.north_star}", "tie": f"tie: {listing(run.contenders)}", "none": "none"}[run.status]


def verdict_changed(now: RunSummary, before: RunSummary) -> bool:
    return (now.kpi, now.status, set(now.contenders)) != (before.kpi, before.status, set(before.contenders))


def faults_since(result: Result, before: Result) -> list[Exclusion]:
    """The exclusions of `result` that `before` lacks. A new trial's gap is none where most trials have gaps."""

    def key(row: Exclusion) -> tuple[str | None, ...]:
        return row["experiment"], row["arm"], row["metric"], row["reason"]

    known, had = set(map(key, before.excluded)), {(row["experiment"], row["metric"]) for row in before.effects}
    has_gaps = 2 * before.quality.faulty > before.quality.trials
    return [
        row
        for row in result.excluded
        if row["reason"] not in _NO_FAULTS
        and key(row) not in known
        and row["metric"] in (None, before.kpi, *before.candidates)
        and not (
            has_gaps
            and row["reason"] == "missing_metric"
            and row["metric"] != before.kpi
            and (row["experiment"], row["metric"]) not in had
        )
    ]


def trials_of(rows: Sequence[Exclusion]) -> list[str]:
    """Each name once: a trial's, or an experiment's where all its trials are meant."""
    return list(dict.fromkeys(row["experiment"] + (f"/{row['arm']}" if row["arm"] else "") for row in rows))


def degradations(result: Result, before: Result, vanished: Sequence[str]) -> list[str]:
    """Sentences on how the data got worse since the run `before`. Running tests come first, and all are named."""
    were_open = {test.experiment for test in before.forecasts}
    running, ended = ([name for name in vanished if (name in were_open) == is_open] for is_open in (True, False))
    faulty = trials_of(faults_since(result, before))
    return [
        *[f"{count(len(running), 'running test')} vanished: {listing(running, len(running))}."] * bool(running),
        *[f"{count(len(ended), 'experiment')} vanished: {_shortened(ended)}."] * bool(ended),
        *[f"{count(len(faulty), 'trial')} got a new data fault: {_shortened(faulty)}."] * bool(faulty),
    ]


def _shortened(names: Sequence[str]) -> str:
    return listing(names, _MOST_NAMES) + ", which the report lists" * (len(names) > _MOST_NAMES)


def changes(result: Result, before: Result, added: Sequence[str]) -> list[str]:
    """Since the last weekly run, in words, starting with the verdict. These leave out lost data and decisions."""
    now, last = summary_of(result), summary_of(before)
    was, has_become = (verdict_in_words(run.status, run.contenders) for run in (last, now))
    if now.ad_hoc:  # it asks another question, so nothing has changed
        kpi = f", for {last.kpi}," * (last.kpi != now.kpi)
        return [f'The weekly verdict{kpi} is "{was}".' if verdict_changed(now, last) else "The verdict is the same."]
    is_new = verdict_changed(now, last)
    sentences = [f'The verdict changed from "{was}" to "{has_become}".' if is_new else "The verdict is the same."]
    if now.kpi != last.kpi:
        return [*sentences, f"The KPI changed from {last.kpi} to {now.kpi}."]
    sentences += _likely_causes(result, before)
    if added:
        sentences.append(f"{count(len(added), 'new experiment')}: {_shortened(added)}.")
    if now.trials != last.trials:
        sentences.append(f"The trials that pass the checks went from {last.trials:,} to {now.trials:,}.")
    used = {row["experiment"] for row in result.effects}
    if mended := trials_of([row for row in faults_since(before, result) if row["experiment"] in used]):
        sentences.append(f"A data fault is gone from {count(len(mended), 'trial')}, such as {mended[0]}.")
    # A lift alone would favour a bystander.
    for name in [name for name in now.contenders if name in now.lifts_held_fixed][:_MOST_LIFTS]:
        lifts = [run.lifts_held_fixed.get(name) for run in (last, now)]
        old, new = (lift and with_interval(lift, percent=True) for lift in lifts)
        if old and old != new:
            sentences.append(f"The gain from {name} went from {old} to {new}.")
    return sentences


def _likely_causes(result: Result, before: Result) -> Iterator[str]:
    """Changes of the config, which may be why the verdict changed, and decisions that no longer stand."""
    old, new = before.provenance.config, result.provenance.config
    if gone := [name for name in before.verdict.contenders if name not in result.candidates]:
        yield f"The last verdict named {listing(gone, len(gone))}, which the candidates no longer include."
    if keys := [key for key in _ANALYSIS_KEYS if key in old and old[key] != new.get(key)]:
        yield f"The config changed in {listing(keys, len(keys))}."
    still_open = {test.trial for test in result.forecasts}
    if closed := [test.trial for test in before.forecasts if test.ship and test.trial not in still_open]:
        yield f"The last run said to ship {listing(closed, len(closed))}, which this run no longer counts as open."


def decision_changes(result: Result, before: Result) -> list[str]:
    """A sentence for each test whose decision is not that of the run `before`, or whose first is to ship or stop."""
    old = {test.trial: test.decision for test in before.forecasts}
    return [
        f"{test.trial} {f'went from {old[test.trial]} to' if test.trial in old else 'has its first decision:'} "
        f"{test.decision}. {test.why}"
        for test in by_urgency(result.forecasts)
        if before.kpi == result.kpi and old.get(test.trial, "wait") != test.decision
    ]


def track_record(result: Result, before: Result | None, today: date) -> list[Track]:
    """The record of the last weekly run, with this run's first forecasts and the outcomes that have come in."""
    past: Sequence[Track] = before.track_record if before and before.kpi == result.kpi else []
    tracks = {(track.forecast.experiment, track.forecast.arm): track for track in past}
    for test in result.forecasts:
        if first := tracks.get((test.experiment, test.arm)):  # if it had ended, it has been extended since
            tracks[test.experiment, test.arm] = Track(made=first.made, forecast=first.forecast)
        elif test.estimate is not None:
            tracks[test.experiment, test.arm] = Track(made=today, forecast=test)
    rows = [row for row in result.effects if row["metric"] == result.kpi]
    for row, level in zip(rows, result.levels.get(result.kpi, [None] * len(rows)), strict=True):
        if (track := tracks.get((row["experiment"], row["arm"]))) and row["se"]:
            final = Quantity.around(row["effect"], row["se"] * math.sqrt(result.noise_factor))
            tracks[row["experiment"], row["arm"]] = _with_outcome(track, final, level)
    return list(tracks.values())


def _with_outcome(track: Track, final: Quantity, level: float | None) -> Track:
    """A final estimate is the early one and an independent later one, weighted by their precision."""
    forecast = track.forecast
    # A metric that adds up over time has grown since, and its effects with it.
    growth = abs(level / forecast.level) if level and forecast.level else 1.0
    later, agrees = None, None
    if (early := forecast.measured) and (expected := forecast_of(forecast)):
        first, whole = (growth * standard_error(early)) ** -2, standard_error(final) ** -2
        if whole > (1 + _LEAST_GROWTH) * first:
            effect = (whole * final.estimate - first * growth * early.estimate) / (whole - first)
            later = Quantity.around(effect / growth, (whole - first) ** -0.5 / growth)
            agrees = abs(later.estimate - expected.estimate) <= Z_95 * math.hypot(
                standard_error(later), standard_error(expected)
            )
    return Track(
        made=track.made,
        forecast=forecast,
        final=Quantity.around(final.estimate / growth, standard_error(final) / growth),
        later=later,
        agrees=agrees,
    )
