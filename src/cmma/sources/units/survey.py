"""A first look at a table of unit rows: its arms, their sizes and its covariates. Text is parsed here, and once."""

from collections import Counter
from collections.abc import Callable, Collection, Hashable, Sequence
from contextlib import suppress
from dataclasses import replace

import duckdb
import pandas as pd

from cmma.common.errors import InputError
from cmma.config import Config, Source
from cmma.config.recipe import ratio_parts
from cmma.sources.extracted import ExtractedRows
from cmma.sources.facts import FactCache, read_facts_of_rows
from cmma.sources.roles import Roles
from cmma.sources.snapshots import snapshot_day, snapshot_order
from cmma.sources.units.layout import UnitTable, long_names, unit_layout, usual_times
from cmma.store.queries import literal, query
from cmma.tables.backend import Backend, Local
from cmma.tables.table import TEXT, Column, Table, stack


def open_units(backend: Backend, table: Table, source: Source, config: Config) -> tuple[UnitTable, ExtractedRows]:
    """The table's layout. A file that has its amounts as text is parsed into a copy."""
    units = unit_layout(table, source, config)
    units = replace(units, roles=units.roles | usual_times(units))
    if not isinstance(backend, Local) or not (table.is_text or any(not c.is_typed_number for c in units.amounts)):
        return units, ExtractedRows()
    # Most text has plain numbers, so it is read as such, and looked at closely only if that fails.
    if table.has_semicolons or source.decimal or "denominator" in units.roles:
        units = replace(units, table=backend.settle(table, source, units.amounts))
    if table.is_text and not units.table.decimal:
        with suppress(duckdb.ConversionException):  # a bare cast is quickest, and fails at the first NA
            return _parsed(backend, units, lambda column: f"cast({column.text} as double)"), ExtractedRows()
    return _parsed(backend, units, units.table.number), ExtractedRows()


def take_census(backend: Backend, tables: Sequence[UnitTable]) -> list[pd.DataFrame]:
    """Each table's rows of table_census.sql. Files of one layout share a query, as planning it takes longest."""
    alike: dict[Hashable, list[int]] = {}
    for index, units in enumerate(tables):
        alike.setdefault((units.table.layout, *units.roles, *units.metrics, *units.covariates), []).append(index)
    by_table: dict[int, pd.DataFrame] = {}
    for indices in alike.values():
        rows = _census(backend, [tables[index] for index in indices])
        positions = rows.groupby("file_number").indices
        by_table |= {index: rows.take(positions.get(number, [])) for number, index in enumerate(indices)}
    return [by_table[index] for index in range(len(tables))]


def survey(
    backend: Backend,
    local: Local,
    units: UnitTable,
    census: pd.DataFrame,
    source: Source,
    config: Config,
    fact_cache: FactCache,
) -> tuple[UnitTable | None, ExtractedRows]:
    """The table if it has any arms, and its arms and facts. For a file, `backend` is `local`."""
    given = units.original or units
    if units.original and not given.table.decimal and _has_unread_numbers(census, config):
        settled = replace(given, table=local.settle(given.table, source, given.amounts))
        units.table.path.unlink()
        units = _parsed(local, settled, settled.table.number)
    keyed = census if (has_keys := census["has_keys"].to_numpy(bool)).all() else census[has_keys]
    keyless = _count_keyless(backend, given) if len(keyed) < len(census) else 0
    if keyed.empty:
        return None, _without_arms(given, keyless)

    extracted = ExtractedRows.of(given.table, _long_offers(keyed, config) if units.is_long else ())
    sizes: Counter[tuple[str, str]] = Counter()
    for experiment, arm, rows in zip(*(keyed[c].tolist() for c in ("experiment", "arm", "row_count")), strict=True):
        sizes[experiment, arm] += rows
    for (experiment, arm), rows in sizes.items():
        extracted.add_row("file_arms", experiment=experiment, arm=arm, row_count=rows)
    extracted.note("row_without_id", keyless, keyless + sizes.total())
    if units.is_long:
        extracted.note("row_without_id", keyed["unnamed"].sum(), sizes.total())
    facts = read_facts_of_rows(local.db, keyed, given.table, source, given.covariates, local.scratch, fact_cache)
    extracted.add("experiment_facts", facts)
    keys = _tidy_keys(units, census) if backend is local else _arms_in_lower_case(local, units, keyed)
    units = replace(units, surveyed=keys, has_keyless_rows=len(keyed) < len(census))
    return _with_times(backend, units, source, config), extracted


def _parsed(backend: Local, units: UnitTable, number: Callable[[Column], str]) -> UnitTable:
    """A scratch copy of the columns in use, in which the amounts are numbers."""
    table = units.table
    cells: dict[str, Column] = {}

    def copy(columns: Roles, numbers: Collection[str] = ()) -> Roles:
        copies = {}
        for key, column in columns.items():
            sql, kind = (column.text, TEXT) if column.is_constant else (column.sql, column.type)
            if key in numbers:
                sql, kind = number(column), "DOUBLE"
            copies[key] = cells.setdefault(sql, Column(column.name, f"cell{len(cells)}", kind))
        return copies

    roles = copy(units.roles, ("value", "denominator"))
    metrics, covariates = copy(units.metrics, units.metrics), copy(units.covariates)
    if table.delimiter and units.unused:  # DuckDB checks the encoding only of the columns that it reads
        cells[f"coalesce({', '.join(column.sql for column in units.unused)}) is null"] = Column("", "has_no_more")
    selection = ", ".join(f"{sql} as {column.sql}" for sql, column in cells.items())
    staged = backend.stage(f"select {selection} from {table.relation}", table.label)
    staged = replace(staged, columns=tuple(cells.values()), has_semicolons=table.has_semicolons)
    return replace(units, table=staged, roles=roles, metrics=metrics, covariates=covariates, original=units)


def _census(backend: Backend, alike: Sequence[UnitTable]) -> pd.DataFrame:
    units = alike[0]
    table = stack([other.table for other in alike])
    stacked = dict(zip(units.table.columns, table.columns, strict=True))
    roles = {role: stacked.get(column, column) for role, column in units.roles.items()}
    keys = {role: roles[role] for role in ("experiment", "arm", "metric") if role in roles}
    stored = {f"stored_{role}": column for role, column in keys.items()}
    stored |= {f"fact{index}": stacked.get(c, c) for index, c in enumerate(units.covariates.values())}
    flags = {"unread": " or ".join(f"isnan({column.sql})" for column in units.amounts)} if units.original else {}
    if units.is_long:
        bottom = table.number(roles["denominator"]) if "denominator" in roles else "1"
        flags |= {"unnamed": f"{table.key(roles['unit'])} is null", "divides": f"{bottom} not in (0, 1)"}
    sql = query(
        "extract/table_census",
        relation=table.relation,
        stored={"file_number": table.file} | {alias: table.stored(column) for alias, column in stored.items()},
        names={role: table.name(Column("", f"stored_{role}", column.type)) for role, column in keys.items()},
        flags={name: test or "1 = 0" for name, test in flags.items()},
    )
    return backend.run(sql)


def _has_unread_numbers(census: pd.DataFrame, config: Config) -> bool:
    """Whether a row that counts has a cell that is no plain number."""
    if not census["unread"].any():
        return False
    rows = census[(census["unread"] > 0) & (census["has_keys"] > 0)]
    wanted = {name.lower() for names in long_names(config.recipe.metrics).values() for name in names}
    return any(name.lower() in wanted for name in rows["metric"].dropna()) if "metric" in rows else len(rows) > 0


def _count_keyless(backend: Backend, units: UnitTable) -> int:
    """The rows that lack an experiment or an arm, and are not blank."""
    table, cells = units.table, units.cells
    keyless = f"({cells['experiment']} is null or {cells['arm']} is null) and not {table.is_blank}"
    return int(backend.run(f"select count(*) as row_count from {table.relation} where {keyless}")["row_count"][0])


def _without_arms(units: UnitTable, keyless: int) -> ExtractedRows:
    """What an empty file gives, or a partition for the rows without a key. Raises for any other table without arms."""
    problem = f"{units.table.label}: there are no rows with an experiment and an arm. Export it again."
    keys = [units.roles["experiment"], units.roles["arm"]]
    if keyless and not any(column.is_constant and column.sql == "null" for column in keys):
        raise InputError(problem)
    extracted = ExtractedRows(why_empty=problem)
    extracted.note("row_without_id", keyless, keyless)
    extracted.note("empty_file", not keyless)
    return extracted


def _long_offers(census: pd.DataFrame, config: Config) -> list[str]:
    """The metrics of rows in long form. One whose rows have a denominator is offered as its two parts."""
    names = list(census["metric"].dropna().unique())
    ratios = set(census["metric"][census["divides"] > 0].dropna())
    # In a small file, every denominator of a ratio may happen to be 1.
    asked = [name for name in names if ratio_parts(name)[0].lower() in map(str.lower, config.recipe.metrics)]
    return [*names, *(part for name in sorted({*ratios, *asked}) for part in ratio_parts(name))]


def _tidy_keys(units: UnitTable, census: pd.DataFrame) -> dict[str, str]:
    """SQL for a file's keys whose cells need no trimming or change of case, which saves time on every row."""
    return {role: units.roles[role].text for role in ("experiment", "arm") if all(census[f"is_tidy_{role}"].tolist())}


def _arms_in_lower_case(local: Local, units: UnitTable, census: pd.DataFrame) -> dict[str, str]:
    """SQL for a database's arms, if it puts some in lower case otherwise than DuckDB does. Some know only ASCII."""
    arms = local.db.from_df(census).filter("lower(arm) <> arm_key").select("arm, lower(arm)").distinct().fetchall()
    cases = " ".join(f"when {literal(arm)} then {literal(key)}" for arm, key in arms)
    return {"arm": f"case {units.table.name(units.roles['arm'])} {cases} else {units.cells['arm']} end"} if arms else {}


def _with_times(backend: Backend, units: UnitTable, source: Source, config: Config) -> UnitTable:
    """The table with the cells of its times. One that the result does not need counts only if it is clearly written."""
    roles, cells, is_file = dict(units.roles), units.cells, isinstance(backend, Local)
    has_searches = is_file and any(other.kind == "searches" for other in config.sources)
    needs = {
        "snapshot": is_file and source.rows == "cumulative",
        "exposure": "exposure" in source.columns or has_searches,
    }
    needed = {role: column for role, column in roles.items() if needs.get(role)}
    for role in filter(units.roles.get, ("snapshot", "first_exposure", "exposure")):  # the last gives the first day
        try:
            table = backend.settle(units.table, source, [], list((needed | {role: roles[role]}).values()))
            order = snapshot_order(table, roles[role])
        except InputError:
            if role in needed:
                raise
            del roles[role]
            continue
        # A number in a column that is only named like an exposure may count the exposures.
        cells["first_day"] = snapshot_day(order, may_be_plain=role == "snapshot" or role in source.columns)
        if role == "snapshot":
            cells["row_day"] = cells["first_day"]
        if is_file:
            cells[role] = order if role == "snapshot" else table.time(roles[role])
    if "snapshot" not in roles and source.rows == "additive":
        cells["snapshot"] = "cast(null as double)"
    return replace(units, roles=roles, surveyed=cells)
