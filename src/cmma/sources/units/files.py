"""A file of unit rows: its layout, and the SQL that reads it."""

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import pandas as pd

from cmma.common.text import name_key
from cmma.config import Config, Source
from cmma.config.recipe import ratio_parts
from cmma.config.sections import as_cell
from cmma.sources.roles import Roles, find_columns, find_roles, missing_column
from cmma.sources.snapshots import FIRST_DATE, SECONDS_A_DAY, snapshot_order
from cmma.store.queries import Connection, literal, query
from cmma.tables.cells import bad_cell, settle_formats
from cmma.tables.table import TEXT, Column, Table, select_from

COMBINED = ("additive", "cumulative")
_EXPOSURE = re.compile(
    r"(first)?(expos(ure|ed)|assign(ment|ed)|enroll?(ment|ed)|bucket(ing|ed))(at|on|date|day|time|timestamp|ts)"
    r"|firstexpos(ure|ed)"
)


@dataclass(frozen=True)
class UnitFile:
    """One file of unit rows.

    Attributes:
        metrics: The columns of a wide file; a long one has the roles metric and value instead.
        tidy: The key roles whose cells need no trimming or change of case, which saves time on every row.
        rows: The source's setting, for a unit that has several rows.
        unsettled: The source, as long as the file's numbers are only assumed to be plain.
    """

    table: Table
    roles: Roles
    metrics: Roles
    tidy: tuple[str, ...] = ()
    has_keyless_rows: bool = True
    rows: str | None = None
    sums_skip_empty: bool = False
    unsettled: Source | None = None
    exposure_is_mapped: bool = False

    @classmethod
    def of_query(cls, table: Table, aliases: Mapping[str, str]) -> "UnitFile":
        """A file that we wrote ourselves, with tidy keys, and a column for each role and each of `aliases`."""
        columns = {column.name: column for column in table.columns}
        metrics = {metric: columns.pop(alias) for metric, alias in aliases.items()}
        if "cluster_id" in columns:
            columns["cluster"] = columns.pop("cluster_id")
        return cls(table, columns, metrics, tidy=("experiment", "arm"), has_keyless_rows=False)

    @property
    def needs_combining(self) -> bool:
        """Whether a unit has several rows."""
        return self.is_long or self.rows in COMBINED

    @property
    def amounts(self) -> list[Column]:
        return [*self.metrics.values(), *(self.roles[role] for role in ("value", "denominator") if role in self.roles)]

    def settled(self, db: Connection) -> "UnitFile":
        """The file with its way of writing numbers found out."""
        if self.unsettled is None:
            return self
        return replace(self, table=settle_formats(db, self.table, self.unsettled, self.amounts), unsettled=None)

    @property
    def is_long(self) -> bool:
        return "value" in self.roles

    @property
    def design_cells(self) -> dict[str, str]:
        """SQL for each column that a `Design` may ask for."""
        roles, day = self.roles, "null::double"
        if "first_day" in roles:
            day = roles["first_day"].sql
        elif time := roles.get("exposure") or roles.get("first_exposure") or roles.get("snapshot"):
            order = snapshot_order(self.table, time)
            # A number in a column that is only named like an exposure may count the exposures.
            number = order if self.exposure_is_mapped or time == roles.get("snapshot") else "null"
            day = f"floor(if({order} >= {FIRST_DATE}, {order} / {SECONDS_A_DAY}, {number}))"
        cluster = roles["cluster"].as_key if "cluster" in roles else "null::text"
        return {"first_day": f"if(isfinite({day}::double), {day}, null)", "cluster_id": cluster}

    @property
    def keys(self) -> str:
        """SQL for the experiment and the arm. Arms that differ only in case are one arm."""
        experiment, arm = self.roles["experiment"], self.roles["arm"]
        return (
            f"{experiment.text if 'experiment' in self.tidy else experiment.as_name} as experiment, "
            f"{arm.text if 'arm' in self.tidy else f'lower({arm.as_name})'} as arm"
        )


def unit_layout(table: Table, source: Source, config: Config) -> UnitFile:
    roles, metrics = find_roles(table, source), find_columns(table, source, config.recipe.metrics)
    if "cluster" in roles and roles["cluster"] == table.find(source.columns.get("unit", "unit")):
        roles["unit"] = roles.pop("cluster")
    is_long = {"metric", "value"} <= roles.keys() and roles["value"] not in metrics.values()
    if (is_long or source.rows in COMBINED) and "unit" not in roles:
        raise missing_column(table, "unit", "unit")
    if source.rows != "cumulative":
        roles.pop("snapshot", None)
    for role in ("exposure", "cluster"):
        if role not in source.columns and roles.get(role) in metrics.values():
            del roles[role]
    if not is_long:
        roles = {role: column for role, column in roles.items() if role not in ("metric", "value", "denominator")}
    return UnitFile(
        table,
        roles,
        {} if is_long else metrics,
        rows=source.rows,
        sums_skip_empty=source.empty_cells == "zero",
        exposure_is_mapped="exposure" in source.columns,
    )


def usual_exposure(file: UnitFile, covariates: Collection[Column]) -> Column | None:
    """The one free column that is named like a time of exposure. As `first_exposure`, it only gives periods."""
    taken = [*file.roles.values(), *file.metrics.values(), *covariates]
    named = [column for column in file.table.columns if _EXPOSURE.fullmatch(name_key(column.name))]
    return named[0] if len(named) == 1 and named[0] not in taken else None


def first_bad_cells(
    db: Connection, file: UnitFile, metric: str, arms: Collection[tuple[str, str]]
) -> dict[tuple[str, str, str], tuple[str, str]]:
    """By experiment, arm and metric: the fault in the first cell of each of `arms` that is no finite number."""
    cell = file.roles["value"] if file.is_long else file.metrics.get(metric)
    if cell is None:
        return {}
    right = f"lower({file.roles['metric'].as_name}) = lower({literal(as_cell(metric))})" if file.is_long else "true"
    first_cells = db.execute(
        f"""select experiment, arm, min(ordinal), arg_min(cell, ordinal) from (
            select row_number() over () as ordinal, {file.keys}, {cell.text} as cell,
                {right} and {file.table.keep or "true"} and not isfinite({file.table.number(cell)}) as is_bad
            from {file.table.scan}
        ) where is_bad group by all"""
    ).fetchall()
    lines = file.table.file_rows(ordinal for _, _, ordinal, _ in first_cells)
    return {
        (experiment, arm, metric): bad_cell(file.table, lines[ordinal], cell.name, text)
        for experiment, arm, ordinal, text in first_cells
        if (experiment, arm) in arms
    }


def unit_rows(
    files: Sequence[UnitFile],
    aliases: Mapping[str, str],
    condition: str,
    id_type: str = TEXT,
    design: Sequence[str] = (),
    *,
    for_searches: bool = False,
) -> str:
    """The files as one query with experiment, arm, unit, exposure and a column for each of `aliases` and `design`."""
    parts = unit_parts(files, aliases, condition, id_type, design, for_searches=for_searches)
    return combine_parts(parts, files[0], aliases, design)


def combine_parts(parts: Mapping[bool, str], file: UnitFile, aliases: Mapping[str, str], design: Sequence[str]) -> str:
    """One query with a row for each unit, from queries like those of `unit_parts`."""
    units = (
        one_row_per_unit(rows, file, list(aliases.values()), design, is_long=is_long) for is_long, rows in parts.items()
    )
    return " union all by name ".join(f"({rows})" for rows in units)


def unit_parts(
    files: Sequence[UnitFile],
    aliases: Mapping[str, str],
    condition: str,
    id_type: str,
    design: Sequence[str] = (),
    *,
    for_searches: bool = False,
    dated: bool = False,
) -> dict[bool, str]:
    """Queries for the files' rows as they stand, by whether they are long. `dated` rows have their snapshot."""
    wide: list[tuple[Table, str]] = []
    long: list[tuple[Table, str]] = []
    for file in files:
        table, exposure = file.table, file.roles.get("exposure") if for_searches else None
        key = f"null::{id_type}"
        if unit := file.roles.get("unit"):
            key = unit.as_key if for_searches else unit.as_id(id_type)
        cells = [
            file.keys,
            f"{key} as unit",
            f"{table.time(exposure) if exposure else 'null::timestamp'} as exposure",
            *(f"{file.design_cells[name]} as {name}" for name in design),
        ]
        if dated or file.rows == "cumulative":
            cells.append(f"{snapshot_order(table, file.roles.get('snapshot'))} as snapshot")
        if file.is_long:
            name = file.roles["metric"].as_name
            long += [(table, ", ".join([*cells, pair])) for pair in long_cells(file, name, table.number, aliases)]
        else:
            cells += [f"{table.number(file.metrics[metric])} as {alias}" for metric, alias in aliases.items()]
            wide.append((table, ", ".join(cells)))
    return {rows is long: f"select * from ({select_from(rows)}) where {condition}" for rows in (wide, long) if rows}


def one_row_per_unit(rows: str, file: UnitFile, aliases: list[str], design: Sequence[str], *, is_long: bool) -> str:
    """A query that combines a unit's days or sessions as its source says, and then makes long rows wide."""
    if file.rows in COMBINED:
        keys, amounts = (["metric"], ["amount"]) if is_long else ([], aliases)
        rows = query(
            "extract/unit_totals",
            unit_rows=rows,
            additive=file.rows == "additive",
            keys=keys,
            amounts=amounts,
            design=" ".join(design),
            zero=file.sums_skip_empty,
        )
    return query("extract/unit_pivot", unit_rows=rows, metrics=aliases, design=" ".join(design)) if is_long else rows


def long_cells(file: UnitFile, name: str, number: Callable[[Column], str], aliases: Mapping[str, str]) -> list[str]:
    """Select lists of metric, which is an alias, and amount, for rows in long form whose metric is the SQL `name`.

    A ratio's row holds two amounts, so there is a second selection for denominators.
    """
    top, bottom = ratio_parts("")
    by_role = {
        "value": {metric.removesuffix(top): alias for metric, alias in aliases.items() if not metric.endswith(bottom)},
        "denominator": {
            metric.removesuffix(bottom): alias for metric, alias in aliases.items() if metric.endswith(bottom)
        },
    }
    selections = []
    for role, names in by_role.items():
        if role == "value" or (names and role in file.roles):
            cases = " ".join(
                f"when lower({literal(as_cell(metric))}) then '{alias}'" for metric, alias in names.items()
            )
            metric = f"case lower({name}) {cases} end" if names else "null"
            selections.append(f"{metric} as metric, {number(file.roles[role])} as amount")
    return selections


def file_arms(db: Connection, source: str) -> pd.DataFrame:
    return db.execute(
        "select file, experiment, arm, lower(arm) as key, row_count from file_arms where source = ? order by all",
        [source],
    ).df()
