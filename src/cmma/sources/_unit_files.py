"""A first look at a file of unit rows: its layout, its arms, and the SQL that reads it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import pandas as pd

from cmma._errors import InputError
from cmma._sql import Connection, column, literal, query
from cmma.config import Config, Source
from cmma.sources._cells import settle_formats
from cmma.sources._facts import read_facts
from cmma.sources._reading import Reading
from cmma.sources._roles import Roles, find_columns, find_roles, missing_column
from cmma.sources._table import INTEGERS, Table, select_from


@dataclass(frozen=True)
class UnitFile:
    """`metrics` has the columns of a wide file; a long one has the roles metric and value instead."""

    table: Table
    roles: Roles
    metrics: Roles

    @property
    def is_long(self) -> bool:
        return "value" in self.roles

    @property
    def keys(self) -> str:
        """Arms that differ only in case are one arm."""
        return f"{self.roles['experiment'].as_name} as experiment, lower({self.roles['arm'].as_name}) as arm"


def unit_layout(table: Table, source: Source, config: Config) -> UnitFile:
    roles, metrics = find_roles(table, source), find_columns(table, source, config.metrics)
    if {"metric", "value"} <= roles.keys() and roles["value"] not in metrics.values():
        if "unit" not in roles:
            raise missing_column(table, "unit", "unit")
        return UnitFile(table, roles, {})
    return UnitFile(table, {role: c for role, c in roles.items() if role not in ("metric", "value")}, metrics)


def survey(db: Connection, table: Table, source: Source, config: Config) -> tuple[UnitFile, Reading]:
    file = unit_layout(table, source, config)
    roles, covariates = file.roles, find_columns(table, source, config.covariates)
    numbers = [*file.metrics.values(), *covariates.values(), *([roles["value"]] if file.is_long else [])]
    windowed = "exposure" in roles and any(other.kind == "searches" for other in config.sources)
    table = settle_formats(db, table, source, numbers, [roles["exposure"]] if windowed else [])

    has_unit = "unit" in roles
    unit = roles["unit"].sql if has_unit and roles["unit"].is_typed_number else None
    named = f"count({unit or roles['unit'].as_name})" if has_unit else "count(*)"
    filled = " or ".join(f"{c.sql} is not null" for c in numbers[:1]) or "false"
    census = db.execute(
        f"""select {roles["experiment"].as_name} as experiment, {roles["arm"].as_name} as arm,
            count(*) as row_count, {named} as named
        from {table.relation} group by all"""
    ).df()
    keyed = census.dropna()
    if keyed.empty:
        raise InputError(f"{table.label}: there are no rows with an experiment and an arm. Export it again.")
    names = f"select distinct {roles['metric'].as_name} from {table.relation}" if file.is_long else None
    reading = Reading.of(table, filter(None, column(db, names)) if names else ())
    if len(keyed) < len(census):
        experiment, arm = roles["experiment"].as_name, roles["arm"].as_name
        keyless = f"({experiment} is null or {arm} is null) and (coalesce({experiment}, {arm}) is not null or {filled})"
        lost = column(db, f"select count(*) from {table.relation} where {keyless}")[0]
        reading.note("row_without_id", lost, lost + keyed["row_count"].sum())
    unnamed = (keyed["row_count"] - keyed["named"]).sum()
    reading.note("row_without_id" if file.is_long else "unit_without_id", unnamed, keyed["row_count"].sum())
    reading.add("file_arms", keyed.drop(columns="named"))
    reading.add("experiment_facts", read_facts(db, table, roles["experiment"], covariates))
    return UnitFile(table, roles, file.metrics), reading


def unit_rows(
    files: Sequence[UnitFile], aliases: Mapping[str, str], condition: str, *, for_searches: bool = False
) -> str:
    """The files as one query with experiment, arm, unit, exposure and a column for each of `aliases`."""
    units = [file.roles.get("unit") for file in files]
    # Whole numbers hash and compare much faster than text.
    as_stored = not for_searches and all(unit and INTEGERS.fullmatch(unit.type) for unit in units)
    wide: list[tuple[Table, str]] = []
    long: list[tuple[Table, str]] = []
    for file, unit in zip(files, units, strict=True):
        table, exposure = file.table, file.roles.get("exposure") if for_searches else None
        cells = [
            file.keys,
            f"{'null::text' if unit is None else unit.sql if as_stored else unit.as_name} as unit",
            f"{table.time(exposure) if exposure else 'null::timestamp'} as exposure",
        ]
        if file.is_long:
            cells += [
                metric_alias(file.roles["metric"].as_name, aliases),
                f"{table.number(file.roles['value'])} as amount",
            ]
        else:
            cells += [f"{table.number(file.metrics[metric])} as {alias}" for metric, alias in aliases.items()]
        (long if file.is_long else wide).append((table, ", ".join(cells)))
    parts = [f"select * from ({select_from(rows)}) where {condition}" for rows in (wide, long) if rows]
    if long:
        parts[-1] = query("unit_pivot", unit_rows=parts[-1], metrics=list(aliases.values()))
    return " union all by name ".join(f"({part})" for part in parts)


def metric_alias(name: str, aliases: Mapping[str, str]) -> str:
    """For rows in long form: the alias of the metric that the SQL `name` gives, or null."""
    cases = " ".join(f"when lower({literal(metric)}) then '{alias}'" for metric, alias in aliases.items())
    return f"case lower({name}) {cases} end as metric" if aliases else "null as metric"


def file_arms(db: Connection, source: str) -> pd.DataFrame:
    return db.execute(
        "select file, experiment, arm, lower(arm) as key, row_count from file_arms where source = ? order by all",
        [source],
    ).df()
