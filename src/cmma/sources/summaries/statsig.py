"""Statsig's summaries of experiments and of gates, seen as `arms` and `comparisons`."""

from cmma.common.errors import InputError
from cmma.common.text import quoted
from cmma.config import Config, Source
from cmma.sources.roles import STATSIG_RAW
from cmma.sources.summaries.cells import RowsByFile
from cmma.sources.summaries.vendors import read_whole_population, vendor_columns
from cmma.store.queries import Connection, column, literal, literals
from cmma.tables.table import Column, Table

_COMMON = {"experiment": "name", "metric": "metric_name", "dimension": "metric_dimension dimension"}
EXPERIMENT = _COMMON | {"arm": "experiment_group", "n": "units", "mean": "mean", "se": "stderr"}
GATE = _COMMON | {
    "arm": "rule",
    **{
        f"{role}_{side}": f"{prefix}_{name}"
        for role, name in (("n", "units"), ("mean", "mean"), ("se", "stderr"))
        for side, prefix in (("control", "ctrl"), ("treatment", "test"))
    },
}
HEADERS = tuple(name for names in (*EXPERIMENT.values(), *GATE.values()) for name in names.split())
TOPLINE = "!statsig_topline"
_RAW_KEYS = ("pst_ds", "metric_type", "metric_name", "metric_dimension")


def top_line(db: Connection, table: Table, source: Source, config: Config) -> Table:
    """Statsig's raw metrics without their slices, which repeat what the top line holds. Other tables are unchanged."""
    if source.kind not in ("units", "events") or not (dimension := table.find("metric_dimension")):
        return table
    if source.kind == "events" and table.find("pst_ds") and (unit := table.find(source.columns.get("unit", "unit"))):
        # The export of each experiment that a unit was in has that unit's days.
        keys = ", ".join(key.as_name for key in (unit, *map(table.find, _RAW_KEYS)) if key)
        table = table.with_columns([Column("event_id", f"concat_ws('|', {keys})")])
    tested = [*source.where, *(name for metric in config.metrics.values() for name in metric.where)]
    is_whole = f"lower({dimension.as_name}) = {literal(TOPLINE)}"
    if dimension in map(table.find, tested) or not column(
        db, f"select 1 from {table.relation} where {is_whole} limit 1"
    ):
        return table
    return table.only(is_whole)


def read_statsig(db: Connection, table: Table, source: Source, config: Config) -> RowsByFile:
    if any(map(table.find, ("unit_id", "user_id", "stable_id"))) and not table.find("units"):
        raise InputError(f"{table.label}: {STATSIG_RAW}")
    columns = vendor_columns(table, GATE if table.find("test_units") else EXPERIMENT, "Statsig")
    whole = f"coalesce(lower({columns['dimension'].as_name}) = {literal(TOPLINE)}, false)"
    if typed := typed_name(table):
        wanted, plain = literals(term.lower() for term in config.recipe.terms), columns["metric"].as_name
        columns["metric"] = Column(columns["metric"].name, f"if(lower({typed}) in {wanted}, {typed}, {plain})")
        alike = f"""select list(distinct {typed} order by {typed}) from {table.relation}
            where {whole} and lower({columns["metric"].as_name}) in {wanted}
            group by {columns["experiment"].as_name}, {columns["metric"].as_name}
                having count(distinct lower({typed})) > 1
                order by all"""
        if several := column(db, alike):
            raise InputError(
                f"{table.label}: one name stands for several metrics. In the config, write "
                f"{quoted(several[0], last='or')}."
            )
    if day := table.find("end_date"):
        columns["snapshot"] = day
    mend = f'no row has the {columns["dimension"].name} "{TOPLINE}". Export the whole population'
    return read_whole_population(db, table, columns, source, config, whole, mend)


def typed_name(table: Table) -> str | None:
    """SQL for a metric's name with its type, if the table has both.

    One event can be several metrics, which `checkout (event_count)` tells apart.
    """
    name, metric_type = table.find("metric_name"), table.find("metric_type")
    return f"({name.as_name} || ' (' || to_word({metric_type.as_name}) || ')')" if name and metric_type else None
