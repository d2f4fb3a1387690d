"""Clocks that show only whole seconds, minutes or hours, and files in which only some times have a zone."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd

from cmma.common.errors import InputError
from cmma.config import Source
from cmma.sources.cache import SourceStore
from cmma.sources.events.join import DAY, TICKS
from cmma.store.queries import Connection, literal, scalar
from cmma.tables.table import Column, Table

# A tick is some clock's if this many times more events lie on it than a finer clock would put there, and a few more.
_BEYOND_CHANCE, _FEW = 6, 5
# A file with this many rows, and none after midnight, has dates.
_MANY = 20


@dataclass(frozen=True)
class Clock:
    """The ticks of the clocks that wrote a log, apart from its files of dates. It `is_uniform` if all lie on one."""

    ticks: Sequence[int]
    is_uniform: bool

    @classmethod
    def of(cls, days: pd.DataFrame, strays: pd.DataFrame) -> "Clock":
        """From the log's census of its usual days, `with_dates_marked`, and that of the others."""
        dated, ticks = days["file_id"][days["has_only_dates"]], (1, *TICKS)
        usual, stray = (rows[~rows["file_id"].isin(dated)].sum(numeric_only=True) for rows in (days, strays))
        counts = usual + stray
        total = counts["row_count"]
        on_tick = [total, *(counts[f"on_{tick}"] for tick in TICKS[:-1]), total - counts["timed"]]
        exact = dict(zip(ticks, -np.diff([*on_tick, 0]), strict=True))
        in_use = [
            tick
            for finer, tick in pairwise(ticks)
            if exact[tick] > _FEW + _BEYOND_CHANCE * exact[finer] * finer / tick
            # Strays often lie at midnight, and say nothing of the other times.
            and (tick < DAY or usual["row_count"] - usual["timed"] > stray["row_count"])
        ]
        return cls(in_use, len(in_use) == 1 and dated.empty and on_tick[ticks.index(in_use[0])] == total)

    @property
    def step(self) -> int:
        """The least time between two events that every clock of the log can show, other than one of dates."""
        return max((tick for tick in self.ticks if tick < DAY), default=1)

    @property
    def rest_of_tick(self) -> str:
        """SQL for how much later than its `moment` an event may have happened."""
        if self.is_uniform:
            return str(self.ticks[0] - 1)
        cases = "".join(f" when moment % {tick} = 0 then {tick - 1}" for tick in reversed(self.ticks))
        return f"case{cases} else 0 end" if self.ticks else "0"


def with_dates_marked(census: pd.DataFrame) -> pd.DataFrame:
    """The census with a column that says whether a row's file `has_only_dates`."""
    files = census.groupby("file_id")[["timed", "row_count"]].transform("sum")
    is_telling = (files["row_count"] >= _MANY) | (not census["timed"].any())
    return census.assign(has_only_dates=(files["timed"] == 0) & is_telling)


def note_clocks(store: SourceStore, assignments: pd.DataFrame, logs: Sequence[pd.DataFrame]) -> None:
    """Note where the tables tell the time in different ways, from the census of each."""
    events, assignments = pd.concat(logs), with_dates_marked(assignments)
    dated, timed = (
        events[events["has_only_dates"]],
        pd.concat(rows[rows["timed"] > 0] for rows in (assignments, events)),
    )
    cases = {
        "daily_events": dated,
        "daily_exposures": assignments[assignments["has_only_dates"] & dated.empty],
        "mixed_time_zones": timed[~timed["knows_zone"] & (timed["knows_zone"].any() | timed["is_mixed"])],
    }
    for reason, census in cases.items():
        for file, rows in census.groupby("file")["row_count"].sum().items():
            store.note(reason, rows, file=file)


def survey_zones(db: Connection, table: Table, time: Column, source: Source) -> tuple[bool, bool]:
    """Whether any of a file's times carry a zone, and whether others then carry none."""
    if time.is_typed_time:
        return "TIME ZONE" in time.type or "TZ" in time.type or _is_int96(db, table, time), False
    if time.is_typed_number:
        first = f"select {time.text} as cell from {table.relation} where cell is not null limit 1"
        return bool(scalar(db, f"select bool_or(has_offset(cell)) from ({first})")), False
    zoned, shifted, local = db.execute(
        f"""select min(cell) filter (where has_zone),
            min(cell) filter (where has_zone and cell like '%:%' and not ends_with(cell, 'Z')
                and not regexp_matches(cell, '(?i)(utc|gmt|[+-]00(:?00)?)$')),
            min(cell) filter (where not has_zone and (cell like '%:%' or cell like '____-__-__'))
        from (
            select cell, case
                when cell like '____-__-_____:__:__' or cell like '____-__-__' then false
                when cell like '%:%Z' or cell like '%:__+__:__' then true
                else has_offset(cell)
            end as has_zone from (select {time.text} as cell from {table.relation})
        )"""
    ).fetchall()[0]
    if shifted and local and not source.timezone:
        raise InputError(
            f'{table.label}: some times have a zone ("{shifted}") and some have none ("{local}"). Say which zone '
            'those are in, as with timezone = "UTC" on its source.'
        )
    return bool(zoned), bool(zoned and local)


def _is_int96(db: Connection, table: Table, time: Column) -> bool:
    """Spark and Hive store instants so, and DuckDB reads them as times without a zone."""
    if table.is_text or time.type != "TIMESTAMP":
        return False
    name = literal(time.name.rpartition(".")[2])
    return bool(scalar(db, f"select bool_or(type = 'INT96') from parquet_schema({table.pattern}) where name = {name}"))
