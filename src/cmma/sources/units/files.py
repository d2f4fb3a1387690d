"""A first look at a file of unit rows: its layout, its arms, and the SQL that reads it."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import pandas as pd

from cmma.common.errors import EmptyTableError, InputError
from cmma.common.text import quoted
from cmma.config import Config, Source
from cmma.sources.facts import read_facts
from cmma.sources.reading import Reading
from cmma.sources.roles import Roles, find_columns, find_roles, missing_column
from cmma.store.queries import Connection, column, literal, literals, query, scalar
from cmma.tables.cells import bad_cell, settle_formats
from cmma.tables.table import INTEGERS, Column, Table, select_from

COMBINED = ("additive", "cumulative")


@dataclass(frozen=True)
class UnitFile:
    """One file of unit rows.

    Attributes:
        metrics: The columns of a wide file; a long one has the roles metric and value instead.
        tidy: The key roles whose cells need no trimming or change of case, which saves time on every row.
        rows: The source's setting, for a unit that has several rows.
    """

    table: Table
    roles: Roles
    metrics: Roles
    tidy: tuple[str, ...] = ()
    has_keyless_rows: bool = True
    rows: str | None = None
    sums_skip_empty: bool = False

    @property
    def is_long(self) -> bool:
        return "value" in self.roles

    @property
    def keys(self) -> str:
        """Arms that differ only in case are one arm."""
        experiment, arm = self.roles["experiment"], self.roles["arm"]
        return (
            f"{experiment.text if 'experiment' in self.tidy else experiment.as_name} as experiment, "
            f"{arm.text if 'arm' in self.tidy else f'lower({arm.as_name})'} as arm"
        )


def unit_layout(table: Table, source: Source, config: Config) -> UnitFile:
    roles, metrics = find_roles(table, source), find_columns(table, source, config.metrics)
    is_long = {"metric", "value"} <= roles.keys() and roles["value"] not in metrics.values()
    if (is_long or source.rows in COMBINED) and "unit" not in roles:
        raise missing_column(table, "unit", "unit")
    if source.rows != "cumulative":
        roles.pop("snapshot", None)
    if not is_long:
        roles = {role: column for role, column in roles.items() if role not in ("metric", "value", "denominator")}
    return UnitFile(
        table, roles, {} if is_long else metrics, rows=source.rows, sums_skip_empty=source.empty_cells == "zero"
    )


def survey(db: Connection, table: Table, source: Source, config: Config) -> tuple[UnitFile, Reading]:
    file = unit_layout(table, source, config)
    roles, covariates = file.roles, find_columns(table, source, config.descriptors)
    numbers = [
        *file.metrics.values(),
        *covariates.values(),
        *(roles[r] for r in ("value", "denominator") if r in roles),
    ]
    times = [roles["snapshot"]] if "snapshot" in roles else []
    if "exposure" in roles and any(other.kind == "searches" for other in config.sources):
        times.append(roles["exposure"])
    table = settle_formats(db, table, source, numbers, times)
    _refuse_ratios(db, table, roles, config)

    census = _census(db, table, roles)
    keyed = [row for row in census if row.experiment and row.arm]
    if not keyed:
        filled = scalar(db, f"select count(*) from {table.relation} where not {table.is_blank}")
        raise (InputError if filled else EmptyTableError)(
            f"{table.label}: there are no rows with an experiment and an arm. Export it again."
        )
    names = f"select distinct {roles['metric'].as_name} from {table.relation}" if file.is_long else None
    reading = Reading.of(table, filter(None, column(db, names)) if names else ())
    total = sum(row.row_count for row in keyed)
    if len(keyed) < len(census):
        keyless = f"{roles['experiment'].as_name} is null or {roles['arm'].as_name} is null"
        lost = scalar(db, f"select count(*) from {table.relation} where ({keyless}) and not {table.is_blank}")
        reading.note("row_without_id", lost, lost + total)
    reading.note("row_without_id" if file.is_long else "unit_without_id", sum(row.unnamed for row in keyed), total)
    reading.add("file_arms", pd.DataFrame([row[:3] for row in keyed], columns=_ArmCount._fields[:3]))
    reading.add("experiment_facts", read_facts(db, table, roles["experiment"], covariates))
    tidy = []
    if all(row.is_tidy_experiment for row in census):
        tidy.append("experiment")
    if all(row.is_tidy_arm for row in census):
        tidy.append("arm")
    return replace(file, table=table, tidy=tuple(tidy), has_keyless_rows=len(keyed) < len(census)), reading


def _refuse_ratios(db: Connection, table: Table, roles: Roles, config: Config) -> None:
    if "denominator" in roles:
        name = roles["metric"].as_name
        ratios = column(
            db,
            f"""select distinct {name} from {table.relation}
            where {table.number(roles["denominator"])} <> 1
                and lower({name}) in {literals(m.lower() for m in config.metrics)}
            group by all having max({table.number(roles["denominator"])}) > 0 order by all""",
        )
        if ratios:
            raise InputError(
                f'{table.label}: {quoted(ratios)} is a ratio, as "{roles["denominator"].name}" is filled, '
                f"and its numerator "
                "alone would mislead. Take it out of the config."
            )


class _ArmCount(NamedTuple):
    experiment: str | None
    arm: str | None
    row_count: int
    unnamed: int
    is_tidy_experiment: bool | None
    is_tidy_arm: bool | None


def _census(db: Connection, table: Table, roles: Roles) -> list[_ArmCount]:
    """Rows are counted by their keys as stored, so that only the few distinct keys need tidying."""
    experiment, arm = (replace(roles[role], sql=role) for role in ("experiment", "arm"))
    unit = roles.get("unit")
    named = "*" if unit is None else unit.sql if unit.is_typed_number else unit.as_name
    rows = db.execute(
        f"""select {experiment.as_name}, {arm.as_name}, row_count, row_count - named,
            {experiment.as_name} = {experiment.text}, lower({arm.as_name}) = {arm.text}
        from (
            select {roles["experiment"].sql}, {roles["arm"].sql}, count(*), count({named})
            from {table.relation} group by 1, 2
        ) as counts (experiment, arm, row_count, named)"""
    )
    return list(map(_ArmCount._make, rows.fetchall()))


def first_bad_cells(
    db: Connection, file: UnitFile, metric: str, arms: Collection[tuple[str, str]]
) -> dict[tuple[str, str, str], tuple[str, str]]:
    """By experiment, arm and metric: the fault in the first cell of each of `arms` that is no finite number."""
    cell = file.roles["value"] if file.is_long else file.metrics.get(metric)
    if cell is None:
        return {}
    right = f"lower({file.roles['metric'].as_name}) = lower({literal(metric)})" if file.is_long else "true"
    places = db.execute(
        f"""select experiment, arm, min(ordinal), arg_min(cell, ordinal) from (
            select row_number() over () as ordinal, {file.keys}, {cell.text} as cell,
                {right} and {file.table.keep or "true"} and not isfinite({file.table.number(cell)}) as is_bad
            from {file.table.scan}
        ) where is_bad group by all"""
    ).fetchall()
    lines = file.table.file_rows(place[2] for place in places)
    return {
        (experiment, arm, metric): bad_cell(file.table, lines[ordinal], cell.name, text)
        for experiment, arm, ordinal, text in places
        if (experiment, arm) in arms
    }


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
        if file.rows == "cumulative":
            cells.append(f"{_moment(table, file.roles.get('snapshot'))} as snapshot")
        if file.is_long:
            cells += [
                metric_alias(file.roles["metric"].as_name, aliases),
                f"{table.number(file.roles['value'])} as amount",
            ]
        else:
            cells += [f"{table.number(file.metrics[metric])} as {alias}" for metric, alias in aliases.items()]
        (long if file.is_long else wide).append((table, ", ".join(cells)))
    parts = [
        one_row_a_unit(
            f"select * from ({select_from(rows)}) where {condition}",
            files[0],
            list(aliases.values()),
            is_long=rows is long,
        )
        for rows in (wide, long)
        if rows
    ]
    return " union all by name ".join(f"({part})" for part in parts)


def one_row_a_unit(rows: str, file: UnitFile, aliases: list[str], *, is_long: bool) -> str:
    """Combine a unit's days or sessions as its source says, and then make long rows wide."""
    if file.rows in COMBINED:
        keys, amounts = (["metric"], ["amount"]) if is_long else ([], aliases)
        rows = query(
            "extract/unit_totals",
            unit_rows=rows,
            additive=file.rows == "additive",
            keys=keys,
            amounts=amounts,
            zero=file.sums_skip_empty,
        )
    return query("extract/unit_pivot", unit_rows=rows, metrics=aliases) if is_long else rows


def _moment(table: Table, snapshot: Column | None) -> str:
    """A number that rises with time. A snapshot is a date, or a number such as the experiment's day."""
    if snapshot is None:
        return "null::double"
    return f"coalesce(try_cast({snapshot.text} as double), epoch({table.time(snapshot)}))"


def metric_alias(name: str, aliases: Mapping[str, str]) -> str:
    """For rows in long form: the alias of the metric that the SQL `name` gives, or null."""
    cases = " ".join(f"when lower({literal(metric)}) then '{alias}'" for metric, alias in aliases.items())
    return f"case lower({name}) {cases} end as metric" if aliases else "null as metric"


def file_arms(db: Connection, source: str) -> pd.DataFrame:
    return db.execute(
        "select file, experiment, arm, lower(arm) as key, row_count from file_arms where source = ? order by all",
        [source],
    ).df()
