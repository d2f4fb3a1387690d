"""SQL for a database that cmma can't reach: the moments of unit rows, and a unit's score."""

import re
from collections.abc import Mapping
from pathlib import Path

from cmma.common.errors import InputError
from cmma.config import Config, Source
from cmma.sources.selection import where_kept
from cmma.sources.units.layout import UnitTable, combine, stored_rows
from cmma.sources.units.moments import MomentPlan
from cmma.store.queries import identifier, query
from cmma.tables.database import relation_of
from cmma.tables.dialects import known_dialect, translate
from cmma.tables.remote import RemoteTable
from cmma.tables.table import Column


def export_query(config: Config, dialect: str, table: str | None, *, has_unit: bool) -> str:
    """It can't look at the table, so it takes the names of the columns from the config."""
    dialect = known_dialect(dialect)
    source = next(iter(config.sources_of("units")), Source(kind="units", path=("-",)))
    if not (table or source.in_database):
        raise InputError(f"{config.label}: no units source has a table or query. Name the table with --table.")
    if source.columns.get("cluster") not in (None, source.columns.get("unit", "unit")):
        raise InputError(
            f"{config.label}: a table of arms can't hold errors by cluster. Let cmma read the database, or export the "
            "unit rows."
        )

    def columns(*roles: str) -> dict[str, Column]:
        return {role: _column(source.columns.get(role, role)) for role in roles}

    roles = columns("experiment", "arm", *source.columns.keys() & {"snapshot", "denominator"})
    if "value" in source.columns:
        roles |= columns("unit", "metric", "value")
    elif has_unit:
        roles |= columns("unit")
    unseen = RemoteTable("", Path(), "", "", tuple(map(_column, source.where)), stands_for="cmma_table_0")
    metrics, plan = columns(*config.recipe.metrics), MomentPlan.of(config, source, config.recipe.metrics)
    units = UnitTable(where_kept(unseen, source.where), roles, metrics, {}, source.rows, source.empty_cells)
    rows = combine(stored_rows([units], plan.aliases), units, plan.aliases)
    if "unit" in roles:
        repeated = query("extract/repeated_units", unit_rows=rows, in_test="1 = 1")
        rows = query("extract/unit_members", unit_rows=rows, repeated=repeated)
    relations = {unseen.stands_for: f"{table} as source_rows" if table else relation_of(source)}
    return translate(plan.export_sql(rows, dialect), dialect, relations, pretty=True)


def weighted_sum(config: Config, weights: Mapping[str, float], dialect: str) -> str:
    """An expression over a row for each unit, with the columns, the empty cells and the fixed caps of the config."""
    source, terms = next(iter(config.sources_of("units")), Source(kind="units", path=("-",))), []
    for name, weight in weights.items():
        value = _column(source.columns.get(name, name)).sql
        value = f"coalesce({value}, 0)" if source.empty_cells == "zero" else value
        if name in config.caps and (cap := config.caps[name].value) is not None:
            value = f"case when {value} > {cap} then {cap} else {value} end"
        terms.append(f"{'-' if weight < 0 else '+'} {abs(weight):.6g} * cast({value} as double)")
    return translate(" ".join(terms).removeprefix("+ "), known_dialect(dialect), {})


def _column(name: str) -> Column:
    # Quoting would make the name case-sensitive in some databases.
    return Column(name, name if re.fullmatch(r"[a-z_]\w*", name, re.ASCII) else identifier(name))
