"""Files of assignments and events, parsed once into scratch files in which each unit's id is a small number."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from uuid import uuid4

import pandas as pd

from cmma.common.errors import InputError
from cmma.config import Source
from cmma.sources.events.rows import LogPlan, assignment_rows, event_rows
from cmma.sources.roles import find_roles
from cmma.store.queries import Connection, literal, literals, query, scalar
from cmma.tables.cells import settle_formats
from cmma.tables.table import Column, Table

FILES_A_QUERY = 300
_SAMPLED_FILES, _SAMPLED_IDS = 12, 1000
# Scratch files are read once or twice, so they are written as fast as can be.
_PLAIN = "format parquet, compression uncompressed, dictionary_size_limit 256, write_bloom_filter false"
# Ids are looked up by a 64-bit hash, as comparing the text takes three times as long and far more memory. DuckDB hashes
# text in blocks of eight bytes, and is weak near the end of each, so a second hash, half a block along, is mixed in.
_FINGERPRINT = "hash(hash(unit), hash(concat('four', unit)))"
_LOOSE = "ltrim(lower(replace({}, '-', '')), '0')"


@dataclass(frozen=True)
class FileCells:
    """`has_zone` says whether its times carry a time zone. Those that don't are in the source's.

    `others` are files of the same layout, to be read in the same scan.
    """

    table: Table
    source: Source
    has_zone: bool
    others: tuple[Table, ...] = ()

    @property
    def relation(self) -> str:
        return self.table.relation_with(self.others)

    def name(self, column: Column) -> str:
        return column.as_name

    def key(self, column: Column) -> str:
        return column.as_key

    def number(self, column: Column) -> str:
        return self.table.number(column)

    def moment(self, column: Column) -> str:
        """By the file's own clock, which keeps a date at midnight. `in_utc` converts it."""
        return f"epoch_us({self.table.time(column)})"

    @property
    def zone(self) -> str | None:
        return None if self.has_zone else self.source.timezone


def open_cells(db: Connection, table: Table, source: Source, amounts: Sequence[Column] = ()) -> FileCells:
    time = find_roles(table, source)["time"]
    if table.is_text:  # a fault in the text has to show now, while the file can still be converted
        counts = ", ".join(f"count({column.sql})" for column in table.columns)
        db.execute(f"select {counts} from {table.relation}").fetchall()
    table = settle_formats(db, table, source, amounts, [time])
    has_zone = "TIME ZONE" in time.type
    if not time.is_typed_time:
        sample = f"select {time.text} as cell from {table.relation} where cell is not null limit 1"
        has_zone = bool(scalar(db, f"select bool_or(has_offset(cell)) from ({sample})"))
    return FileCells(table, source, has_zone)


def write_scratch(db: Connection, sql: str, scratch: Path) -> Path:
    path = scratch / f"{uuid4().hex}.parquet"
    db.execute(f"copy ({sql}) to {literal(path)} ({_PLAIN})")
    return path


def save(db: Connection, sql: str, scratch: Path) -> str:
    """Write a query's rows to a scratch file, and return the relation that reads them."""
    return Table("", write_scratch(db, sql, scratch), "read_parquet", "", ()).relation


class Stager:
    """Knows every unit of the assignments by a number. `ids` reads their ids, with repeats."""

    def __init__(self, db: Connection, assignments: Sequence[FileCells], scratch: Path) -> None:
        self.db, self.assignments, self.scratch = db, assignments, scratch
        ids = (f"select unit from ({_assigned(cells)})" for cells, _ in _merged(dict(enumerate(assignments))))
        self.ids = f"({' union all '.join(ids)})"
        distinct = f"select distinct if(unit is null, null, {_FINGERPRINT}) as print from {self.ids}"
        self._units = save(db, f"select *, (row_number() over ())::integer as unit from ({distinct})", scratch)

    def _numbered(self, rows: str, columns: str = "* exclude (print)") -> str:
        """The query with a number for each `unit`, or null for one that no experiment has."""
        return f"""select {columns} from (select * exclude (unit), {_FINGERPRINT} as print from ({rows}))
            left join {self._units} using (print)"""

    def stage_assignments(self, files: Sequence[FileCells], experiments: Sequence[str]) -> str:
        rows = " union all ".join(
            f"select experiment, arm, unit, {in_utc('moment', cells.zone)} as moment from ({_assigned(cells)})"
            for cells, _ in _merged(dict(enumerate(files)))
        )
        wanted = f"select * from ({rows}) where experiment in (select unnest({literals(experiments)}))"
        return save(self.db, self._numbered(wanted), self.scratch)

    def stage_events(self, files: Mapping[int, FileCells], plan: LogPlan) -> str:
        """With each file's `place`, and a `digest` of each row. A unit that no experiment has is null."""
        rows = _events(files, plan)
        # Flags are written and joined fastest as booleans.
        flags = [*plan.flags, *(f"empty_{value}" for value in plan.with_values)]
        kept = [*(value for value in plan.values if value not in flags), *flags]
        stored = ", ".join(f"{name} = 1 as {name}" if name in flags else name for name in kept)
        digest = f"(hash(print, hash(moment, {', '.join(plan.values)})) >> 33)::integer as digest"
        staged = save(self.db, self._numbered(rows, f"place, unit, moment, {stored}, {digest}"), self.scratch)
        read = ", ".join(f"{name}::integer as {name}" if name in flags else name for name in kept)
        return f"(select place, unit, moment, digest, {read} from {staged})"

    def census(self, staged: str, plan: LogPlan) -> pd.DataFrame:
        amounts = [value for value, (_, metric) in plan.values.items() if metric.aggregate in ("sum", "max")]
        faults = {f"empty_{value}": f"empty_{value}" for value in plan.with_values}
        faults |= {f"odd_{value}": f"coalesce(not isfinite({value}), false)::integer" for value in amounts}
        columns = [*plan.values, *(f"{sql} as {name}" for name, sql in faults.items())]
        events = f"select place, unit, moment, digest, {', '.join(columns)} from {staged}"
        days = query(
            "events/event_days", events=events, values=plan.values, flags=plan.flags, faults=faults, in_duckdb=True
        )
        return self.db.execute(days).df()

    def count_unknown(self, files: Mapping[int, FileCells], plan: LogPlan) -> dict[int, int]:
        rows = self._numbered(_events(files, plan))
        return dict(self.db.execute(f"select place, count(*) from ({rows}) where unit is null group by 1").fetchall())

    def require_ids_alike(self, files: Sequence[FileCells]) -> None:
        """Stop where a file's ids are those of the assignments, written in another way."""
        files = files[:: -(-len(files) // _SAMPLED_FILES)]
        samples = " union all ".join(
            f"""select distinct {place} as place, unit from (
                select {cells.key(find_roles(cells.table, cells.source)["unit"])} as unit
                from {cells.relation} limit {_SAMPLED_IDS})"""
            for place, cells in enumerate(files)
        )
        found = self.db.execute(
            f"""select place, count(*), min((theirs, ours)) from (
                select place, samples.unit as theirs,
                    min(units.unit) as ours, bool_or(samples.unit = units.unit) as is_known
                from ({samples}) as samples join {self.ids} as units
                    on {_LOOSE.format("samples.unit")} = {_LOOSE.format("units.unit")}
                group by place, samples.unit
            ) group by place having count_if(not is_known) > count(*) / 2 order by place"""
        ).fetchall()
        if found:
            raise ids_differ(files[found[0][0]].table.label, *found[0][2])


def ids_differ(label: str, theirs: str | None, ours: str | None) -> InputError:
    if theirs is None or ours is None:
        whose = "its" if theirs is None else "the assignments'"
        return InputError(f"{label}: no event belongs to a unit, as {whose} `unit` is empty. Is it the right column?")
    return InputError(
        f'{label}: its units are not those of the assignments. It has ids such as "{theirs}", and they have "{ours}". '
        "Ids are compared as text, so write them alike in both, or map the right column to `unit`."
    )


def in_utc(moment: str, zone: str | None) -> str:
    return f"epoch_us(timezone({literal(zone)}, make_timestamp({moment})))" if zone else moment


def _assigned(cells: FileCells) -> str:
    return assignment_rows(cells, find_roles(cells.table, cells.source), ())


def _events(files: Mapping[int, FileCells], plan: LogPlan) -> str:
    return " union all ".join(
        event_rows(
            replace(cells, table=replace(cells.table, keep=None)),
            plan,
            cells.table.keep or "true",
            f"{places}[file_index::bigint + 1]",
        )
        for cells, places in _merged(files)
    )


def _merged(files: Mapping[int, FileCells]) -> list[tuple[FileCells, list[int]]]:
    """One scan for each layout, with the places of its files. Planning a scan for each file would take seconds."""
    alike: dict[tuple[Table, bool], list[int]] = {}
    for place, cells in files.items():
        alike.setdefault((replace(cells.table, label="", path=Path(), notes=()), cells.has_zone), []).append(place)
    return [
        (replace(files[places[0]], others=tuple(files[place].table for place in places[1:])), places)
        for places in alike.values()
    ]
