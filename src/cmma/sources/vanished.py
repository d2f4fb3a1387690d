"""Experiments that the last run had and the sources no longer do."""

from collections.abc import Collection

from cmma.config import Config, Source
from cmma.store.queries import Connection, column, literal, query

KEPT = "kept"
# It starts the id of a source of summaries that add up, and so still marks its rows once the source is gone.
ADDITIVE = "additive "


def adds_up(source: Source) -> bool:
    """Whether validation has to pool the source's rows. Unit rows are added up as they are read."""
    return source.rows == "additive" and source.kind not in ("units", "assignments", "effects")


def kept_sources(sources: Collection[Source]) -> dict[str, Source]:
    """Stand-ins for the sources of kept rows, by the id that those carry. They know every source's labels of arms."""
    stand_in = Source(
        kind="arms",
        path=("the warehouse",),
        rows="cumulative",
        control=tuple(dict.fromkeys(label for source in sources for label in source.control)),
        ignore_arms=tuple(label for source in sources for label in source.ignore_arms),
    )
    return {KEPT: stand_in, ADDITIVE + KEPT: stand_in.model_copy(update={"rows": "additive"})}


def experiments_only_in(db: Connection, schema: str, other: str) -> list[str]:
    """The experiments that one schema has and the other lacks.

    The schemas are `main`, this run, and `previous`.
    """
    experiments = "select experiment from {0}.arm_moments union select experiment from {0}.given_effects"
    return column(db, f"({experiments.format(schema)}) except ({experiments.format(other)}) order by all")


def keep_vanished(db: Connection, config: Config) -> list[str]:
    """Bring back what has rotated out of the sources. Returns the experiments whose KPI comes from there."""
    db.execute(query("extract/keep_vanished", kept=literal(KEPT), marker=literal(ADDITIVE)))
    kept = " union ".join(
        f"select experiment from {table} where ends_with(source, {literal(KEPT)}) and metric = {literal(config.kpi)}"
        for table in ("arm_moments", "given_effects")
    )
    return column(db, f"{kept} order by all")
