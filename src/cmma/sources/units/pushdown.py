"""Unit rows that stay in a database: the same SQL as for files, in that database's dialect."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
import sqlglot

from cmma.common.errors import InputError
from cmma.common.text import suggestion
from cmma.config import Config, Source
from cmma.sources.reading import Reading
from cmma.sources.roles import find_columns
from cmma.sources.selection import condition, where_columns
from cmma.sources.units.arm_faults import arm_spellings, finish_arms, repeats_by_experiment
from cmma.sources.units.files import UnitFile, metric_alias, one_row_a_unit, unit_layout
from cmma.sources.units.moments import MomentPlan
from cmma.store.queries import identifier, query
from cmma.tables.database import Database, relation_of, select_all
from cmma.tables.table import Column, Table

_SOURCE = "cmma_source_placeholder"


@dataclass(frozen=True)
class _Queries:
    """Portable queries over one table of unit rows. `booleans` names columns that can't be cast directly."""

    file: UnitFile
    plan: MomentPlan
    booleans: frozenset[str] = frozenset()

    @property
    def unit_rows(self) -> str:
        roles, aliases = self.file.roles, self.plan.aliases
        experiment, arm = _name(roles["experiment"]), _name(roles["arm"])
        cells = [f"{experiment} as experiment", f"lower({arm}) as arm", "0 as exposure"]
        cells += [f"{_name(roles['unit'])} as unit"] if "unit" in roles else []
        if self.file.is_long:
            cells += [
                metric_alias(_name(roles["metric"]), aliases),
                f"{self._number(roles['value'])} as amount",
            ]
        else:
            cells += [f"{self._number(self.file.metrics[name])} as {alias}" for name, alias in aliases.items()]
        if self.file.rows == "cumulative":
            cells.append(f"{roles['snapshot'].sql if 'snapshot' in roles else 0} as snapshot")
        rows = f"select {', '.join(cells)} from {_SOURCE} where {experiment} is not null and {arm} is not null"
        if self.file.table.keep:
            rows += f" and {self.file.table.keep}"
        return one_row_a_unit(rows, self.file, list(aliases.values()), is_long=self.file.is_long)

    @property
    def repeated(self) -> str | None:
        return query("extract/repeated_units", unit_rows=self.unit_rows) if "unit" in self.file.roles else None

    def _number(self, column: Column) -> str:
        value = f"cast({column.sql} as integer)" if column.name in self.booleans else column.sql
        return f"cast({value} as double)"


def read_units(database: Database, source: Source, config: Config) -> Reading:
    def run(sql: str) -> pd.DataFrame:
        return database.frame(_translate(sql, database.dialect, relation_of(source)))

    (header,) = database.rows(f"{select_all(source)} where 1 = 0")
    table = Table(source.location, Path(), "", "", tuple(Column(name, identifier(name)) for name in header))
    file = unit_layout(_selected(table, source, where_columns(table, source.where)), source, config)
    covariates = find_columns(table, source, config.descriptors)
    named: dict[str, Column] = {
        role: file.roles[role] for role in ("experiment", "arm", "metric") if role in file.roles
    }
    census = run(_census({**named, **{f"f{index}": c for index, c in enumerate(covariates.values())}}, file.table.keep))
    keyed = census.dropna(subset=["experiment", "arm"])
    if keyed.empty:
        raise InputError(f"{source.location}: there are no rows with an experiment and an arm.")
    offered = list(keyed["metric"].dropna().unique()) if file.is_long else []
    available = [m for m in config.metrics if m in file.metrics or m.lower() in map(str.lower, offered)]
    reading = Reading.of(table, offered)
    reading.note("row_without_id", census["row_count"].sum() - keyed["row_count"].sum(), census["row_count"].sum())
    if source.where:
        everything = run(f"select count(*) as row_count from {_SOURCE}")["row_count"].sum()
        reading.note("row_not_selected", everything - census["row_count"].sum(), everything)
    for index, name in enumerate(covariates):
        values = keyed[["experiment", f"f{index}"]].drop_duplicates().set_axis(["experiment", "value"], axis=1)
        reading.add(
            "experiment_facts",
            values.assign(fact=name, number=pd.to_numeric(values["value"], errors="coerce")),
        )
    if not available:
        return reading

    def is_boolean(column: Column) -> bool:
        first = run(f"select {column.sql} as cell from {_SOURCE} where {column.sql} is not null limit 1")
        return bool(first["cell"].dtype == bool)

    cells = [file.roles["value"]] if file.is_long else file.metrics.values()
    plan = MomentPlan.of(config, source, available)
    queries = _Queries(file, plan, frozenset(column.name for column in cells if is_boolean(column)))
    repeats = run(repeats_by_experiment(queries.repeated)) if queries.repeated else pd.DataFrame()
    wide = run(plan.sql(queries.unit_rows, queries.repeated if len(repeats) else None, centred=True))
    arms = arm_spellings(keyed.rename(columns={"arm_key": "key"}))
    counted = repeats.astype({"units": float, "in_two_arms": float}) if len(repeats) else None
    measured = finish_arms(plan, plan.to_long(wide), arms, counted, {})
    return Reading(reading.offers, reading.rows | measured.rows, reading.notes + measured.notes)


def export_query(config: Config, dialect: str, table: str | None, *, has_unit: bool) -> str:
    """The query that `cmma sql` prints. It can't look at the table, so names are the config's."""
    known = [name.value for name in sqlglot.Dialects if name.value]
    dialect = {"postgresql": "postgres"}.get(dialect, dialect)
    if dialect not in known:
        raise InputError(f'--dialect: there is no dialect "{dialect}".{suggestion(dialect, known)}')
    source = next((source for source in config.sources if source.kind == "units"), Source(kind="units", path=("-",)))
    if not (table or source.in_database):
        raise InputError(f"{config.label}: no units source has a table or query. Name the table with --table.")

    def columns(*roles: str) -> dict[str, Column]:
        names = {role: source.columns.get(role, role) for role in roles}
        # Quoting would make the name case-sensitive in some databases.
        return {r: Column(n, n if re.fullmatch(r"[a-z_]\w*", n, re.ASCII) else identifier(n)) for r, n in names.items()}

    is_long = "value" in source.columns
    roles = columns("experiment", "arm")
    if has_unit or is_long:
        roles |= columns("unit")
    if is_long:
        roles |= columns("metric", "value")
    if "snapshot" in source.columns:
        roles |= columns("snapshot")
    selected = _selected(Table("", Path(), "", "", ()), source, columns(*source.where))
    file = UnitFile(
        selected, roles, columns(*config.metrics), rows=source.rows, sums_skip_empty=source.empty_cells == "zero"
    )
    queries = _Queries(file, MomentPlan.of(config, source, config.metrics))
    sql = queries.plan.export_sql(queries.unit_rows, queries.repeated)
    return _translate(sql, dialect, f"{table} as source_rows" if table else relation_of(source))


def _name(column: Column) -> str:
    return f"nullif(trim(cast({column.sql} as varchar)), '')"


def _selected(table: Table, source: Source, columns: Mapping[str, Column]) -> Table:
    return (
        table.only(condition({name: _name(c) for name, c in columns.items()}, source.where)) if source.where else table
    )


def _census(columns: Mapping[str, Column], keep: str | None) -> str:
    cells = ", ".join(f"{_name(column)} as {alias}" for alias, column in columns.items())
    keys = ", ".join(columns)
    return (
        f"select {keys}, lower(arm) as arm_key, count(*) as row_count "
        f"from (select {cells} from {_SOURCE} where {keep or '1 = 1'}) as cells group by {keys}"
    )


def _translate(sql: str, dialect: str, relation: str) -> str:
    try:
        translated = sqlglot.transpile(
            sql,
            read="duckdb",
            write=dialect,
            pretty=True,
            comments=False,
            unsupported_level=sqlglot.ErrorLevel.RAISE,
        )
    except (sqlglot.errors.SqlglotError, ValueError) as error:
        raise InputError(f"the moments query can't be written for {dialect}: {str(error).splitlines()[0]}") from None
    return translated[0].replace(_SOURCE, relation)
