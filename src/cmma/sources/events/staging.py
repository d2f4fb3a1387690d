"""Files of assignments and events, parsed once into scratch files in which each unit's id is a number."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from cmma.common.errors import EmptyTableError
from cmma.config import Source
from cmma.sources.events.cleaning.clocks import survey_zones
from cmma.sources.roles import find_roles
from cmma.sources.scratch import save
from cmma.store.queries import Connection, literal, scalar
from cmma.tables.cells import settle_formats
from cmma.tables.formats import reading_of
from cmma.tables.table import Column, Table

_FILES_A_QUERY = 300
# Ids are joined by a 64-bit hash, as comparing the text takes three times as long and far more memory. DuckDB hashes
# text in blocks of eight bytes, and is weak near the end of each, so a second hash, half a block along, is mixed in.
FINGERPRINT = "hash(hash(unit), hash(concat('four', unit)))"


@dataclass(frozen=True)
class FileCells:
    """`has_zone` says whether its times carry a time zone. Those that don't are in the source's.

    It `is_mixed` if only some do. `event_id` tells its events apart.

    `others` are files of the same layout, to be read in the same scan. `shortest_id` is that of the assignments.
    """

    table: Table
    source: Source
    has_zone: bool
    others: tuple[Table, ...] = ()
    shortest_id: int = 0
    is_mixed: bool = False
    event_id: Column | None = None

    @property
    def relation(self) -> str:
        return self.table.relation_with(self.others)

    def name(self, column: Column) -> str:
        return column.as_name

    def key(self, column: Column) -> str:
        """Tidying only ever shortens ASCII, so an id as short as any that is known has nothing to gain by it."""
        if column.is_typed_number or not self.shortest_id:
            return column.as_key
        cell = column.text
        return f"if(strlen({cell}) = {self.shortest_id} and length({cell}) = strlen({cell}), {cell}, {column.as_key})"

    def number(self, column: Column) -> str:
        return self.table.number(column)

    def moment(self, column: Column) -> str:
        """By the file's own clock, which keeps a date at midnight. `in_utc` converts it."""
        moment = f"epoch_us({self.table.time(column)})"
        if self.is_mixed and self.source.timezone:
            return f"if(has_offset({column.text}), {moment}, {in_utc(moment, self.source.timezone)})"
        return moment

    @property
    def knows_zone(self) -> bool:
        return bool(self.source.timezone) or (self.has_zone and not self.is_mixed)

    @property
    def zone(self) -> str | None:
        return None if self.has_zone else self.source.timezone


def open_cells(
    db: Connection, table: Table, source: Source, opened: Mapping[int, FileCells], amounts: Sequence[Column] = ()
) -> FileCells:
    """`opened` has other files of the source."""
    time = find_roles(table, source)["time"]
    # A fault in text has to show now, while the file can still be converted.
    counts = "".join(f", count({column.sql})" for column in table.columns if table.is_text)
    if not scalar(db, f"select count(*){counts} from {table.relation}"):
        raise EmptyTableError(f"{table.label}: there are no rows. Export it again.")
    table = settle_formats(db, table, source, amounts, [time])
    # Without a `timezone`, the zone of a typed time only decides a warning, which is worth no query for each file.
    like = next(iter(opened.values()), None)
    if like and time.is_typed_time and not source.timezone and time in like.table.columns:
        return FileCells(table, source, like.has_zone)
    has_zone, is_mixed = survey_zones(db, table, time, source)
    return FileCells(table, source, has_zone, is_mixed=is_mixed)


def stage(db: Connection, files: Mapping[int, FileCells], sql: str, scratch: Path) -> str:
    """`save` a query that reads these files."""
    with reading_of(db, [cells.table for cells in files.values()]):
        return save(db, sql, scratch).relation


def in_utc(moment: str, zone: str | None) -> str:
    return f"epoch_us(timezone({literal(zone)}, make_timestamp({moment})))" if zone else moment


def in_chunks(files: Mapping[int, FileCells]) -> list[dict[int, FileCells]]:
    places = sorted(files)
    return [
        {place: files[place] for place in places[start : start + _FILES_A_QUERY]}
        for start in range(0, len(places), _FILES_A_QUERY)
    ]


def by_layout(files: Mapping[int, FileCells]) -> list[dict[int, FileCells]]:
    alike: dict[Hashable, dict[int, FileCells]] = {}
    for place, cells in files.items():
        layout = replace(cells.table, label="", path=Path(), notes=())
        alike.setdefault((layout, cells.has_zone, cells.is_mixed, cells.event_id), {})[place] = cells
    return list(alike.values())


def one_scan(alike: Mapping[int, FileCells]) -> tuple[FileCells, str, str]:
    """Files of one layout as one, with SQL for the rows to keep and for each row's place.

    Planning a scan for each file would take seconds.
    """
    first, *others = alike.values()
    merged = replace(first, table=replace(first.table, keep=None), others=tuple(cells.table for cells in others))
    return merged, first.table.keep or "true", f"{list(alike)}[file_index::bigint + 1]"
