"""Experiments that the last run had and the sources no longer do."""

from cmma.store.queries import Connection, column, literal, query

KEPT = "kept"


def experiments_only_in(db: Connection, schema: str, other: str) -> list[str]:
    """The experiments that one schema has and the other lacks.

    The schemas are `main`, this run, and `previous`.
    """
    tables = "select experiment from {0}.arm_moments union select experiment from {0}.given_effects"
    experiments = f"select without_zero_decimals(experiment) from ({tables})"
    return column(db, f"({experiments.format(schema)}) except ({experiments.format(other)}) order by all")


def keep_vanished(db: Connection, kpi: str) -> list[str]:
    """Bring back what has rotated out of the sources. Returns the experiments whose KPI comes from there."""
    db.execute(query("extract/keep_vanished", kept=literal(KEPT)))
    kept = " union ".join(
        f"select experiment from {table} where source = {literal(KEPT)} and metric = {literal(kpi)}"
        for table in ("arm_moments", "given_effects")
    )
    return column(db, f"{kept} order by all")
