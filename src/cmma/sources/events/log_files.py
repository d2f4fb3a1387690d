"""The files of one events source: which have changed, which days each holds, and staging those that are needed."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field

from cmma.sources.cache import SourceStore
from cmma.sources.context import read_table
from cmma.sources.events.calendar import LogDays
from cmma.sources.events.join import DAY, Log
from cmma.sources.events.rows import LogPlan
from cmma.sources.events.spans import add_event_days, unmatched
from cmma.sources.events.staging import FILES_A_QUERY, FileCells, Stager, ids_differ, in_utc, open_cells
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
    stager: Callable[[], Stager]
    opened: dict[int, FileCells] = field(default_factory=dict)
    staged: list[str] = field(default_factory=list)

    def survey(self) -> LogDays:
        store = self.store
        reusable = store.reusable(self.files)
        store.carry_files(reusable)
        readings = {place: self._open(place) for place, file in enumerate(self.files) if file.label not in reusable}
        for places in _chunks(self.opened):
            census = self.stager().census(self._stage(places), self.plan)
            for place, days in census.groupby("place"):
                cells = self.opened[place]
                add_event_days(
                    days, cells.table.label, self.plan, readings[place], has_zone=cells.has_zone or bool(cells.zone)
                )
            totals = census.groupby("place")[["unknown", "row_count"]].sum()
            if odd := list(totals.index[totals["unknown"] > _MANY_UNKNOWN * totals["row_count"]]):
                self.stager().require_ids_alike([self.opened[place] for place in odd])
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
        for places in _chunks(wanted):
            self._stage(places)
        # An event that has only a date is taken to be at its very end, so that the day of exposure counts.
        dated = [place for place, cells in self.opened.items() if cells.table.label in days.dated_files]
        local = [place for place, cells in self.opened.items() if cells.zone]
        moment = f"if(place in {dated}, moment + {DAY - 1}, moment)" if dated else "moment"
        if local:
            moment = f"if(place in {local}, {in_utc(moment, self.plan.source.timezone)}, {moment})"
        if not self.staged:  # the join needs the columns, even if no file has the experiments' days
            self._stage([self._first_with_rows()])
        rows = " union all ".join(f"select * replace ({moment} as moment) from {staged}" for staged in self.staged)
        return Log(name, rows, list(self.plan.aggregates.values()))

    def finish(self, days: LogDays, *, units_changed: bool) -> None:
        """Count the events of unknown units anew if the assignments have changed, and require some to be known."""
        db, store, mine = self.store.db, self.store, f"source = {literal(self.store.id)}"
        if units_changed:
            carried = [place for place, file in enumerate(self.files) if file.label in store.carried]
            labels = literals(self.files[place].label for place in carried)
            db.execute(f"delete from read_notes where {mine} and reason = 'event_of_unknown_unit' and file in {labels}")
            for places in _chunks(carried):
                for place in set(places) - self.opened.keys():
                    self._open(place)
                for place, unknown in (
                    self.stager().count_unknown({p: self.opened[p] for p in places}, self.plan).items()
                ):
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
            raise ids_differ(store.source.location, theirs, scalar(db, f"select min(unit) from {self.stager().ids}"))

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

    def _stage(self, places: list[int]) -> str:
        staged = self.stager().stage_events({place: self.opened[place] for place in places}, self.plan)
        self.staged.append(staged)
        return staged


def _chunks(places: Collection[int]) -> list[list[int]]:
    ordered = sorted(places)
    return [ordered[start : start + FILES_A_QUERY] for start in range(0, len(ordered), FILES_A_QUERY)]
