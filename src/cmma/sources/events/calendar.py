"""Which days of which log each experiment needs, and whether the log has them."""

import hashlib
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from cmma.common.errors import InputError
from cmma.common.text import count
from cmma.config import Source
from cmma.sources.cache import SourceStore
from cmma.sources.design.outside import named_controls, outside_arms
from cmma.sources.events.cleaning.clocks import rest_of_tick, ticks_in_use
from cmma.sources.events.cleaning.identities import Matches, check_matches
from cmma.sources.events.cleaning.strays import is_past, require_few, stray_notes, usual_days, without_stray_exposures
from cmma.sources.events.join import (
    DAY,
    NEVER,
    Bounds,
    Log,
    day_text,
    experiment_beginnings,
    experiment_ends,
    experiment_starts,
)
from cmma.sources.events.rows import LogPlan
from cmma.sources.events.spans import tallies
from cmma.sources.reading import Reading
from cmma.sources.units.moments import MomentPlan

# With this many rows on a typical day, a day with none is a gap, and a file with none after midnight has dates.
_MANY = 20
# Spans are by each file's own clock, which is less than this from UTC.
_ANY_ZONE = DAY

# The days that a log lacks, and whether those are too many to go on.
Gap = tuple[list[int], bool]


class Schedule:
    """When each experiment ran, by the experiments' facts and the assignments' rows of `file_spans`.

    Attributes:
        outside: The experiments and arms that mean "not in the test".
        spans, strays: The rows of the other arms, at usual and at stray times.
        totals: By experiment, the sums and extremes of `spans`.
    """

    def __init__(self, store: SourceStore) -> None:
        db, zone, spans = store.db, store.source.timezone, store.rows("file_spans")
        if spans.empty:
            raise InputError(f"{store.source.location}: there are no assignments with a time.")
        self.source, self.ends = store.source, experiment_ends(db, zone)
        self.first_days, self.starts = experiment_starts(db, zone), experiment_beginnings(db, zone)
        arms = list(zip(spans["experiment"], spans["metric"].str.lower(), strict=True))
        self.outside = outside_arms(set(arms), store.source, named_controls(db))
        is_in = pd.Series([arm not in self.outside for arm in arms], spans.index)
        spans = spans[is_in | ~is_in.groupby(spans["experiment"]).transform("any")]
        self.spans, self.strays = without_stray_exposures(spans, store.source, self.starts, self.ends)
        how = {"first_moment": "min", "last_moment": "max", "row_count": "sum", "timed": "sum", "digest": "sum"}
        self.totals = self.spans.astype({"digest": "int64"}).groupby("experiment").agg(how)

    def bounds(self) -> dict[str, Bounds]:
        """Each experiment's, with any window complete."""
        bounds = {}
        for row in self.totals.itertuples():
            name, first, last = row.Index, int(row.first_moment), int(row.last_moment)
            begun = self.starts.get(name, -NEVER)
            if name in self.starts and not row.timed:  # an exposure with only a date counts on the day of the start
                begun = min(begun, self.first_days.get(name, begun))
            origin, ended = self.first_days.get(name, first // DAY * DAY), self.ends.get(name, NEVER)
            bounds[name] = Bounds(origin, begun, ended, NEVER, first - _ANY_ZONE, last + _ANY_ZONE)
        return bounds

    @property
    def days(self) -> tuple[int, int]:
        """The first and last day on which some experiment is known to have run."""
        rows = self.totals.itertuples()
        last = (end if is_past(end := self.ends.get(row.Index, NEVER)) else row.last_moment for row in rows)
        return int(self.totals["first_moment"].min() // DAY), int(max(last) // DAY)


class LogDays:
    """One log's rows of `file_spans`, apart from its `strays`. `ticks` are those of the clocks that wrote it."""

    def __init__(self, plan: LogPlan, spans: pd.DataFrame, schedule: Schedule) -> None:
        self.plan, self.tallies = plan, spans[spans["first_moment"].isna()]
        spans = spans.dropna(subset="first_moment").astype({"first_moment": "int64", "row_count": "int64"})
        spans = spans.assign(day=spans["first_moment"] // DAY).sort_values(["day", "digest"])
        self.events = spans.groupby("metric")["row_count"].sum()
        is_whole = spans["metric"].isna()
        by_day = spans[is_whole].groupby("day")["row_count"].sum()
        is_usual = spans["day"].isin(usual_days(by_day, schedule.days) if len(by_day) else [])
        for name, rows in spans[~is_usual].groupby("metric"):
            require_few(rows, self.events[name], f"events for {name}", plan.source)
        self.whole, self.strays = spans[is_whole & is_usual], spans[is_whole & ~is_usual]
        self.by_metric = {
            name: rows.groupby("day")["row_count"].sum() for name, rows in spans[is_usual].groupby("metric")
        }
        self.dated_files = files_with_dates(self.whole)
        marked = self.whole["digest"].astype("int64") + self.whole["file"].isin(self.dated_files)
        self.digests = marked.groupby(self.whole["day"]).sum()
        self.ticks = self._ticks()

    def _ticks(self) -> list[int]:
        timed, strays, on_tick = (
            rows[~rows["file"].isin(self.dated_files)]
            for rows in (self.whole, self.strays, tallies(self.tallies, "tick"))
        )
        rows = int(timed["row_count"].sum() + strays["row_count"].sum())
        counts = {int(tick): int(rows) for tick, rows in on_tick.groupby("label")["row_count"].sum().items()}
        ticks = ticks_in_use({1: rows, DAY: rows - int(timed["timed"].sum() + strays["timed"].sum()), **counts})
        # Strays often lie at midnight, and say nothing of the other times.
        at_midnight = timed["row_count"].sum() - timed["timed"].sum()
        return [tick for tick in ticks if tick < DAY or at_midnight > strays["row_count"].sum()]

    @property
    def _is_uniform(self) -> bool:
        on_tick = tallies(self.tallies, "tick").groupby("label")["row_count"].sum()
        is_single = len(self.ticks) == 1 and not self.dated_files and self.strays.empty
        return is_single and on_tick.get(str(self.ticks[0])) == self.whole["row_count"].sum()

    @property
    def finest_step(self) -> int:
        """The least time between two events that every clock of the log can show, other than one of dates."""
        return max((tick for tick in self.ticks if tick < DAY), default=1)

    def as_log(self, name: str, rows: str, moment: str = "moment") -> Log:
        """The query `rows` without strays. `moment` is SQL that turns its times into those of the join."""
        first, last = self.digests.index[0] * DAY, (self.digests.index[-1] + 1) * DAY
        usual = f"where moment >= {first} and moment < {last}" if len(self.strays) else ""
        values = ", ".join(self.plan.values)
        rest = rest_of_tick(self.ticks, is_uniform=self._is_uniform)
        rows = f"select unit, {moment} as moment, {rest} as rest, {values} from ({rows}) as logged {usual}"
        rows = f"select unit, moment, moment + rest as latest, {values} from ({rows}) as timed"
        return Log(name, rows, list(self.plan.aggregates.values()), latest="latest")

    def require_no_copies(self) -> None:
        rows = self.whole[self.whole["row_count"] >= _MANY]
        if len(twins := rows[rows.duplicated(["day", "row_count", "digest"], keep=False)]):
            raise InputError(
                f"{twins['file'].iloc[0]} and {twins['file'].iloc[1]} have the very same events on "
                f"{day_text(twins['day'].iloc[0])}, which would count twice. Remove the overlap, or name one in "
                "`exclude`."
            )

    def files(self, first: int, last: int) -> set[str]:
        return set(self.whole["file"][self.whole["day"].between(first, last)])


@dataclass(frozen=True)
class Need:
    """What one experiment needs.

    Attributes:
        days: The first and last day on which an event may count.
        gaps: By term, where its log has one.
        age: The days from its origin to its latest data.
        window: The time for which a unit must be followed to count.
        digest: Changes with anything that can change its moments.
    """

    rows: int
    bounds: Bounds
    days: tuple[int, int]
    gaps: Mapping[str, Gap]
    age: int
    window: int
    digest: str


def files_with_dates(spans: pd.DataFrame) -> set[str]:
    """The files whose times are dates."""
    files = spans.groupby("file")[["timed", "row_count"]].sum()
    return set(files.index[(files["timed"] == 0) & ((files["row_count"] >= _MANY) | (files["timed"].sum() == 0))])


def needs_of(schedule: Schedule, logs: Sequence[LogDays]) -> dict[str, Need]:
    bounds = schedule.bounds()
    return {row.Index: _need(row, bounds[row.Index], schedule.source, logs) for row in schedule.totals.itertuples()}


def _need(row: pd.Series, bounds: Bounds, source: Source, logs: Sequence[LogDays]) -> Need:
    ended = bounds.ended
    first, last = max(int(row.first_moment), bounds.begun), min(int(row.last_moment), ended - 1)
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
    digests = [(log.digests.loc[span[0] : span[1]].to_dict(), log.ticks) for log in logs]
    age = round((latest - bounds.origin) / DAY)
    everything = repr([int(row.digest), int(row.row_count), bounds, min(last_start, last), gaps, digests, age])
    digest = hashlib.sha256(everything.encode()).hexdigest()[:16]
    return Need(int(row.row_count), bounds._replace(last_start=last_start), span, gaps, age, window, digest)


def find_gap(counts: pd.Series, covered: tuple[int, int], needed: tuple[int, int], ended: int) -> Gap | None:
    """The `needed` days that a log lacks. `counts` has its events by day, and `covered` its first and last day."""
    (log_start, log_end), (start, stop) = covered, needed
    is_open, is_dense = not is_past(ended), counts.median() >= _MANY
    days = np.arange(start, (min(stop, max(log_end, start)) if is_open else stop) + 1)
    lacking = days[~np.isin(days, counts.index) if is_dense else (days < log_start) | (days > log_end)]
    are_many = len(lacking) > (len(days) / 2 if is_dense else len(days) - 1)
    return (lacking.tolist(), are_many) if len(lacking) else None


def mark_needs(reading: Reading, needs: Mapping[str, Need], plan: MomentPlan) -> None:
    for experiment, need in needs.items():
        if need.bounds.ended == NEVER:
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
                when = f"{count(len(days), 'day')} of it, from {day_text(days[0])} to {day_text(days[-1])}"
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


def source_notes(schedule: Schedule, logs: Sequence[LogDays]) -> pd.DataFrame:
    """Rows for `read_notes`, on the tables as a whole. Stops if a metric's events match too few units."""
    matches: dict[str, Matches] = {}
    for log in logs:
        unknown = tallies(log.tallies, "unknown").groupby("metric")["row_count"].sum()
        matches |= {name: Matches(log.plan.source, n, n - unknown.get(name, 0)) for name, n in log.events.items()}
    strays = (stray_notes(rows) for rows in (schedule.strays, *(log.strays for log in logs)) if len(rows))
    return pd.concat([_time_notes(schedule.spans, logs), check_matches(matches), *strays], ignore_index=True)


def _time_notes(assignments: pd.DataFrame, logs: Sequence[LogDays]) -> pd.DataFrame:
    """Where the tables tell the time in different ways."""
    events, dated = pd.concat([log.whole for log in logs]), files_with_dates(assignments)
    dated_logs = set().union(*(log.dated_files for log in logs))
    timed = pd.concat([assignments, events]).query("timed > 0").dropna(subset="has_zone")
    mixed = {file for log in logs for file in tallies(log.tallies, "mixed zones")["file"]}
    cases = {
        "daily_events": events[events["file"].isin(dated_logs)],
        "daily_exposures": assignments[assignments["file"].isin(dated) & (not dated_logs)],
        "mixed_time_zones": timed[
            ~timed["has_zone"].astype(bool) & (timed["has_zone"].any() | timed["file"].isin(mixed))
        ],
    }
    rows = [
        (reason, *item, 0)
        for reason, spans in cases.items()
        for item in spans.groupby("file")["row_count"].sum().items()
    ]
    return pd.DataFrame(rows, columns=["reason", "file", "affected", "total"])
