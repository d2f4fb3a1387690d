"""A table of unit rows, in a file or in a database: its layout, and the portable SQL that reads it."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from cmma.common.text import name_key
from cmma.config import Config, Source
from cmma.config.recipe import ratio_parts
from cmma.config.sections import as_cell
from cmma.sources.roles import Roles, find_columns, find_roles, missing_column
from cmma.store.queries import literal, query
from cmma.tables.table import TEXT, Column, Table, select_from

COMBINED = ("additive", "cumulative")
_EXPOSURE = re.compile(
    r"(first)?(expos(ure|ed)|assign(ment|ed)|enroll?(ment|ed)|bucket(ing|ed))(at|on|date|day|time|timestamp|ts)"
    r"|firstexpos(ure|ed)"
)
DAY_NAME = re.compile(r"day|ds|dt|(event|activity|snapshot)?date")


@dataclass(frozen=True)
class UnitTable:
    """One table of unit rows.

    Attributes:
        roles: Beside the kind's own, `first_exposure` is a column that is only named like a time of exposure.
        metrics: The columns of a wide table; a long one has the roles metric and value instead.
        rows, empty_cells: The source's settings.
        surveyed: What the survey has found for `cells`.
        original: The user's file, if `table` is a parsed copy of it.
    """

    table: Table
    roles: Roles
    metrics: Roles
    covariates: Roles
    rows: str | None
    empty_cells: str
    surveyed: Mapping[str, str] = field(default_factory=dict)
    has_keyless_rows: bool = True
    original: "UnitTable | None" = None

    @property
    def is_long(self) -> bool:
        return "value" in self.roles

    @property
    def has_row_per_unit(self) -> bool:
        return not (self.is_long or self.rows in COMBINED)

    @property
    def amounts(self) -> list[Column]:
        return [*self.metrics.values(), *(self.roles[role] for role in ("value", "denominator") if role in self.roles)]

    @property
    def unused(self) -> list[Column]:
        taken = [*self.roles.values(), *self.metrics.values(), *self.covariates.values()]
        return [column for column in self.table.columns if column not in taken and not column.is_constant]

    @property
    def cells(self) -> dict[str, str]:
        """SQL for the columns of unit rows, but for their ids and metrics. Arms that differ only in case are one."""
        table, roles = self.table, self.roles
        return {
            "experiment": table.name(roles["experiment"]),
            "arm": f"lower({table.name(roles['arm'])})",
            "cluster_id": table.key(roles["cluster"]) if "cluster" in roles else "cast(null as varchar)",
            "snapshot": roles["snapshot"].sql if "snapshot" in roles else "cast(null as double)",
            "first_day": "cast(null as double)",
            "row_day": "cast(null as double)",
            "exposure": "cast(null as timestamp)",
            **self.surveyed,
        }


def unit_layout(table: Table, source: Source, config: Config) -> UnitTable:
    roles, metrics = find_roles(table, source), find_columns(table, source, config.recipe.metrics)
    if "cluster" in roles and roles["cluster"] == table.find(source.columns.get("unit", "unit")):
        roles["unit"] = roles.pop("cluster")
    is_long = {"metric", "value"} <= roles.keys() and roles["value"] not in metrics.values()
    if (is_long or source.rows in COMBINED) and "unit" not in roles:
        raise missing_column(table, "unit", "unit")
    if source.rows not in COMBINED:
        roles.pop("snapshot", None)
    for role in ("exposure", "cluster"):
        if role not in source.columns and roles.get(role) in metrics.values():
            del roles[role]
    if not is_long:
        roles = {role: column for role, column in roles.items() if role not in ("metric", "value", "denominator")}
    covariates = find_columns(table, source, config.descriptors)
    return UnitTable(table, roles, {} if is_long else metrics, covariates, source.rows, source.empty_cells)


def usual_times(units: UnitTable) -> Roles:
    """The roles that a column takes by being the only one that is named like a time of exposure, or like a day."""
    taken, roles = [*units.roles.values(), *units.metrics.values(), *units.covariates.values()], {}
    exposures = [column for column in units.table.columns if _EXPOSURE.fullmatch(name_key(column.name))]
    if "exposure" not in units.roles and len(exposures) == 1 and exposures[0] not in taken:
        roles["first_exposure"] = exposures[0]
    days = [
        column for column in units.table.columns if DAY_NAME.fullmatch(name_key(column.name)) and column not in taken
    ]
    if "snapshot" not in units.roles and len(days) == 1 and units.rows == "additive":
        roles["snapshot"] = days[0]
    return roles


def unit_rows(tables: Sequence[UnitTable], carried: Sequence[str]) -> str:
    """A query for each unit's experiment, arm, id as text, and the `cells` that are `carried`."""
    return combine(stored_rows(tables, {}, carried), tables[0], {}, carried)


def stored_rows(
    tables: Sequence[UnitTable],
    aliases: Mapping[str, str],
    carried: Sequence[str] = (),
    condition: str = "",
    id_type: str = TEXT,
) -> dict[bool, str]:
    """Queries for the tables' rows as they stand, by whether they are long, with experiment, arm and unit.

    Args:
        aliases: By metric, the name of its column.
        carried: The other `cells` to give.
        condition: SQL for the rows to give, if not all.
        id_type: From `common_id_type`. DuckDB would take the text 007 to equal the number 7.
    """
    selections: dict[bool, list[tuple[Table, str]]] = {}
    for units in tables:
        table, cells, unit = units.table, units.cells, units.roles.get("unit")
        names = dict.fromkeys(["experiment", "arm", *carried, *(["snapshot"] if units.rows == "cumulative" else [])])
        key = table.key(unit) if unit and id_type == TEXT else f"cast({unit.sql if unit else 'null'} as {id_type})"
        keys = [*(f"{cells[name]} as {name}" for name in names), f"{key} as unit"]
        for amounts in _amounts(units, aliases):
            selections.setdefault(units.is_long, []).append((table, ", ".join([*keys, *amounts])))
    tests = [condition] if condition else []
    if any(units.has_keyless_rows for units in tables):
        tests.append("experiment is not null and arm is not null")
    return {
        is_long: f"select * from ({select_from(rows)}) as stored_rows where {' and '.join(tests) or '1 = 1'}"
        for is_long, rows in selections.items()
    }


def combine(
    stored: Mapping[bool, str], like: UnitTable, aliases: Mapping[str, str], carried: Sequence[str] = ()
) -> str:
    """One query from those of `stored_rows`. It combines a unit's days or sessions, and then makes long rows wide."""
    metrics, queries = list(aliases.values()), []
    for is_long, rows in stored.items():
        if like.rows in COMBINED:
            keys, amounts = (["metric"], ["amount"]) if is_long else ([], metrics)
            rules = {"additive": like.rows == "additive", "zero": like.empty_cells == "zero"}
            rows = query("extract/unit_totals", unit_rows=rows, keys=keys, amounts=amounts, carried=carried, **rules)
        queries.append(
            query("extract/unit_pivot", unit_rows=rows, metrics=metrics, carried=carried) if is_long else rows
        )
    return queries[0] if len(queries) == 1 else " union all by name ".join(f"({rows})" for rows in queries)


def long_names(metrics: Sequence[str]) -> dict[str, dict[str, str]]:
    """By the role that holds them in long form, the metrics by the name in their rows. A ratio's row holds two."""
    top, bottom = ratio_parts("")
    return {
        "value": {as_cell(metric.removesuffix(top)): metric for metric in metrics if not metric.endswith(bottom)},
        "denominator": {as_cell(metric.removesuffix(bottom)): metric for metric in metrics if metric.endswith(bottom)},
    }


def _amounts(units: UnitTable, aliases: Mapping[str, str]) -> list[list[str]]:
    """The select list of a wide table's metrics, or for each role of a long one, that of an alias and an amount."""
    table, roles, selections = units.table, units.roles, []
    if not units.is_long:
        return [[f"{table.number(units.metrics[metric])} as {alias}" for metric, alias in aliases.items()]]
    for role, names in long_names(list(aliases)).items():
        if role == "value" or (names and role in roles):
            cases = " ".join(f"when lower({literal(name)}) then '{aliases[metric]}'" for name, metric in names.items())
            alias = f"case lower({table.name(roles['metric'])}) {cases} end" if names else "null"
            selections.append([f"{alias} as metric", f"{table.number(roles[role])} as amount"])
    return selections
