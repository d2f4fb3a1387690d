"""A run among its predecessors: its line in the history, and what has changed."""

from collections.abc import Sequence

from cmma.common.text import count, listing
from cmma.result.model import Result, RunSummary
from cmma.result.numbers import with_interval
from cmma.result.parts import Quantity

_MOST_LIFTS = 6


def summary_of(result: Result) -> RunSummary:
    assert result.run is not None
    return RunSummary(
        id=result.run.id,
        started=result.run.started,
        ad_hoc=result.run.ad_hoc,
        overrides=result.run.overrides,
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
    )


def verdict_of(run: RunSummary) -> str:
    return {"winner": f"winner: {run.north_star}", "tie": f"tie: {listing(run.contenders)}", "none": "none"}[run.status]


def verdict_changed(now: RunSummary, before: RunSummary) -> bool:
    return (now.kpi, now.status, set(now.contenders)) != (before.kpi, before.status, set(before.contenders))


def degradations(now: RunSummary, before: RunSummary, vanished: Sequence[str]) -> list[str]:
    found = []
    if 2 * before.faulty > before.trials:
        # Most trials lack some metric, as in a wide store, so a new one that does too is no sign of worse data.
        if (lost := (now.faulty - now.trials) - (before.faulty - before.trials)) > 0:
            found.append(f"Beyond the usual gaps, trials that are lost or newly lack a metric rose by {lost:,}.")
    elif now.faulty > before.faulty:
        found.append(f"Trials with a data fault rose from {before.faulty:,} to {now.faulty:,}.")
    if vanished:
        found.append(f"{count(len(vanished), 'experiment')} vanished: {listing(vanished, 5)}.")
    return found


def changes(now: RunSummary, history: Sequence[RunSummary], added: Sequence[str], vanished: Sequence[str]) -> list[str]:
    """Since the last weekly run, in words. `added` and `vanished` name experiments."""
    if not history:
        return []
    before = history[-1]
    found = [
        f"The verdict changed from {verdict_of(before)} to {verdict_of(now)}."
        if verdict_changed(now, before)
        else "The verdict is the same."
    ]
    if now.kpi != before.kpi:
        return [*found, f"The KPI changed from {before.kpi} to {now.kpi}."]
    if added:
        found.append(f"{count(len(added), 'new experiment')}: {listing(added, 5)}.")
    if now.trials != before.trials:
        found.append(f"The trials analysed went from {before.trials:,} to {now.trials:,}.")
    for name in now.contenders[:_MOST_LIFTS]:
        if name in now.lifts and name in before.lifts:
            old, new = (with_interval(run.lifts[name], percent=True) for run in (before, now))
            if old != new:
                found.append(f"Fitted alone, with nothing held fixed, the lift of {name} went from {old} to {new}.")
    return found + degradations(now, before, vanished)
