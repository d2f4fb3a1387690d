"""The join of events to units' windows. Times are Unix microseconds, so that every database compares them alike."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cmma.config.recipe import FromEvents
from cmma.sources.snapshots import fact_days
from cmma.store.queries import Connection, literal, query
from cmma.store.shelf import KEPT
from cmma.tables.backend import values_query

DAY = 86_400_000_000
# What clocks count in, each a multiple of the last.
TICKS = (1_000, 1_000_000, 60_000_000, 3_600_000_000, DAY)
NEVER = 4 * 10**18
_FUNCTIONS = {"count": "sum", "any": "max", "distinct": "count"}


@dataclass(frozen=True)
class Aggregate:
    """The column `name`: an aggregate of the log's column `value`, from `start` to `stop` after exposure."""

    name: str
    aggregate: str
    value: str
    start: int = 0
    stop: int = NEVER

    @property
    def function(self) -> str:
        return _FUNCTIONS.get(self.aggregate, self.aggregate)

    @property
    def modifier(self) -> str:
        return "distinct " if self.aggregate == "distinct" else ""

    @property
    def is_cut(self) -> bool:
        return self.stop < NEVER

    @classmethod
    def of(cls, metric: FromEvents, name: str, value: str) -> "Aggregate":
        aggregate, days = str(metric.definition.aggregate), metric.definition.window_days
        if metric.days_before:
            return cls(name, aggregate, value, -round(metric.days_before * DAY), 0)
        return cls(name, aggregate, value, 0, round(days * DAY) if days else NEVER)


@dataclass(frozen=True)
class Log:
    """`rows` is a query with a moment, the metrics' values, and the columns `on` which it is joined.

    `latest` names the column with the last moment at which an event may have happened, if its clock is coarse.
    """

    name: str
    rows: str
    metrics: Sequence[Aggregate]
    on: Sequence[str] = ("unit",)
    latest: str | None = None

    @property
    def matches(self) -> str:
        return _equal("events", "spans", self.on)

    @property
    def start(self) -> int:
        return min(metric.start for metric in self.metrics)


class Bounds(NamedTuple):
    """One experiment's row of `ends` in exposures.sql.

    Attributes:
        origin: When its first day began.
        begun, ended: Exposures count from the one, and up to the other.
        last_start: The last exposure that leaves room for a complete window.
        earliest, latest: Times outside these are strays.
    """

    origin: int
    begun: int
    ended: int
    last_start: int
    earliest: int
    latest: int


class Calendar(NamedTuple):
    """What the sources say of experiments, by their names.

    Attributes:
        starts: The moment at which it starts, where the sources give just one.
        first_days: The midnight with which the day of its start begins.
        past: Those that have ended by now.
    """

    starts: dict[str, int]
    first_days: dict[str, int]
    ends: dict[str, int]
    past: list[str]

    @classmethod
    def of(cls, db: Connection, zone: str | None) -> "Calendar":
        """Dates, and times that name no zone, are in this one."""
        starts = f"select experiment, min(moment) from ({_moments('start', zone, 0)}) group by 1"
        days, ends = fact_days(db), experiment_ends(db, zone)
        midnights = "select [epoch_us(timezone(?, make_timestamp(day * ?))) for day in ?::bigint[]]"
        return cls(
            dict(db.execute(f"{starts} having min(moment) = max(moment)").fetchall()),
            dict(
                zip(days, db.execute(midnights, [zone or "UTC", DAY, [*days.values()]]).fetchall()[0][0], strict=True)
            ),
            ends,
            [name for name, end in ends.items() if is_past(end)],
        )


def is_past(moment: int) -> bool:
    return moment <= time.time() * 1e6


def day_text(day: int) -> str:
    return str(np.datetime64(int(day), "D"))


def join_events(
    windows: str, logs: Sequence[Log], carried: Sequence[str], identity: Sequence[str] = ("experiment", "unit")
) -> str:
    keys = [_equal("windows", log.name, identity) for log in logs]
    return query("events/unit_events", windows=windows, logs=logs, carried=carried, identity=identity, log_keys=keys)


def _equal(left: str, right: str, columns: Sequence[str]) -> str:
    return " and ".join(f"{left}.{name} = {right}.{name}" for name in columns)


def experiment_ends(db: Connection, zone: str | None = None) -> dict[str, int]:
    """Each experiment's end. A date includes that day."""
    return dict(
        db.execute(
            f"select experiment, max(moment) from ({_moments('end', zone, DAY)}) group by 1 order by 1"
        ).fetchall()
    )


def _moments(fact: str, zone: str | None, after_date: int) -> str:
    """A query for each `moment` of a fact. One that names no zone is in this one.

    pandas and spreadsheets store a date as midnight. So that is a time only with a zone, or beside other times of day.
    """
    local = f"timezone({literal(zone or 'UTC')}, make_timestamp(micros + if(is_date, {after_date}, 0)))"
    return f"""select experiment, if(is_instant, micros, epoch_us({local})) as moment
    from (
        select experiment, (number * 1e6)::bigint as micros, is_instant,
            number % 86400 = 0 and not (
                contains(value, ':') and bool_and(contains(value, ':')) over files
                and avg((number % 86400 <> 0)::integer) over files >= 0.5
            ) as is_date
        from (
            select *, has_offset(value) and (contains(value, ':') or number % 86400 <> 0) as is_instant
            from experiment_facts where fact = {literal(fact)} and abs(number) < 1e12 and source <> {literal(KEPT)}
        ) window files as (partition by source, file)
    )"""


def ends_query(ends: Mapping[str, Sequence[int]], columns: Sequence[str] = Bounds._fields) -> str:
    """These `columns` of each experiment as a query."""
    return values_query(((name, *row) for name, row in ends.items()), ["experiment", *columns])
