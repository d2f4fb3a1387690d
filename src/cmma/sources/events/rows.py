"""Tables of assignments and of events as portable SQL, whether they are files or stay in a database."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import pandas as pd

from cmma.config import Config, Metric, Source
from cmma.sources.cache import SourceStore
from cmma.sources.events.join import Aggregate
from cmma.sources.roles import Roles, find_roles
from cmma.sources.selection import condition, where_columns
from cmma.store.queries import literal
from cmma.tables.backend import Backend
from cmma.tables.table import Column, Table

NO_ID = "cast(null as varchar)"


@dataclass(frozen=True)
class Scan:
    """A database's table, a file, or a stack of files.

    Attributes:
        has_zone, is_mixed: Whether any of its times carry a time zone, and whether others then carry none.
        file_id: SQL for the number of a row's file among those of its source.
    """

    table: Table
    source: Source
    has_zone: bool = True
    is_mixed: bool = False
    file_id: str = "0"

    @cached_property
    def roles(self) -> Roles:
        return find_roles(self.table, self.source)

    @property
    def moment(self) -> str:
        """SQL for a row's time by the file's own clock, which keeps a date at midnight. See `RawSource.utc_moment`."""
        time, moment = self.roles["time"], self.table.moment(self.roles["time"])
        if self.is_mixed and self.source.timezone:
            return f"if(has_offset({time.text}), {moment}, {_in_utc(moment, self.source.timezone)})"
        return moment

    def named(self, prefix: str, columns: Iterable[Column]) -> dict[str, str]:
        """SQL for each column as a name, under the prefix and its number."""
        return {f"{prefix}{index}": self.table.name(column) for index, column in enumerate(columns)}

    def tested(self, metric: Metric) -> dict[str, str]:
        """SQL for the cells that the metric's `where` tests."""
        return {name: f"lower({self.table.name(c)})" for name, c in where_columns(self.table, metric.where).items()}


@dataclass(frozen=True)
class RawSource:
    """An opened source. `files` are those that have rows, in the order of their `file_id`, and `scans` read them."""

    backend: Backend
    store: SourceStore
    files: Sequence[Scan]
    scans: Sequence[Scan]

    @property
    def utc_moment(self) -> str:
        """SQL for the `moment` of a row of these files, in UTC."""
        zone, local = self.store.source.timezone, [index for index, file in enumerate(self.files) if not file.has_zone]
        return f"if(file_id in {local}, {_in_utc('moment', zone)}, moment)" if zone and local else "moment"

    def describe(self, census: pd.DataFrame) -> pd.DataFrame:
        """Counts by `file_id` as plain numbers, with the file's label and what it says of time zones."""
        counts = census.columns.drop(census.filter(regex=r"^(experiment|label|fact\d+)$").columns)
        census = census.astype(dict.fromkeys(counts, float) | {"file_id": int}).sort_values(
            "file_id", ignore_index=True
        )
        files = [
            (file.table.label, bool(file.source.timezone) or (file.has_zone and not file.is_mixed), file.is_mixed)
            for file in self.files
        ]
        return census.join(pd.DataFrame(files, columns=["file", "knows_zone", "is_mixed"]), on="file_id")


def _in_utc(moment: str, zone: str) -> str:
    return f"epoch_us(timezone({literal(zone)}, make_timestamp({moment})))"


@dataclass(frozen=True)
class LogPlan:
    """What one events source gives. `values` has the defined metrics by the name of their column: v0, v1, …."""

    source: Source
    values: Mapping[str, tuple[str, Metric]]
    aggregates: Mapping[str, Aggregate]

    @property
    def empties(self) -> list[str]:
        """For each of `values` that reads a column, the flag for an event that would count, but has nothing there."""
        return [f"empty_{value}" for value, (_, metric) in self.values.items() if metric.value]

    @property
    def flags(self) -> list[str]:
        """Those of `values` that are 1 for an event that counts, and else 0. The others are then null."""
        return [value for value, (_, metric) in self.values.items() if metric.aggregate in ("count", "any")]

    @property
    def amounts(self) -> list[str]:
        """Those of `values` that are read as numbers."""
        return [value for value, (_, metric) in self.values.items() if metric.aggregate in ("sum", "max")]

    def value_columns(self, table: Table) -> dict[str, Column]:
        return {
            value: table.require(metric.value, f"is the value of {name}")
            for value, (name, metric) in self.values.items()
            if metric.value
        }

    def amount_columns(self, table: Table) -> dict[str, Column]:
        return {value: column for value, column in self.value_columns(table).items() if value in self.amounts}


def plan_logs(config: Config, aliases: Mapping[str, str]) -> list[LogPlan]:
    plans = []
    for source in config.sources:
        terms = {term: m for term, m in config.recipe.events.items() if config.log_of(m.definition) is source}
        columns = {name: f"v{index}" for index, name in enumerate(dict.fromkeys(m.of for m in terms.values()))}
        if terms:
            values = {column: (name, config.metrics[name]) for name, column in columns.items()}
            aggregates = {term: Aggregate.of(m, aliases[term], columns[m.of]) for term, m in terms.items()}
            plans.append(LogPlan(source, values, aggregates))
    return plans


def assignment_rows(scan: Scan, aliases: str | None, more: Mapping[str, str]) -> str:
    """A query for file_id, unit, moment, experiment, the arm's label, and the SQL in `more` by its name.

    `aliases` is from `read_aliases`.
    """
    columns = {"experiment": scan.table.name(scan.roles["experiment"]), "label": scan.table.name(scan.roles["arm"])}
    return _timed_rows(scan, aliases, columns | dict(more), [*columns, *more])


def event_rows(scan: Scan, plan: LogPlan, aliases: str | None, more: Mapping[str, str]) -> str:
    """A query for the events that some metric counts: file_id, unit, moment, each value, and whether it was empty.

    `aliases` and `more` are as for `assignment_rows`.
    """
    table, columns = scan.table, plan.value_columns(scan.table)
    inputs: dict[str, str] = {}

    def once(sql: str) -> str:
        return inputs.setdefault(sql, f"cell{len(inputs)}")

    selected, tests = [], []
    for value, (_, metric) in plan.values.items():
        tests.append(test := condition({name: once(sql) for name, sql in scan.tested(metric).items()}, metric.where))
        cell = "1"
        if value in columns:
            cell = once((table.number if value in plan.amounts else table.name)(columns[value]))
        if value in plan.flags:
            selected.append(f"case when {cell} is not null and {test} then 1 else 0 end as {value}")
        else:
            selected.append(f"case when {test} then {cell} end as {value}")
        if value in columns:
            selected.append(f"case when {cell} is null and {test} then 1 else 0 end as empty_{value}")
    rows = _timed_rows(scan, aliases, {name: sql for sql, name in inputs.items()} | dict(more), [*selected, *more])
    return f"{rows} where ({') or ('.join(tests)})"


def _timed_rows(scan: Scan, aliases: str | None, inputs: Mapping[str, str], outputs: Sequence[str]) -> str:
    """A query for file_id, the unit that an id stands for, moment, and `outputs`, which read the named `inputs`."""
    unit = "coalesce(aliases.known_id, cells.unit)" if aliases else "unit"
    join = f"left join ({aliases}) as aliases on cells.unit = aliases.other_id" if aliases else ""
    return f"""select file_id, {unit} as unit, moment, {", ".join(outputs)} from (
        select {scan.file_id} as file_id, {scan.table.key(scan.roles["unit"])} as unit, {scan.moment} as moment
            {"".join(f", {sql} as {name}" for name, sql in inputs.items())}
        from {scan.table.relation}
    ) as cells {join}"""
