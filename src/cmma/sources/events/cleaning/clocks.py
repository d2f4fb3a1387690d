"""Clocks that show only whole seconds, minutes or hours, and files in which only some times have a zone."""

from collections.abc import Mapping, Sequence

from cmma.common.errors import InputError
from cmma.config import Source
from cmma.sources.events.join import TICKS
from cmma.store.queries import Connection, literal, scalar
from cmma.tables.table import Column, Table

# A tick is some clock's if this many times more events lie on it than a finer clock would put there, and a few more.
_BEYOND_CHANCE, _FEW = 6, 5


def ticks_in_use(on_tick: Mapping[int, int]) -> list[int]:
    """The ticks of the clocks that wrote a log, from how many of its times are multiples of 1 and of each of TICKS."""
    ticks = (1, *TICKS)
    exact = {
        tick: on_tick.get(tick, 0) - on_tick.get(coarser, 0) for tick, coarser in zip(ticks, (*TICKS, 0), strict=True)
    }
    return [
        tick
        for finer, tick in zip(ticks, TICKS, strict=False)
        if exact[tick] > _FEW + _BEYOND_CHANCE * exact[finer] * finer / tick
    ]


def rest_of_tick(ticks: Sequence[int], *, is_uniform: bool) -> str:
    """SQL for how much later than its `moment` an event may have happened. `is_uniform` if all lie on the one tick."""
    if is_uniform:
        return str(ticks[0] - 1)
    cases = "".join(f" when moment % {tick} = 0 then {tick - 1}" for tick in reversed(ticks))
    return f"case{cases} else 0 end" if ticks else "0"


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
