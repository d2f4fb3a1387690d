"""Assignments and events in one database are joined there. Only counts by day, and arm moments, come back."""

from collections.abc import Sequence
from pathlib import Path
from uuid import uuid4

from cmma.sources.cache import SourceStore
from cmma.sources.events.calendar import LogDays, mark_needs, needs_of, note_fates, time_notes
from cmma.sources.events.join import DAY, Log, ends_query, experiment_ends, join_events
from cmma.sources.events.rows import LogPlan, assignment_rows, event_rows
from cmma.sources.events.spans import add_assignment_spans, add_event_days, unmatched
from cmma.sources.events.units import ids_differ
from cmma.sources.reading import Reading
from cmma.sources.roles import find_columns, find_roles
from cmma.sources.units.arm_faults import arm_spellings, finish_arms
from cmma.sources.units.files import file_arms
from cmma.sources.units.moments import MomentPlan
from cmma.sources.units.pushdown import add_facts, count_unselected, remote_moments, selection
from cmma.store.queries import append, query
from cmma.tables.files import SourceFile
from cmma.tables.remote import Remote


def join_in_database(
    remote: Remote, store: SourceStore, plan: MomentPlan, logs: Sequence[tuple[LogPlan, SourceStore]]
) -> None:
    assignments = _read_assignments(remote, store)
    spans = store.rows("file_spans")
    read = [_read_log(remote, f"log{index}", *log, assignments) for index, log in enumerate(logs)]
    days = [log_days for log_days, _ in read]
    needs = needs_of(spans, store.source, {}, experiment_ends(store.db), days)
    ends = ends_query({name: need.ends for name, need in needs.items()})
    exposures = query("events/exposures", assignments=assignments, ends=ends)
    kept = f"select * from ({exposures}) as exposures where fate = 'kept'"
    units = join_events("select * from cmma_windows", [log for _, log in read], ["experiment", "arm"])
    # The moments read the unit rows more than once, and most databases compute a named step only once.
    steps = f"with cmma_windows as ({kept}), cmma_units as ({units})\n"
    moments = remote_moments(remote, plan, "select * from cmma_units", None, steps)
    reading = finish_arms(plan, moments, arm_spellings(file_arms(store.db, store.id)), None, {})
    fates = f"select experiment, fate, count(*) as units from ({exposures}) as exposures group by experiment, fate"
    note_fates(remote.run(fates), reading)
    mark_needs(reading, needs, plan)
    store.add(reading)
    store.close()
    append(store.db, "read_notes", time_notes(spans, days))


def _read_assignments(remote: Remote, store: SourceStore) -> str:
    source, cells = store.source, remote.open(store.source)
    facts, reading = find_columns(cells.table, source, store.config.descriptors), Reading.of(cells.table)
    rows = assignment_rows(cells, find_roles(cells.table, source), list(facts.values()), selection(cells, source))
    names = [f"fact{index}" for index in range(len(facts))]
    census = remote.run(query("events/assignment_spans", assignments=rows, keys=names, digest=0))
    add_facts(add_assignment_spans(census, source.location, reading, has_zone=None), list(facts), reading)
    count_unselected(remote, cells, source, census["row_count"].sum(), reading)
    _keep(store, reading)
    return rows


def _read_log(remote: Remote, name: str, plan: LogPlan, store: SourceStore, assignments: str) -> tuple[LogDays, Log]:
    cells = remote.open(plan.source)
    rows, reading = event_rows(cells, plan, selection(cells, plan.source)), Reading.of(cells.table)
    units = f"select distinct unit from ({assignments}) as assignments"
    census = remote.run(plan.census(rows, units, plan.empties))
    for value, (metric, _) in plan.values.items():
        if not census[f"matched_{value}"].any():
            raise unmatched(plan, metric, cells, remote.run)
    if census["unknown"].sum() == census["row_count"].sum():
        examples = (
            remote.run(f"select min(unit) as unit from ({sql}) as ids")["unit"][0] for sql in (rows, assignments)
        )
        raise ids_differ(plan.source.location, *examples)
    add_event_days(census, plan.source.location, plan, reading, has_zone=None)
    _keep(store, reading)
    store.close()
    days = LogDays(plan, store.rows("file_spans"))
    if days.dated_files:
        rows = f"select unit, moment + {DAY - 1} as moment, {', '.join(plan.values)} from ({rows}) as dated"
    return days, Log(name, rows, list(plan.aggregates.values()))


def _keep(store: SourceStore, reading: Reading) -> None:
    store.add(reading, SourceFile(store.source.location, Path(), uuid4().hex))
    store.flush()
