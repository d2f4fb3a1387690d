"""Assignments and events in one database are joined there. Only counts by day, and arm moments, come back."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from uuid import uuid4

import pandas as pd

from cmma.config import Source
from cmma.sources.cache import SourceStore
from cmma.sources.design.outside import in_test
from cmma.sources.design.strata import Design
from cmma.sources.events.calendar import LogDays, Schedule, mark_needs, needs_of, note_fates, source_notes
from cmma.sources.events.cleaning.clusters import notice_clusters, unused_columns
from cmma.sources.events.cleaning.currencies import find_currencies, require_one_currency
from cmma.sources.events.cleaning.duplicates import (
    count_in_database,
    event_id_column,
    ids_conflict,
    other_columns,
    too_many_copies,
)
from cmma.sources.events.cleaning.identities import identity_rows, settle_aliases
from cmma.sources.events.join import DAY, Log, day_text, ends_query, join_events
from cmma.sources.events.rows import LogPlan, assignment_rows, event_rows, named
from cmma.sources.events.spans import add_assignment_spans, add_event_days, add_tally, tallies, unmatched
from cmma.sources.events.units import ids_differ
from cmma.sources.reading import Reading
from cmma.sources.roles import find_columns, find_roles
from cmma.sources.selection import condition, where_columns
from cmma.sources.units.arms import Units, arm_spellings, file_arms, measure_units
from cmma.sources.units.moments import MomentPlan
from cmma.store.queries import append, query
from cmma.tables.files import SourceFile
from cmma.tables.remote import Remote, RemoteCells

# A day for the database's own time zone, and one by which `Need.days` reaches further.
_MARGIN_DAYS = 2
# Times before this day, in 1990, come from clocks that were reset. They are read so that they can be counted.
_RESET_DAY = 7305
_LAST_DAY = 2_000_000  # in the year 7445, which every database can write


def join_in_database(
    remote: Remote,
    store: SourceStore,
    plan: MomentPlan,
    logs: Sequence[tuple[LogPlan, SourceStore]],
    identities: Sequence[Source],
) -> None:
    aliases = _read_aliases(remote, store, identities) if identities else None
    assignments, design, schedule = _read_assignments(remote, store, aliases)
    read = [_RemoteLog(remote.open(log.source), remote, log, schedule, aliases) for log, _ in logs]
    joined = [log.read(f"log{i}", own, assignments) for i, (log, (_, own)) in enumerate(zip(read, logs, strict=True))]
    days = [log_days for log_days, _ in joined]
    append(store.db, "read_notes", source_notes(schedule, days))
    needs = needs_of(schedule, days)
    exposures = query(
        "events/exposures",
        assignments=f"select * from ({assignments}) as assignments where {in_test(schedule.outside)}",
        ends=ends_query({name: need.bounds for name, need in needs.items()}),
        clustered=bool(design.clusters),
    )
    kept = f"select * from ({exposures}) as exposures where fate = 'kept'"
    windows = f"select * from {remote.stage(kept).relation}"
    units = join_events(windows, [log for _, log in joined], ["experiment", "arm", *design.columns])
    rows, arms = f"select * from {remote.stage(units).relation}", arm_spellings(file_arms(store.db, store.id))
    reading = measure_units(remote, Units(rows, plan, design, arms, keys=windows))
    fates = f"select experiment, fate, count(*) as units from ({exposures}) as exposures group by experiment, fate"
    note_fates(remote.run(fates), reading)
    mark_needs(reading, needs, plan)
    store.add(reading)
    store.close()


def selection(cells: RemoteCells, source: Source) -> str:
    columns = where_columns(cells.table, source.where)
    return condition({name: f"lower({cells.name(column)})" for name, column in columns.items()}, source.where)


def count_unselected(remote: Remote, cells: RemoteCells, source: Source, selected: int, reading: Reading) -> None:
    if source.where:
        everything = remote.run(f"select count(*) as row_count from {cells.relation}")["row_count"].sum()
        reading.note("row_not_selected", everything - selected, everything)


def add_facts(rows: pd.DataFrame, names: list[str], reading: Reading) -> None:
    for index, name in enumerate(names):
        values = rows[["experiment", f"fact{index}"]].drop_duplicates().set_axis(["experiment", "value"], axis=1)
        reading.add(
            "experiment_facts", values.assign(fact=name, number=pd.to_numeric(values["value"], errors="coerce"))
        )


def _read_aliases(remote: Remote, store: SourceStore, sources: Sequence[Source]) -> str:
    rows = [identity_rows(cells := remote.open(source), source, selection(cells, source)) for source in sources]
    aliases, notes = settle_aliases(rows, ", ".join(source.location for source in sources), remote.run)
    append(store.db, "read_notes", notes)
    return aliases


def _read_assignments(remote: Remote, store: SourceStore, aliases: str | None) -> tuple[str, Design, Schedule]:
    source, cells = store.source, remote.open(store.source)
    facts, reading = find_columns(cells.table, source, store.config.descriptors), Reading.of(cells.table)
    roles, keep, more = find_roles(cells.table, source), selection(cells, source), named(cells, "fact", facts.values())
    cluster = {"cluster_id": cells.key(roles["cluster"])} if "cluster" in roles else {}
    rows = assignment_rows(cells, roles, more | cluster, keep, aliases=aliases)
    census = remote.run(query("events/assignment_spans", assignments=rows, keys=list(more), digest=0))
    add_facts(add_assignment_spans(census, cells, source, reading, remote.run, has_zone=None), list(facts), reading)
    count_unselected(remote, cells, source, census["row_count"].sum(), reading)
    _keep(store, reading)
    schedule = Schedule(store)
    if others := unused_columns(cells, source, store.config):
        described = assignment_rows(cells, roles, named(cells, "other", others.values()), keep, aliases=aliases)
        notice_clusters(described, others, schedule.bounds(), schedule.outside, cells, source, remote.run)
    return rows, Design.of(source, roles, dated=True), schedule


@dataclass(frozen=True)
class _RemoteLog:
    cells: RemoteCells
    remote: Remote
    plan: LogPlan
    schedule: Schedule
    aliases: str | None

    def read(self, name: str, store: SourceStore, assignments: str) -> tuple[LogDays, Log]:
        cells, plan, run = self.cells, self.plan, self.remote.run
        reading = Reading.of(cells.table)
        rows, has_ids = self._without_copies(reading)
        units = f"select distinct unit from ({assignments}) as assignments"
        census = run(plan.census(rows, units, plan.empties))
        for value, (metric, _) in plan.values.items():
            if not census[f"matched_{value}"].any():
                raise unmatched(plan, metric, cells, run, " on the experiments' days")
        if census["unknown"].sum() == census["row_count"].sum():
            examples = (run(f"select min(unit) as unit from ({sql}) as ids")["unit"][0] for sql in (rows, assignments))
            raise ids_differ(plan.source.location, *examples)
        add_event_days(census, cells, plan, reading, run, has_zone=None)
        for _, metric, column, code in find_currencies(cells, plan, self._keep, "0", run):
            add_tally(reading, "currency", 1, metric, f"{code}\t{column}")
        _keep(store, reading)
        days = LogDays(plan, store.rows("file_spans"), self.schedule)
        require_one_currency(plan, tallies(days.tallies, "currency"))
        if days.dated_files:
            rows = f"select unit, moment + {DAY - 1} as moment, {', '.join(plan.values)} from ({rows}) as dated"
        elif not (plan.source.duplicates or has_ids):
            self._refuse_identical(days)
        store.close()
        return days, days.as_log(name, rows)

    def _rows(self, more: Mapping[str, str]) -> str:
        return event_rows(self.cells, self.plan, more, self._keep, aliases=self.aliases)

    @property
    def _others(self) -> dict[str, str]:
        return named(self.cells, "other", other_columns(self.cells.table, self.plan))

    @property
    def _keep(self) -> str:
        """SQL for the selected rows of the days that some experiment needs, in a form that prunes partitions."""
        time = find_roles(self.cells.table, self.plan.source)["time"]
        factor, dialect = self.cells.micros_factor(time), self.remote.database.dialect

        def bound(day: int) -> str:
            if factor:
                return str(round(day * DAY / factor))
            # Text is compared with a date or a timestamp, whichever the column is, except in Trino.
            return f"date '{day_text(day)}'" if dialect in ("trino", "athena") else f"'{day_text(day)}'"

        tests = [f"{time.sql} is null", f"{time.sql} < {bound(_RESET_DAY)}"]
        if (self.cells.kind(time), dialect) == ("text", "sqlite"):
            tests.append(f"{self.cells.moment(time)} is null")
        for first, last in _needed_days(self.schedule, self.plan):
            until = f" and {time.sql} < {bound(last + 1)}" if last < _LAST_DAY else ""
            tests.append(f"({time.sql} >= {bound(first)}{until})")
        return f"{selection(self.cells, self.plan.source)} and ({' or '.join(tests)})"

    def _without_copies(self, reading: Reading) -> tuple[str, bool]:
        """A query for the events, each of them once, and whether they have ids."""
        cells, plan, run = self.cells, self.plan, self.remote.run
        event_id, drops = event_id_column(cells, plan.source, run), plan.source.duplicates == "drop"
        if not (event_id or drops):
            return self._rows({}), False
        others = self._others if drops else {}
        rows = self._rows(others | {"event_id": cells.key(event_id) if event_id else "cast(null as varchar)"})
        if event_id:
            differs = " or ".join(f"min({v}) <> max({v}) or count({v}) not in (0, count(*))" for v in plan.values)
            copies = run(
                f"""select sum(copies) as copies, sum(differs) as conflicts,
                    min(case when differs = 1 then moment end) as moment
                from (
                    select count(*) - 1 as copies, case when {differs} then 1 else 0 end as differs,
                        min(moment) as moment
                    from ({rows}) as events where event_id is not null and unit is not null group by unit, event_id
                ) as ids"""
            ).fillna(0)
            if conflicts := int(copies["conflicts"][0]):
                raise ids_conflict(plan.source.location, conflicts, copies["moment"][0])
            reading.note("event_repeated", copies["copies"][0])
            if not (copies["copies"][0] or drops):
                return rows, True
        alike = ["moment", *plan.values, *others] if drops else []
        return query("events/first_copies", events=rows, keys=alike), bool(event_id)

    def _refuse_identical(self, days: LogDays) -> None:
        """Stop if more rows are identical than chance explains. The other columns are read only if that may be so."""
        plan, run = self.plan, self.remote.run
        copies, day = count_in_database(self._rows({}), plan, days.finest_step, [], run)
        if day is not None and (others := self._others):
            copies, day = count_in_database(self._rows(others), plan, days.finest_step, list(others), run)
        if day is not None:
            raise too_many_copies(plan.source.location, copies, day)


def _needed_days(schedule: Schedule, plan: LogPlan) -> list[tuple[int, int]]:
    """The first and last day of each stretch in which an event of this log may count."""
    before = min(aggregate.start for aggregate in plan.aggregates.values())
    stretches: list[tuple[int, int]] = []
    for first, ended in sorted((max(b.begun, b.earliest), b.ended) for b in schedule.bounds().values()):
        first, last = (first + before) // DAY - _MARGIN_DAYS, ended // DAY + _MARGIN_DAYS
        if stretches and first <= stretches[-1][1] + 1:
            first, last = stretches[-1][0], max(last, stretches.pop()[1])
        stretches.append((first, last))
    return stretches


def _keep(store: SourceStore, reading: Reading) -> None:
    store.add(reading, SourceFile(store.source.location, Path(), uuid4().hex))
    store.flush()
