"""A first look at a file of unit rows, in one scan: its arms, their sizes and its covariates."""

from collections import Counter
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import pandas as pd

from cmma.common.errors import EmptyTableError, InputError, RatiosFoundError
from cmma.common.text import name_key, quoted
from cmma.config import Config, Source
from cmma.config.recipe import ratio_parts
from cmma.sources.facts import FactCache, read_facts_of_rows
from cmma.sources.reading import Reading
from cmma.sources.roles import find_columns, find_roles
from cmma.sources.units.files import UnitFile, unit_layout, usual_exposure
from cmma.store.queries import Connection, scalar
from cmma.tables.cells import settle_formats
from cmma.tables.formats import check_text
from cmma.tables.table import TEXT, Column, Table

_DAYS = {name_key(name) for name in ("date", "day", "ds", "dt", "event_date", "activity_date", "snapshot_date")}


def survey(
    db: Connection, table: Table, source: Source, config: Config, scratch: Path, fact_cache: FactCache
) -> tuple[UnitFile | None, Reading]:
    """The file's layout if it has any arms, and a reading of its arms and its facts."""
    file = unit_layout(table, source, config)
    roles, covariates = file.roles, find_columns(table, source, config.descriptors)
    times = [roles["snapshot"]] if "snapshot" in roles else []
    if "exposure" in roles and any(other.kind == "searches" for other in config.sources):
        times.append(roles["exposure"])
    # Most text has plain numbers, so it is read as such, and looked at closely only if that fails.
    is_settled = bool(table.has_semicolons or source.decimal or "denominator" in roles)
    table = settle_formats(db, table, source, file.amounts if is_settled else [], times)
    file = replace(file, table=table, unsettled=None if is_settled else source)
    file = _with_exposure(db, file, source, covariates.values())
    if source.rows == "additive":
        file = _with_date(db, file, source, covariates.values())

    census = _census(db, file, covariates)
    keyed = census if (has_keys := census["has_keys"].to_numpy()).all() else census[has_keys]
    if keyed.empty:
        filled = scalar(db, f"select count(*) from {table.relation} where not {table.is_blank}")
        if filled and any(roles[role].is_constant and roles[role].sql == "null" for role in ("experiment", "arm")):
            # A partition for the rows that have no such key.
            reading = Reading(why_empty=f"{table.label}: there are no rows with an experiment and an arm.")
            reading.note("row_without_id", filled, filled)
            return None, reading
        raise (InputError if filled else EmptyTableError)(
            f"{table.label}: there are no rows with an experiment and an arm. Export it again."
        )
    reading = Reading.of(table, long_offers(keyed, table.label, config) if file.is_long else ())
    sizes: Counter[tuple[str, str]] = Counter()
    for experiment, arm, rows in zip(*(keyed[c].tolist() for c in ("experiment", "arm", "row_count")), strict=True):
        sizes[experiment, arm] += rows
    for (experiment, arm), rows in sizes.items():
        reading.add_row("file_arms", experiment=experiment, arm=arm, row_count=rows)
    total = sizes.total()
    if len(keyed) < len(census):
        keyless = f"{roles['experiment'].as_name} is null or {roles['arm'].as_name} is null"
        lost = scalar(db, f"select count(*) from {table.relation} where ({keyless}) and not {table.is_blank}")
        reading.note("row_without_id", lost, lost + total)
    if file.is_long:
        reading.note("row_without_id", keyed["unnamed"].sum(), total)
    reading.add("experiment_facts", read_facts_of_rows(db, keyed, table, source, covariates, scratch, fact_cache))
    tidy = tuple(role for role in ("experiment", "arm") if all(census[f"is_tidy_{role}"].tolist()))
    return replace(file, tidy=tidy, has_keyless_rows=len(keyed) < len(census)), reading


def _with_exposure(db: Connection, file: UnitFile, source: Source, covariates: Collection[Column]) -> UnitFile:
    """The file with the order of its exposures' dates found out. Unless mapped, they are used only if that is clear."""
    if exposure := file.roles.get("exposure"):
        try:
            return replace(file, table=settle_formats(db, file.table, source, [], [exposure]))
        except InputError:
            if "exposure" in source.columns:
                raise
    elif exposure := usual_exposure(file, covariates):
        with suppress(InputError):
            table = settle_formats(db, file.table, source, [], [exposure])
            return replace(file, table=table, roles=file.roles | {"first_exposure": exposure})
    return file


def _with_date(db: Connection, file: UnitFile, source: Source, covariates: Collection[Column]) -> UnitFile:
    """The file with a snapshot role, if one column clearly has it. Totals need none, so nothing is refused."""
    if day := day_column(file, source, covariates):
        with suppress(InputError):
            table = settle_formats(db, file.table, source, [], [day])
            return replace(file, table=table, roles=file.roles | {"snapshot": day})
    return file


def day_column(file: UnitFile, source: Source, covariates: Collection[Column]) -> Column | None:
    """The column that dates a unit's several rows: the one with the role, or else the only one that is named so."""
    taken = [*file.roles.values(), *file.metrics.values(), *covariates]
    dates = [column for column in file.table.columns if name_key(column.name) in _DAYS and column not in taken]
    return find_roles(file.table, source).get("snapshot") or (dates[0] if len(dates) == 1 else None)


def long_offers(census: pd.DataFrame, label: str, config: Config) -> list[str]:
    """The metrics of rows in long form. One whose rows have a denominator is offered as its two parts."""
    names = list(census["metric"].dropna().unique())
    ratios = set(census["metric"][census["divides"] > 0].dropna())
    if whole := [name for name in config.recipe.metrics if name.lower() in map(str.lower, ratios)]:
        raise RatiosFoundError(f"{label}: {quoted(whole)} is a ratio, and its numerator alone would mislead.", whole)
    # In a small file, every denominator of a ratio may happen to be 1.
    asked = [name for name in names if ratio_parts(name)[0].lower() in map(str.lower, config.recipe.metrics)]
    return [*names, *(part for name in sorted({*ratios, *asked}) for part in ratio_parts(name))]


def _census(db: Connection, file: UnitFile, covariates: Mapping[str, Column]) -> pd.DataFrame:
    """The rows of each experiment, arm, metric and set of covariates. Only the few distinct keys are tidied."""
    table, roles = file.table, file.roles
    keys: dict[str, Column] = {role: roles[role] for role in ("experiment", "arm", "metric") if role in roles}
    keys |= {f"fact{index}": column for index, column in enumerate(covariates.values())}
    figures = ["count(*) as row_count"]
    if file.is_long:
        bottom = table.number(roles["denominator"]) if "denominator" in roles else "1"
        figures += [
            f"count(*) - count({roles['unit'].as_id(TEXT)}) as unnamed",
            f"count_if({bottom} not in (0, 1)) as divides",
        ]
    figures.append(f"{check_text(table)} as checked")
    stored = {
        name: replace(keys[name], sql=f"stored_{name}") for name in ("experiment", "arm", "metric") if name in keys
    }
    cells = [f"{key.sql} as {stored[name].sql if name in stored else name}" for name, key in keys.items()]
    # Each use of a macro takes a millisecond to plan, which adds up over many files.
    return db.execute(
        f"""select * exclude ({", ".join(column.sql for column in stored.values())}),
            experiment is not null and arm is not null as has_keys,
            (experiment = {stored["experiment"].text}) is true as is_tidy_experiment,
            (lower(arm) = {stored["arm"].text}) is true as is_tidy_arm
        from (
            select *, {", ".join(f"{column.as_name} as {name}" for name, column in stored.items())} from (
                select {", ".join(cells + figures)} from {table.relation} group by all having count(*) > 0
            )
        )"""
    ).df()
