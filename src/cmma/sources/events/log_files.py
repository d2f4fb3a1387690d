"""The files of one events source: which have changed, which days each holds, and staging those that are needed."""

import hashlib
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import pandas as pd

from cmma.common.errors import InputError
from cmma.sources.cache import SourceStore
from cmma.sources.context import read_table
from cmma.sources.events import searches
from cmma.sources.events.assignment_files import AssignmentFiles
from cmma.sources.events.calendar import LogDays
from cmma.sources.events.join import DAY, Log
from cmma.sources.events.rows import LogPlan, event_rows
from cmma.sources.events.spans import add_event_days, unmatched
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
from cmma.store.queries import Resources, literal, literals, scalar
from cmma.tables.files import SourceFile
from cmma.tables.table import Table

# A file that writes most ids in another way has more events of unknown units than this share.
_MANY_UNKNOWN = 0.25


@dataclass
class LogFiles:
    """Call `survey`, then `stage` for the files that experiments need, then `finish`."""

    plan: LogPlan
    store: SourceStore
    files: Sequence[SourceFile]
    resources: Resources
    assignments: AssignmentFiles
    opened: dict[int, FileCells] = field(default_factory=dict)
    staged: list[str] = field(default_factory=list)

    @property
    def files_read(self) -> int:
        return len(self.opened)

    def survey(self) -> LogDays:
        store = self.store
        reusable = store.reusable(self.files)
        store.carry_files(reusable)
        readings = {place: self._open(place) for place, file in enumerate(self.files) if file.label not in reusable}
        for chunk in in_chunks(self.opened):
            census = self._census(self._stage(chunk))
            for place, days in census.groupby("place"):
                cells = self.opened[place]
                add_event_days(
                    days, cells.table.label, self.plan, readings[place], has_zone=cells.has_zone or bool(cells.zone)
                )
            totals = census.groupby("place")[["unknown", "row_count"]].sum()
            if odd := list(totals.index[totals["unknown"] > _MANY_UNKNOWN * totals["row_count"]]):
                self.assignments.units.require_ids_alike(store.db, [self.opened[place] for place in odd])
        for place, reading in readings.items():
            store.add(reading, self.files[place])
        store.flush()
        days = LogDays(self.plan, store.rows("file_spans"))
        for name, _ in self.plan.values.values():
            if name not in days.by_metric:
                self._open(0)
                raise unmatched(self.plan, name, self.opened.get(0), lambda sql: store.db.execute(sql).df())
        days.require_no_copies()
        return days

    def stage(self, name: str, days: LogDays, needed: Collection[str]) -> Log:
        wanted = [place for place, file in enumerate(self.files) if file.label in needed and place not in self.opened]
        for place in wanted:
            self._open(place)
        for chunk in in_chunks({place: self.opened[place] for place in wanted}):
            self._stage(chunk)
        # An event that has only a date is taken to be at its very end, so that the day of exposure counts.
        dated = [place for place, cells in self.opened.items() if cells.table.label in days.dated_files]
        local = [place for place, cells in self.opened.items() if cells.zone]
        moment = f"if(place in {dated}, moment + {DAY - 1}, moment)" if dated else "moment"
        if local:
            moment = f"if(place in {local}, {in_utc(moment, self.plan.source.timezone)}, {moment})"
        if not self.staged:  # the join needs the columns, even if no file has the experiments' days
            first = self._first_with_rows()
            self._stage({first: self.opened[first]})
        rows = " union all ".join(f"select * replace ({moment} as moment) from {staged}" for staged in self.staged)
        return Log(name, rows, list(self.plan.aggregates.values()))

    def finish(self, days: LogDays, *, units_changed: bool) -> None:
        """Count the events of unknown units anew if the assignments have changed, and require some to be known."""
        db, store, mine = self.store.db, self.store, f"source = {literal(self.store.id)}"
        if units_changed:
            carried = [place for place, file in enumerate(self.files) if file.label in store.carried]
            labels = literals(self.files[place].label for place in carried)
            db.execute(f"delete from read_notes where {mine} and reason = 'event_of_unknown_unit' and file in {labels}")
            for place in set(carried) - self.opened.keys():
                self._open(place)
            for chunk in in_chunks({place: self.opened[place] for place in carried}):
                strangers = f"({self._select(chunk)}) anti join {self.assignments.units.fingerprints} using (unit)"
                for place, unknown in db.execute(f"select place, count(*) from {strangers} group by 1").fetchall():
                    reading = Reading(store.offers[self.files[place].label])
                    reading.note("event_of_unknown_unit", unknown)
                    store.add(reading, self.files[place])
        store.close()
        unknown = scalar(db, f"select sum(affected) from read_notes where {mine} and reason = 'event_of_unknown_unit'")
        if (unknown or 0) >= days.whole["row_count"].sum():
            cells = self.opened[self._first_with_rows()]
            theirs = scalar(
                db, f"select min({find_roles(cells.table, cells.source)['unit'].as_name}) from {cells.relation}"
            )
            raise ids_differ(
                store.source.location, theirs, scalar(db, f"select min(unit) from {self.assignments.units.ids}")
            )

    def _first_with_rows(self) -> int:
        place = next(place for place, file in enumerate(self.files) if self.store.offers[file.label])
        self._open(place)
        return place

    def _open(self, place: int) -> Reading:
        def look(table: Table) -> tuple[FileCells, Reading]:
            return open_cells(store.db, table, store.source, self.plan.amounts(table)), Reading.of(table)

        store = self.store
        cells, reading = read_table(store.db, self.files[place], store.source, store.config, self.resources, look)
        if cells:
            self.opened[place] = cells
        return reading

    @property
    def _flags(self) -> list[str]:
        return [*self.plan.flags, *self.plan.empties]

    def _select(self, files: Mapping[int, FileCells]) -> str:
        """The events with each unit's fingerprint. Flags are written and joined fastest as booleans."""
        scans, shortest = map(one_scan, by_layout(files)), self.assignments.units.shortest
        rows = (event_rows(replace(cells, shortest_id=shortest), self.plan, *more) for cells, *more in scans)
        flags = "".join(f", {name} = 1 as {name}" for name in self._flags)
        return f"select * replace ({FINGERPRINT} as unit{flags}) from ({' union all '.join(rows)})"

    def _stage(self, files: Mapping[int, FileCells]) -> str:
        saved = stage(self.store.db, files, self._select(files), self.resources.scratch)
        flags = ", ".join(f"{name}::integer as {name}" for name in self._flags)
        self.staged.append(f"(select * replace ({flags}) from {saved})" if flags else saved)
        return self.staged[-1]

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
        return self.store.db.execute(census).df()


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
