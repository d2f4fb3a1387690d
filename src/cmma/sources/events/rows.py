"""Tables of assignments and of events as portable SQL, whether they are files or stay in a database."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

from cmma.common.errors import InputError
from cmma.common.text import listing, suggestion
from cmma.config import Config, Metric, Source
from cmma.sources.events.join import TICKS, Aggregate
from cmma.sources.roles import Roles, find_roles
from cmma.sources.selection import condition, where_columns
from cmma.store.queries import query
from cmma.tables.table import Column, Table


class Cells(Protocol):
    """SQL that reads the columns of one table."""

    @property
    def table(self) -> Table: ...
    @property
    def relation(self) -> str: ...
    def name(self, column: Column) -> str: ...
    def key(self, column: Column) -> str: ...
    def number(self, column: Column) -> str: ...
    def moment(self, column: Column) -> str: ...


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

    def census(self, events: str, units: str, faults: Sequence[str], digest: str | None = None) -> str:
        """The query event_days.sql. Only files have a `digest`, and so that also means that DuckDB will run it."""
        columns = {"values": self.values, "flags": self.flags, "faults": faults, "ticks": TICKS[:-1]}
        return query(
            "events/event_days", events=events, units=units, digest=digest or 0, in_duckdb=bool(digest), **columns
        )

    def value_columns(self, table: Table) -> dict[str, Column]:
        columns = {}
        for value, (name, metric) in self.values.items():
            if metric.value and (column := table.find(metric.value)):
                columns[value] = column
            elif metric.value:
                names = [column.name for column in table.columns]
                raise InputError(
                    f'{table.label}: there is no column "{metric.value}", which is the value of {name}.'
                    f"{suggestion(metric.value, names)} It has {listing(names, 20)}."
                )
        return columns

    def amounts(self, table: Table) -> list[Column]:
        """The columns that are read as numbers."""
        columns = self.value_columns(table).items()
        return [column for value, column in columns if self.values[value][1].aggregate in ("sum", "max")]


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


def assignment_rows(
    cells: Cells, roles: Roles, more: Mapping[str, str], keep: str, place: str = "0", aliases: str | None = None
) -> str:
    """A query for place, experiment, arm in lower case, its label, unit, moment, and the SQL in `more` by its name.

    `aliases` is from `settle_aliases`.
    """
    arm = cells.name(roles["arm"])
    columns = {"place": place, "experiment": cells.name(roles["experiment"]), "arm": f"lower({arm})", "label": arm}
    columns |= {"moment": cells.moment(roles["time"]), **more}
    unit, join = _through(aliases)
    return f"""select {unit} as unit, {", ".join(columns)} from (
        select {cells.key(roles["unit"])} as unit, {", ".join(f"{sql} as {name}" for name, sql in columns.items())}
        from {cells.relation} where {keep}
    ) as cells {join}"""


def named(cells: Cells, prefix: str, columns: Iterable[Column]) -> dict[str, str]:
    """SQL for each column as a name, under the prefix and its number."""
    return {f"{prefix}{index}": cells.name(column) for index, column in enumerate(columns)}


def _through(aliases: str | None) -> tuple[str, str]:
    """SQL for the unit of the table `cells`, and the join that it needs."""
    if not aliases:
        return "unit", ""
    return (
        "coalesce(aliases.known_id, cells.unit)",
        f"left join ({aliases}) as aliases on cells.unit = aliases.other_id",
    )


def event_rows(
    cells: Cells, plan: LogPlan, more: Mapping[str, str], keep: str, place: str = "0", aliases: str | None = None
) -> str:
    """A query for the events that some metric counts: place, unit, moment, each value, and whether it was empty.

    `more` and `aliases` are as for `assignment_rows`.
    """
    roles, columns = find_roles(cells.table, plan.source), plan.value_columns(cells.table)
    inputs: dict[str, str] = {}

    def once(sql: str) -> str:
        return inputs.setdefault(sql, f"cell{len(inputs)}")

    selected, tests = [], []
    for value, (_, metric) in plan.values.items():
        names = {name: once(f"lower({cells.name(c)})") for name, c in where_columns(cells.table, metric.where).items()}
        tests.append(test := condition(names, metric.where))
        cell = "1"
        if value in columns:
            cell = once((cells.number if metric.aggregate in ("sum", "max") else cells.name)(columns[value]))
        if value in plan.flags:
            selected.append(f"case when {cell} is not null and {test} then 1 else 0 end as {value}")
        else:
            selected.append(f"case when {test} then {cell} end as {value}")
        if value in columns:
            selected.append(f"case when {cell} is null and {test} then 1 else 0 end as empty_{value}")
    unit, join = _through(aliases)
    return f"""select place, {unit} as unit, moment, {", ".join([*selected, *more])} from (
        select {place} as place, {cells.key(roles["unit"])} as unit, {cells.moment(roles["time"])} as moment
            {"".join(f", {sql} as {alias}" for sql, alias in inputs.items())}
            {"".join(f", {sql} as {name}" for name, sql in more.items())}
        from {cells.relation} where {keep}
    ) as cells {join} where ({") or (".join(tests)})"""
