"""Which days of which log each experiment needs, and whether the log has them."""

import hashlib
import time
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from datetime import date, timedelta

import numpy as np
import pandas as pd

from cmma.common.errors import InputError
from cmma.common.text import count
from cmma.config import Source
from cmma.sources.events.join import DAY, NEVER
from cmma.sources.events.rows import LogPlan
from cmma.sources.reading import Reading
from cmma.sources.units.moments import MomentPlan

# With this many rows on a typical day, a day with none is a gap, and a file with none after midnight has dates.
_MANY = 20

# The days that a log lacks, and whether those are too many to go on.
Gap = tuple[list[int], bool]


class LogDays:
    """One log's rows of `file_spans`."""

    def __init__(self, plan: LogPlan, spans: pd.DataFrame) -> None:
        self.plan = plan
        spans = spans.assign(day=spans["first_moment"] // DAY).sort_values(["day", "digest"])
        self.whole = spans[spans["metric"].isna()]
        self.by_metric = {name: rows.groupby("day")["row_count"].sum() for name, rows in spans.groupby("metric")}
        self.dated_files = files_with_dates(self.whole)
        marked = self.whole["digest"].astype("int64") + self.whole["file"].isin(self.dated_files)
        self.digests = marked.groupby(self.whole["day"]).sum()

    def require_no_copies(self) -> None:
        rows = self.whole[self.whole["row_count"] >= _MANY]
        if len(twins := rows[rows.duplicated(["day", "row_count", "digest"], keep=False)]):
            raise InputError(
                f"{twins['file'].iloc[0]} and {twins['file'].iloc[1]} have the very same events on "
                f"{_date(twins['day'].iloc[0])}, which would count twice. Remove the overlap, or name one in `exclude`."
            )

    def files(self, first: int, last: int) -> set[str]:
        return set(self.whole["file"][self.whole["day"].between(first, last)])


@dataclass(frozen=True)
class Need:
    """What one experiment needs.

    Attributes:
        ends: Its `ended` and `last_start`, for exposures.sql.
        days: The first and last day on which an event may count.
        events: How many the logs have on those days.
        gaps: By term, where its log has one.
        origin: When its first day began.
        age: The days from then to its latest data.
        window: The time for which a unit must be followed to count.
        digest: Changes with anything that can change its moments.
    """

    rows: int
    ends: tuple[int, int]
    days: tuple[int, int]
    events: int
    gaps: Mapping[str, Gap]
    origin: int
    age: int
    window: int
    digest: str


def files_with_dates(spans: pd.DataFrame) -> set[str]:
    """The files whose times are dates."""
    files = spans.groupby("file")[["timed", "row_count"]].sum()
    return set(files.index[(files["timed"] == 0) & ((files["row_count"] >= _MANY) | (files["timed"].sum() == 0))])


def needs_of(
    spans: pd.DataFrame, source: Source, starts: Mapping[str, int], ends: Mapping[str, int], logs: Sequence[LogDays]
) -> dict[str, Need]:
    """Each experiment's `Need`, from the assignments' rows of `file_spans`."""
    totals = {"first_moment": "min", "last_moment": "max", "row_count": "sum", "digest": "sum"}
    experiments = spans.astype({"digest": "int64"}).groupby("experiment").agg(totals)
    return {
        row.Index: _need(row, starts.get(row.Index), ends.get(row.Index, NEVER), source, logs)
        for row in experiments.itertuples()
    }


def _need(row: pd.Series, started: int | None, ended: int, source: Source, logs: Sequence[LogDays]) -> Need:
    first, last = int(row.first_moment), min(int(row.last_moment), ended - 1)
    gaps, last_start, reach = {}, NEVER, []
    latest, window = 0, 0
    for log in logs:
        log_start, log_end = int(log.digests.index[0]), int(log.digests.index[-1])
        for term, aggregate in log.plan.aggregates.items():
            start, stop = (first + aggregate.start) // DAY, (min(last + aggregate.stop, ended) - 1) // DAY
            reach += [start - 1, min(stop, log_end) + 1]  # a day more, for logs with dates in another time zone
            # Without an end, an experiment stops ageing once its last window has closed.
            latest = max(latest, min((log_end + 1) * DAY, ended if ended < NEVER else (stop + 1) * DAY))
            if source.complete_windows and 0 < aggregate.stop < NEVER:
                window = max(window, aggregate.stop)
                last_start = min(last_start, min(ended, (log_end + 1) * DAY) - aggregate.stop)
            counts = log.by_metric[log.plan.values[aggregate.value][0]]
            if gap := find_gap(counts, (log_start, log_end), (start, stop), ended):
                gaps[term] = gap
    span = (min(reach), max(reach))
    digests = [log.digests.loc[span[0] : span[1]].to_dict() for log in logs]
    events = sum(int(counts.loc[span[0] : span[1]].sum()) for log in logs for counts in log.by_metric.values())
    origin = first // DAY * DAY if started is None else started
    age = round((latest - origin) / DAY)
    everything = repr([int(row.digest), int(row.row_count), ended, min(last_start, last), gaps, digests, origin, age])
    return Need(
        int(row.row_count),
        (ended, last_start),
        span,
        events,
        gaps,
        origin,
        age,
        window,
        hashlib.sha256(everything.encode()).hexdigest()[:16],
    )


def find_gap(counts: pd.Series, covered: tuple[int, int], needed: tuple[int, int], ended: int) -> Gap | None:
    """The `needed` days that a log lacks. `counts` has its events by day, and `covered` its first and last day."""
    (log_start, log_end), (start, stop) = covered, needed
    is_open, is_dense = ended > time.time() * 1e6, counts.median() >= _MANY
    days = np.arange(start, (min(stop, max(log_end, start)) if is_open else stop) + 1)
    lacking = days[~np.isin(days, counts.index) if is_dense else (days < log_start) | (days > log_end)]
    are_many = len(lacking) > (len(days) / 2 if is_dense else len(days) - 1)
    return (lacking.tolist(), are_many) if len(lacking) else None


def mark_needs(reading: Reading, needs: Mapping[str, Need], plan: MomentPlan) -> None:
    for experiment, need in needs.items():
        if need.ends[0] == NEVER:
            reading.note("no_end", 1, experiment=experiment)
    mark_gaps(reading, {name: need.gaps for name, need in needs.items()}, plan.terms, plan.adjusters)


def mark_gaps(
    reading: Reading, gaps: Mapping[str, Mapping[str, Gap]], terms: Collection[str], adjusters: Sequence[str] = ()
) -> None:
    """Give a fault to the moments of `terms` that are zeros for want of events, and note smaller gaps.

    `gaps` are by experiment and term.
    """
    moments = (
        pd.concat(reading.rows["arm_moments"], ignore_index=True)
        .reindex(columns=[*dict.fromkeys([*reading.rows["arm_moments"][0], "mean", "covariance", "fault", "detail"])])
        .astype({"fault": object, "detail": object})
    )
    diagonal = moments[(moments["metric"] == moments["other_metric"]) & moments["metric"].isin({*terms} - {*adjusters})]
    keys = [diagonal["experiment"], diagonal["metric"]]
    is_zero = ((diagonal["mean"] == 0) & (diagonal["covariance"] == 0)).groupby(keys).all()
    faults = {key: ("missing_metric", f"none of its units has an event for {key[1]}") for key in is_zero.index[is_zero]}
    for experiment, by_term in gaps.items():
        for term, (days, are_many) in by_term.items():
            if term in adjusters:
                reading.note("history_not_covered", len(days), 0, experiment, term)
            elif are_many:
                when = f"{count(len(days), 'day')} of it, from {_date(days[0])} to {_date(days[-1])}"
                faults[experiment, term] = ("log_incomplete", f"the log has no events for {term} on {when}")
            else:
                reading.note("days_not_covered", len(days), 0, experiment, term)
    for key, rows in diagonal.groupby(keys).groups.items() if faults else ():
        if key in faults:
            moments.loc[rows, "fault"], moments.loc[rows, "detail"] = faults[key]
    reading.rows["arm_moments"] = [moments]


def note_fates(fates: pd.DataFrame, reading: Reading) -> None:
    """Note the units that were left out, from the `units` of each `experiment` and `fate` in exposures.sql."""
    totals = fates.groupby("experiment")["units"].transform("sum")
    for row, total in zip(fates.itertuples(), totals, strict=True):
        if row.fate != "kept":
            reading.note(row.fate, row.units, total, row.experiment)


def time_notes(assignments: pd.DataFrame, logs: Sequence[LogDays]) -> pd.DataFrame:
    """Rows for `read_notes`, where the tables tell the time in different ways."""
    events, dated = pd.concat([log.whole for log in logs]), files_with_dates(assignments)
    dated_logs = set().union(*(log.dated_files for log in logs))
    timed = pd.concat([assignments, events]).query("timed > 0").dropna(subset="has_zone")
    cases = {
        "daily_events": events[events["file"].isin(dated_logs)],
        "daily_exposures": assignments[assignments["file"].isin(dated) & (not dated_logs)],
        "mixed_time_zones": timed[~timed["has_zone"].astype(bool) & timed["has_zone"].any()],
    }
    rows = [
        (reason, *item, 0)
        for reason, spans in cases.items()
        for item in spans.groupby("file")["row_count"].sum().items()
    ]
    return pd.DataFrame(rows, columns=["reason", "file", "affected", "total"])


def _date(day: int) -> date:
    return date(1970, 1, 1) + timedelta(days=int(day))
