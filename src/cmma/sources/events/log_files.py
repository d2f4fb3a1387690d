"""The files of one events source: which have changed, which days each holds, and staging those that are needed."""

import hashlib
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import pandas as pd

from cmma.common.errors import InputError
from cmma.common.text import name_key
from cmma.sources.cache import SourceStore
from cmma.sources.context import read_table
from cmma.sources.events import searches
from cmma.sources.events.assignment_files import AssignmentFiles
from cmma.sources.events.calendar import LogDays, Schedule
from cmma.sources.events.cleaning.currencies import find_currencies, require_one_currency
from cmma.sources.events.cleaning.duplicates import event_id_column, is_copied_whole, other_columns, without_copies
from cmma.sources.events.cleaning.overlaps import DailyCopies
from cmma.sources.events.join import DAY, Log
from cmma.sources.events.rows import LogPlan, event_rows
from cmma.sources.events.spans import add_event_days, add_tally, add_unknown, tallies, unmatched
from cmma.sources.events.staging import (
    FINGERPRINT,
    FileCells,
    by_layout,
    in_chunks,
    in_utc,
    one_scan,
    open_cells,
    stage,
)
from cmma.sources.events.units import ids_differ
from cmma.sources.reading import Reading
from cmma.sources.roles import find_roles
from cmma.store.queries import Resources, column, literal, literals, records, scalar
from cmma.tables.files import SourceFile
from cmma.tables.table import Table

# A file that writes most ids in another way has more events of unknown units than this share.
_MANY_UNKNOWN = 0.25


@dataclass
class LogFiles:
    """Call `survey`, and then `stage` for the files that experiments need.

    An event's first copy may be in any file, so a log whose copies are dropped `is_read_whole` or not at all.
    """

    plan: LogPlan
    store: SourceStore
    files: Sequence[SourceFile]
    resources: Resources
    assignments: AssignmentFiles
    opened: dict[int, FileCells] = field(default_factory=dict)
    staged: list[str] = field(default_factory=list)
    staged_places: set[int] = field(default_factory=set)
    is_read_whole: bool = False
    drops_identical: bool = False

    @property
    def files_read(self) -> int:
        return len(self.opened)

    def survey(self, schedule: Schedule, *, units_changed: bool) -> LogDays:
        store, self.drops_identical = self.store, self.plan.source.duplicates == "drop"
        reusable = store.reusable(self.files)
        readings = {place: self._open(place) for place, file in enumerate(self.files) if file.label not in reusable}
        before = store.db.execute("from previous.file_spans where source = ?", [store.id]).df()
        marks = tallies(before, "read whole")
        has_ids = any(cells.event_id for cells in self.opened.values())
        if len(marks) and not (readings or units_changed or set(marks["file"]) - reusable):
            self.is_read_whole, self.drops_identical = True, bool((marks["label"] == "identical").any())
        elif len(marks) or has_ids or self.drops_identical:
            readings |= {place: self._open(place) for place in range(len(self.files)) if place not in readings}
            self.is_read_whole = self.drops_identical or any(cells.event_id for cells in self.opened.values())
        days = self._take_census(readings, schedule, units_changed=units_changed)
        copies = DailyCopies(store, days, self.files, before, self._staged_rows, self.drops_identical)
        if is_copied_whole(copies.tallies.values()) and not self.drops_identical:
            store.clear()
            self.is_read_whole = self.drops_identical = True
            self.staged, self.staged_places = [], set()
            days = self._take_census({place: self._open(place) for place in range(len(self.files))}, schedule)
            copies = DailyCopies(store, days, self.files, before, self._staged_rows, self.drops_identical)
        days.require_no_copies()
        copies.check()
        require_one_currency(self.plan, tallies(days.tallies, "currency"))
        self._require_known_units(days)
        return days

    def stage(self, name: str, days: LogDays, needed: Collection[str]) -> Log:
        # The join needs the columns, even if no file has the experiments' days.
        rows = self._staged_rows(needed or [self.files[self._first_with_rows()].label])
        # An event that has only a date is taken to be at its very end, so that the day of exposure counts.
        dated = [place for place, cells in self.opened.items() if cells.table.label in days.dated_files]
        local = [place for place, cells in self.opened.items() if cells.zone]
        if dated:
            rows = f"(select * replace (if(place in {dated}, moment + {DAY - 1}, moment) as moment) from {rows})"
        in_zone = f"if(place in {local}, {in_utc('moment', self.plan.source.timezone)}, moment)"
        return days.as_log(name, f"from {rows}", in_zone if local else "moment")

    def _take_census(self, readings: dict[int, Reading], schedule: Schedule, *, units_changed: bool = False) -> LogDays:
        """Count the events of the files that have `readings`, and carry the others over."""
        store, fresh = self.store, {place: self.opened[place] for place in readings if place in self.opened}
        carried = [place for place in range(len(self.files)) if place not in readings]
        store.carry_files([self.files[place].label for place in carried])
        for place, copies in self._stage(fresh).items():
            readings[place].note("event_repeated", copies)
        for census in map(self._census, self.staged):
            for place, rows in census.groupby("place"):
                cells = self.opened[place]
                add_event_days(rows, cells, self.plan, readings[place], self._run, has_zone=cells.knows_zone)
            totals = census.groupby("place")[["unknown", "row_count"]].sum()
            if odd := list(totals.index[totals["unknown"] > _MANY_UNKNOWN * totals["row_count"]]):
                self.assignments.units.require_ids_alike(store.db, [self.opened[place] for place in odd])
        self._add_tallies(fresh, readings)
        for place, reading in readings.items():
            store.add(reading, self.files[place])
        if units_changed and carried:
            self._count_unknown(carried)
        store.flush()
        days = LogDays(self.plan, store.rows("file_spans"), schedule)
        for name, _ in self.plan.values.values():
            if name not in days.by_metric:
                self._open(0)
                raise unmatched(self.plan, name, self.opened.get(0), self._run)
        return days

    def _add_tallies(self, files: Mapping[int, FileCells], readings: Mapping[int, Reading]) -> None:
        for place, cells in files.items():
            add_tally(readings[place], "mixed zones", cells.is_mixed)
            add_tally(readings[place], "read whole", self.is_read_whole, label="identical" * self.drops_identical)
        for chunk in (chunk for alike in by_layout(files) for chunk in in_chunks(alike)):
            cells, keep, place_sql = one_scan(chunk)
            for place, metric, name, code in find_currencies(cells, self.plan, keep, place_sql, self._run):
                add_tally(readings[place], "currency", 1, metric, f"{code}\t{name}")

    def _count_unknown(self, places: Sequence[int]) -> None:
        """Count the events of unknown units anew, in files that are carried over while the assignments have changed."""
        db, store = self.store.db, self.store
        theirs = f"source = {literal(store.id)} and file in {literals(self.files[place].label for place in places)}"
        db.execute(f"delete from read_notes where {theirs} and reason = 'event_of_unknown_unit'")
        db.execute(f"delete from file_spans where {theirs} and digest = 'unknown:'")
        for chunk in in_chunks(self._opened_at(places)):
            for place, rows in self._census(self._as_numbers(f"({self._select(chunk)})")).groupby("place"):
                add_unknown(records(rows), self.plan, reading := Reading(store.offers[self.files[place].label]))
                store.add(reading, self.files[place])

    def _require_known_units(self, days: LogDays) -> None:
        db, store = self.store.db, self.store
        notes = f"from read_notes where source = {literal(store.id)} and reason = 'event_of_unknown_unit'"
        if (
            sum(column(db, f"select affected {notes}"))
            >= days.whole["row_count"].sum() + days.strays["row_count"].sum()
        ):
            cells = self.opened[self._first_with_rows()]
            theirs = scalar(
                db, f"select min({find_roles(cells.table, cells.source)['unit'].as_name}) from {cells.relation}"
            )
            raise ids_differ(
                store.source.location, theirs, scalar(db, f"select min(unit) from {self.assignments.units.ids}")
            )

    def _first_with_rows(self) -> int:
        place = next(place for place, file in enumerate(self.files) if self.store.offers[file.label])
        self._opened_at([place])
        return place

    def _run(self, sql: str) -> pd.DataFrame:
        return self.store.db.execute(sql).df()

    def _open(self, place: int) -> Reading:
        def look(table: Table) -> tuple[FileCells, Reading]:
            cells = open_cells(store.db, table, store.source, self.opened, self.plan.amounts(table))
            return replace(cells, event_id=event_id_column(cells, store.source, self._run)), Reading.of(table)

        store = self.store
        cells, reading = read_table(store.db, self.files[place], store.source, store.config, self.resources, look)
        if cells:
            self.opened[place] = cells
        return reading

    def _opened_at(self, places: Collection[int]) -> dict[int, FileCells]:
        for place in places:
            if place not in self.opened:
                self._open(place)
        return {place: self.opened[place] for place in places if place in self.opened}

    def _staged_rows(self, labels: Collection[str]) -> str:
        """A relation with the events of these files, and of any others that have been staged."""
        wanted = {place for place, file in enumerate(self.files) if self.is_read_whole or file.label in labels}
        self._stage(self._opened_at(sorted(wanted - self.staged_places)))
        return f"({' union all '.join(f'from {staged}' for staged in self.staged)})"

    @property
    def _flags(self) -> list[str]:
        return [*self.plan.flags, *self.plan.empties]

    def _as_numbers(self, events: str) -> str:
        flags = ", ".join(f"{name}::integer as {name}" for name in self._flags)
        return f"(select * replace ({flags}) from {events})" if flags else events

    def _select(self, files: Mapping[int, FileCells]) -> str:
        """The events with each unit's fingerprint. Flags are written and joined fastest as booleans."""
        rows = []
        for cells, keep, place in map(one_scan, by_layout(files)):
            more = self._marks(cells)
            cells = replace(cells, shortest_id=self.assignments.units.shortest)
            rows.append(event_rows(cells, self.plan, more, keep, place, self.assignments.aliases))
        flags = "".join(f", {name} = 1 as {name}" for name in self._flags)
        events = " union all by name ".join(rows)
        return f"select * replace (if(unit is null, null, {FINGERPRINT}) as unit{flags}) from ({events})"

    def _marks(self, cells: FileCells) -> dict[str, str]:
        """SQL for hashes of the `event_id` and of the other `content`, as far as the file has them."""
        marks = {}
        if self.plan.source.duplicates != "keep" and (others := other_columns(cells.table, self.plan)):
            # A sum does not depend on the order of the columns, nor on those that are empty.
            hashes = (f"if({c.sql} is null, 0, hash({literal(name_key(c.name))}, {c.text}) >> 40)" for c in others)
            marks["content"] = f"(({' + '.join(hashes)}) % {2**31})::integer"
        if cells.event_id:
            fingerprint = f"if(unit is null, null, {FINGERPRINT})".replace("unit", "id")
            marks["event_id"] = f"list_transform([{cells.event_id.as_key}], lambda id: {fingerprint})[1]"
        return marks

    def _save(self, files: Mapping[int, FileCells]) -> str:
        """A relation of the files' events. Marks that no file has are not written, as that takes time."""
        saved = stage(self.store.db, files, self._select(files), self.resources.scratch)
        has = {name for alike in by_layout(files) for name in self._marks(alike[min(alike)])}
        content = "coalesce(content, 0)" if "content" in has else "0"
        event_id = "event_id" if "event_id" in has else "null::ubigint"
        others = f"* exclude ({', '.join(has)})" if has else "*"
        return f"(select {others}, {content} as content, {event_id} as event_id from {saved})"

    def _stage(self, files: Mapping[int, FileCells]) -> dict[int, int]:
        """Add the files' events to `staged`, and return how many copies each file loses."""
        db, scratch = self.store.db, self.resources.scratch
        copies: dict[int, int] = {}
        parts = [self._save(chunk) for chunk in in_chunks(files)]
        if parts and self.is_read_whole:
            rows, labels = f"({' union all '.join(f'from {part}' for part in parts)})", [f.label for f in self.files]
            rows, copies = without_copies(db, rows, self.plan, labels, scratch, identical=self.drops_identical)
            parts = [rows]
        self.staged += map(self._as_numbers, parts)
        self.staged_places |= set(files)
        return copies

    def _census(self, staged: str) -> pd.DataFrame:
        plan = self.plan
        amounts = [value for value, (_, metric) in plan.values.items() if metric.aggregate in ("sum", "max")]
        odd = "".join(f", coalesce(not isfinite({value}), false)::integer as odd_{value}" for value in amounts)
        census = plan.census(
            f"select *{odd} from {staged}",
            f"from {self.assignments.units.fingerprints}",
            [*plan.empties, *(f"odd_{value}" for value in amounts)],
            digest=f"(hash(dated.unit, hash(moment, {', '.join(plan.values)})) >> 33)::integer",
        )
        return self._run(census)


class SearchFiles(LogFiles):
    """A search's results may lie in several files, so all `parts` of a search log are scored together, as one file."""

    def __init__(
        self,
        plan: LogPlan,
        store: SourceStore,
        parts: Sequence[SourceFile],
        resources: Resources,
        assignments: AssignmentFiles,
    ) -> None:
        stamp = hashlib.sha256(repr([(part.label, part.stamp) for part in parts]).encode()).hexdigest()
        super().__init__(
            plan, store, [SourceFile(store.source.location, resources.scratch, stamp)], resources, assignments
        )
        self.parts = parts

    @property
    def files_read(self) -> int:
        return len(self.parts) if self.opened else 0

    def _open(self, place: int) -> Reading:
        self.opened[place], reading = self._scored
        return reading

    @cached_property
    def _scored(self) -> tuple[FileCells, Reading]:
        db, source, metrics = self.store.db, self.store.source, list(self.plan.aggregates)
        look = partial(searches.open_log, db, source=source, metrics=metrics, by_time=True)
        results = [read_table(db, part, source, self.store.config, self.resources, look) for part in self.parts]
        if not (logs := [log for log, _ in results if log]):
            raise InputError(str(results[0][1].why_empty))
        reading = Reading(metrics)
        for _, part_reading in results:
            reading.extend(part_reading)
        scores = searches.score_searches(db, logs, source, metrics, self.resources.scratch, reading)
        return searches.as_events(db, logs, scores, source, self.plan), reading
