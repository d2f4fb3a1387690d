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


def save(db: Connection, sql: str, scratch: Path) -> str:
    """Write a query's rows to a scratch file, and return the relation that reads them."""
    path = scratch / f"{uuid4().hex}.parquet"
    db.execute(f"copy ({sql}) to {literal(path)} ({_PLAIN})")
    return Table("", path, "read_parquet", "", ()).relation


class Stager:
    """Knows every unit of the assignments by a number."""

    def __init__(self, db: Connection, assignments: Sequence[FileCells], scratch: Path) -> None:
        self.db, self.assignments, self.scratch = db, assignments, scratch
        units = " union all ".join(
            f"select unit from ({_assigned(cells)})" for cells, _ in _merged(dict(enumerate(assignments)))
        )
        distinct = f"select distinct unit from ({units})"
        self.units = save(db, f"select unit, (row_number() over ())::integer as number from ({distinct})", scratch)

    def stage_assignments(self, files: Sequence[FileCells], experiments: Sequence[str]) -> str:
        rows = " union all ".join(
            f"select experiment, arm, unit, {in_utc('moment', cells.zone)} as moment from ({_assigned(cells)})"
            for cells, _ in _merged(dict(enumerate(files)))
        )
        return save(
            self.db,
            f"""select experiment, arm, units.number as unit, moment
                from ({rows}) join {self.units} as units using (unit)
            where experiment in (select unnest({literals(experiments)}))""",
            self.scratch,
        )

    def stage_events(self, files: Mapping[int, FileCells], plan: LogPlan) -> str:
        """With each file's `place`, and a `digest` of each row. A unit that no experiment has is null."""
        rows = _events(files, plan)
        values = ", ".join(plan.values)
        empties = "".join(f"empty_{value}::boolean as empty_{value}, " for value in plan.with_values)
        return save(
            self.db,
            f"""select place, units.number as unit, moment, {values}, {empties}
                (hash(hash(events.unit, moment, {values})) >> 33)::integer as digest
            from ({rows}) as events left join {self.units} as units on events.unit = units.unit""",
            self.scratch,
        )

    def census(self, staged: str, plan: LogPlan) -> pd.DataFrame:
        flags = [f"{f'empty_{v}::integer' if v in plan.with_values else 0} as empty_{v}" for v in plan.values]
        odd = [
            f"{f'(not isfinite({value}))::integer' if metric.aggregate in ('sum', 'max') else '0'} as odd_{value}"
            for value, (_, metric) in plan.values.items()
        ]
        events = f"select place, unit, moment, digest, {', '.join([*plan.values, *flags, *odd])} from {staged}"
        census = self.db.execute(query("events/event_days", events=events, values=list(plan.values))).df()
        return census.fillna({f"odd_{value}": 0 for value in plan.values})

    def count_unknown(self, files: Mapping[int, FileCells], plan: LogPlan) -> dict[int, int]:
        rows = _events(files, plan)
        return dict(
            self.db.execute(
                f"select place, count(*) from ({rows}) anti join {self.units} using (unit) group by 1"
            ).fetchall()
        )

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
                from ({samples}) as samples join {self.units} as units
                    on {_LOOSE.format("samples.unit")} = {_LOOSE.format("units.unit")}
                group by place, samples.unit
            ) group by place having count_if(not is_known) > count(*) / 2 order by place"""
        ).fetchall()
        if found:
            raise ids_differ(files[found[0][0]].table.label, *found[0][2])


def ids_differ(label: str, theirs: str, ours: str) -> InputError:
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
