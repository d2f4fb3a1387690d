"""A run among its predecessors: its line in the history, what has changed, and how past forecasts fared."""

import math
from collections.abc import Sequence
from datetime import date

from cmma.common.limits import Z_95
from cmma.common.text import count, listing
from cmma.result.forecasts import Track
from cmma.result.model import Result, RunSummary
from cmma.result.notices.verdict import verdict_in_words
from cmma.result.numbers import with_interval
from cmma.result.wording import forecast_of
from cmma.stats.parts import Quantity, standard_error

_MOST_LIFTS = 6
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


def degradations(now: RunSummary, before: RunSummary, vanished: Sequence[str]) -> list[str]:
    """Sentences on how the data got worse since the run `before`."""
    sentences = []
    if 2 * before.faulty > before.trials:
        # Most trials lack some metric, as in a wide store, so a new one that does too is no sign of worse data.
        if (lost := (now.faulty - now.trials) - (before.faulty - before.trials)) > 0:
            sentences.append(f"Beyond the usual gaps, trials that are lost or newly lack a metric rose by {lost:,}.")
    elif now.faulty > before.faulty:
        sentences.append(f"Trials with a data fault rose from {before.faulty:,} to {now.faulty:,}.")
    if vanished:
        sentences.append(f"{count(len(vanished), 'experiment')} vanished: {listing(vanished, 5)}.")
    return sentences


def changes(now: RunSummary, history: Sequence[RunSummary], added: Sequence[str], vanished: Sequence[str]) -> list[str]:
    """Since the last weekly run, in words, starting with the verdict. `added` and `vanished` name experiments."""
    if not history:
        return []
    before = history[-1]
    was, has_become = (verdict_in_words(run.status, run.contenders) for run in (before, now))
    sentences = [
        f'The verdict changed from "{was}" to "{has_become}".'
        if verdict_changed(now, before)
        else "The verdict is the same."
    ]
    if now.kpi != before.kpi:
        return [*sentences, f"The KPI changed from {before.kpi} to {now.kpi}."]
    if added:
        sentences.append(f"{count(len(added), 'new experiment')}: {listing(added, 5)}.")
    if now.trials != before.trials:
        sentences.append(f"The trials that pass the checks went from {before.trials:,} to {now.trials:,}.")
    for name in now.contenders[:_MOST_LIFTS]:
        is_held = name in now.lifts_held_fixed and name in before.lifts_held_fixed
        lifts = [(run.lifts_held_fixed if is_held else run.lifts).get(name) for run in (before, now)]
        old, new = (lift and with_interval(lift, percent=True) for lift in lifts)
        if old and new and old != new:
            sentences.append(f"{'The' if is_held else 'Taken alone, the'} gain from {name} went from {old} to {new}.")
    return sentences + degradations(now, before, vanished)


def other_changes(result: Result, before: Result | None) -> list[str]:
    """Changes of the config, which may be why the verdict changed, and decisions that no longer stand."""
    if before is None:
        return []
    sentences, old, new = [], before.provenance.config, result.provenance.config
    if gone := [name for name in before.verdict.contenders if name not in result.candidates]:
        sentences.append(f"The last verdict named {listing(gone, 5)}, which the candidates no longer include.")
    if keys := [key for key in _ANALYSIS_KEYS if key in old and old[key] != new.get(key)]:
        sentences.append(f"The config changed in {listing(keys)}.")
    still_open = {(test.experiment, test.arm) for test in result.forecasts}
    if closed := [test for test in before.forecasts if test.ship and (test.experiment, test.arm) not in still_open]:
        names = listing((test.trial for test in closed), 5)
        sentences.append(f"The last run said to ship {names}, which this run no longer counts as open.")
    return sentences


def decision_changes(result: Result, before: Result | None) -> list[str]:
    """A sentence for each test whose decision is not that of the run `before`. A new test starts from "wait"."""
    if before is None or before.kpi != result.kpi:
        return []
    old = {(test.experiment, test.arm): test.decision for test in before.forecasts}
    return [
        f"{test.trial} went from {was} to {test.decision}. {test.why}"
        for test in result.forecasts
        if (was := old.get((test.experiment, test.arm), "wait")) != test.decision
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
