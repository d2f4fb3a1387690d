"""Which days of which log each experiment needs, and whether the log has them."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from cmma.common.limits import LATE_START
from cmma.common.text import count
from cmma.sources.events.join import DAY, NEVER, Bounds, day_text, is_past
from cmma.sources.events.rows import LogPlan
from cmma.sources.extracted import ExtractedRows

# With this many rows on a typical day, a day with none is a gap.
_MANY = 20
# A running test is judged on a window once the units from this share of its days of enrolment have had it.
_ENOUGH = 0.25

# The days that a log lacks, and whether those are too many to go on.
Gap = tuple[list[int], bool]


class Exposed(NamedTuple):
    """How many assignments an experiment has, when its first and last were, and its bounds with any window."""

    rows: int
    first: int
    last: int
    bounds: Bounds


class Coverage(NamedTuple):
    """A log's first and last day, and each metric's events on the days that have some."""

    plan: LogPlan
    first: int
    last: int
    events: Mapping[str, pd.Series]


@dataclass(frozen=True)
class EventWindow:
    """The time in which events count for one experiment.

    Attributes:
        rows: How many assignments it has.
        days: The first and last day on which an event may count.
        gaps: By term, where its log has one.
        late: The terms whose window too few units have had.
        age: The days from its origin to its latest data.
        follow_up: The time for which a unit must be followed to count.
    """

    rows: int
    bounds: Bounds
    days: tuple[int, int]
    gaps: Mapping[str, Gap]
    late: Sequence[str]
    age: int
    follow_up: int

    def bounds_at(self, age: int) -> Bounds:
        """As if the experiment had ended at this age."""
        ended = self.bounds.origin + age * DAY
        return self.bounds._replace(ended=ended, last_start=ended - self.follow_up)


def event_window(
    exposed: Exposed, logs: Sequence[Coverage], judged: Collection[str], *, complete: bool, is_running: bool
) -> EventWindow:
    """Only the units count whose windows have closed: all windows with `complete`, or a running test's `judged` ones.

    A running test does without a term whose window too few of its units have had.
    """
    bounds, ended = exposed.bounds, exposed.bounds.ended
    first, last = max(exposed.first, bounds.begun), min(exposed.last, ended - 1)
    idle = (first - bounds.origin) // DAY
    origin = bounds.origin + DAY * (idle if idle >= LATE_START else 0)
    gaps, late, last_start, reach = {}, [], NEVER, []
    latest, follow_up = 0, 0
    for log in logs:
        log_end = (log.last + 1) * DAY
        for term, aggregate in log.plan.aggregates.items():
            start, stop = (first + aggregate.start) // DAY, (min(last + aggregate.stop, ended) - 1) // DAY
            reach += [start - 1, min(stop, log.last) + 1]  # a day more, for logs with dates in another time zone
            # Without an end, an experiment stops ageing once its last window has closed.
            latest = max(latest, min(log_end, ended if ended < NEVER else (stop + 1) * DAY))
            if 0 < aggregate.stop < NEVER and (complete or (is_running and term in judged)):
                closed = min(ended, log_end) - aggregate.stop
                if is_running and closed < first + _ENOUGH * (last - first):
                    late.append(term)
                else:
                    follow_up, last_start = max(follow_up, aggregate.stop), min(last_start, closed)
            counts = log.events[log.plan.values[aggregate.value][0]]
            if gap := find_gap(counts, (log.first, log.last), (start, stop), ended):
                gaps[term] = gap
    days, age = (min(reach), max(reach)), round((latest - origin) / DAY)
    return EventWindow(
        exposed.rows, bounds._replace(origin=origin, last_start=last_start), days, gaps, late, age, follow_up
    )


def find_gap(counts: pd.Series, covered: tuple[int, int], needed: tuple[int, int], ended: int) -> Gap | None:
    """The `needed` days that a log lacks. `counts` has its events by day, and `covered` its first and last day."""
    (log_start, log_end), (start, stop) = covered, needed
    is_open, is_dense = not is_past(ended), counts.median() >= _MANY
    days = np.arange(start, (min(stop, max(log_end, start)) if is_open else stop) + 1)
    lacking = days[~np.isin(days, counts.index) if is_dense else (days < log_start) | (days > log_end)]
    are_many = len(lacking) > (len(days) / 2 if is_dense else len(days) - 1)
    return (lacking.tolist(), are_many) if len(lacking) else None


def mark_gaps(
    extracted: ExtractedRows,
    gaps: Mapping[str, Mapping[str, Gap]],
    terms: Collection[str],
    adjusters: Sequence[str] = (),
    late: Collection[tuple[str, str]] = (),
) -> None:
    """Give a fault to the moments of `terms` that are zeros for want of events, and note smaller gaps.

    `gaps` are by experiment and term. `late` has each experiment and term whose window is still open.
    """
    moments = (
        pd.concat(extracted.rows["arm_moments"], ignore_index=True)
        .reindex(columns=[*dict.fromkeys([*extracted.rows["arm_moments"][0], "mean", "covariance", "fault", "detail"])])
        .astype({"fault": object, "detail": object})
    )
    diagonal = moments[(moments["metric"] == moments["other_metric"]) & moments["metric"].isin({*terms} - {*adjusters})]
    keys = [diagonal["experiment"], diagonal["metric"]]
    is_zero = ((diagonal["mean"] == 0) & (diagonal["covariance"] == 0)).groupby(keys).all()
    faults = {key: ("missing_metric", f"none of its units has an event for {key[1]}") for key in is_zero.index[is_zero]}
    for experiment, by_term in gaps.items():
        for term, (days, are_many) in by_term.items():
            if term in adjusters:
                extracted.note("history_not_covered", len(days), 0, experiment, term)
            elif are_many:
                when = f"{count(len(days), 'day')} of it, from {day_text(days[0])} to {day_text(days[-1])}"
                faults[experiment, term] = ("log_incomplete", f"the log has no events for {term} on {when}")
            else:
                extracted.note("days_not_covered", len(days), 0, experiment, term)
    faults |= {key: ("window_open", f"too few of its units have had the window of {key[1]}") for key in late}
    for key, rows in diagonal.groupby(keys).groups.items() if faults else ():
        if key in faults:
            moments.loc[rows, "fault"], moments.loc[rows, "detail"] = faults[key]
    extracted.rows["arm_moments"] = [moments]
