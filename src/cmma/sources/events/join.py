"""The join of events to units' windows. Times are Unix microseconds, so that every database compares them alike."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from cmma.config.recipe import FromEvents
from cmma.sources.snapshots import start_days
from cmma.store.queries import Connection, literal, query

DAY = 86_400_000_000
NEVER = 4 * 10**18
_FUNCTIONS = {"count": "sum", "any": "max", "distinct": "count"}
_MOST_UNIONS = 200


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
    """`rows` is a query with a moment, the metrics' values, and the columns `on` which it is joined."""

    name: str
    rows: str
    metrics: Sequence[Aggregate]
    on: Sequence[str] = ("unit",)

    @property
    def matches(self) -> str:
        return _equal("events", "spans", self.on)

    @property
    def start(self) -> int:
        return min(metric.start for metric in self.metrics)


def join_events(
    windows: str, logs: Sequence[Log], carried: Sequence[str], identity: Sequence[str] = ("experiment", "unit")
) -> str:
    keys = [_equal("windows", log.name, identity) for log in logs]
    return query("events/unit_events", windows=windows, logs=logs, carried=carried, identity=identity, log_keys=keys)


def _equal(left: str, right: str, columns: Sequence[str]) -> str:
    return " and ".join(f"{left}.{name} = {right}.{name}" for name in columns)


def experiment_ends(db: Connection, zone: str | None = None) -> dict[str, int]:
    """Each experiment's end. One without a time of day includes that day, in this time zone."""
    next_day = f"epoch_us(timezone({literal(zone or 'UTC')}, epoch_ms((1000 * (number + 86400))::bigint)))"
    ends = db.execute(
        f"""select experiment, max(if(number % 86400 = 0, {next_day}, (number * 1e6)::bigint))
        from experiment_facts where fact = 'end' and isfinite(number) group by all order by all"""
    )
    return dict(ends.fetchall())


def experiment_starts(db: Connection, zone: str | None = None) -> dict[str, int]:
    """The midnight, in this time zone, with which the day of each experiment's start begins."""
    days = start_days(db)
    midnights = db.execute(
        "select [epoch_us(timezone(?, make_timestamp(day * ?))) for day in ?::bigint[]]",
        [zone or "UTC", DAY, list(days.values())],
    )
    return dict(zip(days, midnights.fetchall()[0][0], strict=True))


def ends_query(ends: Mapping[str, tuple[int, int]]) -> str:
    """Each experiment's `ended` and `last_start` as a query. It is nested, as SQLite takes few unions in a row."""
    rows = [f"select {literal(name)} as experiment, {a} as ended, {b} as last_start" for name, (a, b) in ends.items()]
    return " union all ".join(
        f"select * from ({' union all '.join(rows[start : start + _MOST_UNIONS])}) as some_ends"
        for start in range(0, len(rows), _MOST_UNIONS)
    )
