"""GrowthBook's and Statsig's exports, seen as `arms` or `comparisons`."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from cmma.common.errors import InputError
from cmma.config import Config, Source
from cmma.sources.reading import Reading
from cmma.sources.summaries.rows import read_summaries
from cmma.store.queries import Connection, literal, literals
from cmma.tables.delimited import write_table
from cmma.tables.formats import load_json
from cmma.tables.table import Column, Table, constant
from cmma.tables.workbook import cell_text

GROWTHBOOK = {
    "metric": "metric",
    "arm": "variation",
    "n": "users",
    "mean": "perUserValue",
    "sd": "perUserValueStdDev",
}
_STATSIG = {"experiment": "name", "metric": "metric_name"}
STATSIG_EXPERIMENT = _STATSIG | {"arm": "experiment_group", "n": "units", "mean": "mean", "se": "stderr"}
STATSIG_GATE = _STATSIG | {
    "arm": "rule",
    **{
        f"{role}_{side}": f"{prefix}_{name}"
        for role, name in (("n", "units"), ("mean", "mean"), ("se", "stderr"))
        for side, prefix in (("control", "ctrl"), ("treatment", "test"))
    },
}
HEADERS = (*GROWTHBOOK.values(), *STATSIG_EXPERIMENT.values(), *STATSIG_GATE.values())

_WHOLE = ("", "all")
_TOPLINE = "!statsig_topline"
# Columns of GrowthBook's CSV that may come before `metric` without being a dimension.
_NOT_DIMENSIONS = ("", "unnamed: 0", "index", "experiment", *(name.lower() for name in GROWTHBOOK.values()))


def read_growthbook(db: Connection, table: Table, source: Source, config: Config) -> Reading:
    columns = _rename(table, GROWTHBOOK, "GrowthBook")
    columns["sd"] = Column("sd", f"coalesce({columns['sd'].as_name}, '0')")  # it writes 0 as an empty cell
    name = Path(table.label).name.removesuffix(".gz")
    columns["experiment"] = replace(table.find("experiment") or constant("", Path(name).stem), name="experiment")
    if phase := table.find("phase"):
        columns["snapshot"] = replace(phase, name="snapshot")
    whole, mend = "true", ""
    if dimension := _dimension(table, columns["metric"], config):
        whole = f"coalesce(lower({dimension.as_name}), '') in {literals(_WHOLE)}"
        mend = f'it is split by "{dimension.name}". Export the results with no dimension'
    reading = _read(db, table, columns, source, config, "arms", whole, mend)
    reading.note("growthbook_cuped", 1)
    return reading


def _dimension(table: Table, metric: Column, config: Config) -> Column | None:
    """GrowthBook's JSON has a key "dimension". Its CSV has a column before `metric`, named after the dimension."""
    first = table.columns[0]
    is_known = first.name.strip().lower() in (*_NOT_DIMENSIONS, *(name.lower() for name in config.descriptors))
    return table.find("dimension") or (first if not is_known and table.columns[1].sql == metric.sql else None)


def read_statsig(db: Connection, table: Table, source: Source, config: Config) -> Reading:
    is_gate = table.find("test_units") is not None
    columns = _rename(table, STATSIG_GATE if is_gate else STATSIG_EXPERIMENT, "Statsig")
    dimension = _rename(table, {"dimension": "metric_dimension"}, "Statsig")["dimension"]
    if metric_type := table.find("metric_type"):
        # One event can be several metrics, which `checkout (event_count)` tells apart.
        plain = columns["metric"].as_name
        typed = f"{plain} || ' (' || {metric_type.as_name} || ')'"
        wanted = literals(term.lower() for term in config.terms)
        columns["metric"] = Column("metric", f"if(lower({typed}) in {wanted}, {typed}, {plain})")
    if day := table.find("end_date"):
        columns["snapshot"] = replace(day, name="snapshot")
    whole = f"coalesce(lower({dimension.as_name}) = {literal(_TOPLINE)}, false)"
    mend = f'no row has the metric_dimension "{_TOPLINE}". Export the whole population'
    return _read(db, table, columns, source, config, "comparisons" if is_gate else "arms", whole, mend)


def growthbook_json(path: Path, label: str, source: Source, wanted: set[str], scratch: Path) -> Table:
    """The REST API's results, in the layout of the CSV. A metric goes by its id if `wanted` has that."""
    try:
        rows = [[cell_text(v) for v in row] for row in _json_rows(load_json(path, label, source.encoding), wanted)]
    except (KeyError, TypeError, AttributeError) as error:
        raise InputError(
            f"{label}: this is not GrowthBook's results JSON ({error}). "
            "Save the response of /experiments/results or /experiments/:id/results."
        ) from None
    return write_table([["dimension", "experiment", "phase", *GROWTHBOOK.values()], *rows], label, scratch)


def _json_rows(document: Any, wanted: set[str]) -> Iterator[list[object]]:
    for result in document["experimentResults"] if "experimentResults" in document else [document["result"]]:
        for part in result["results"]:
            for metric in part["metrics"]:
                by_id = metric["metricId"].lower() in wanted
                name = metric["metricId"] if by_id else metric.get("metricName") or metric["metricId"]
                for arm in metric["variations"]:
                    analysis: dict[str, Any] = next((a for a in arm["analyses"] if a.get("mean") is not None), {})
                    spread = analysis.get("stddev")
                    yield [
                        part.get("dimension"),
                        result["experimentId"],
                        result.get("phase") or 0,
                        name,
                        arm.get("variationName") or arm["variationId"],
                        arm.get("users"),
                        analysis.get("mean"),
                        "null" if spread is None else spread,
                    ]


def _rename(table: Table, names: dict[str, str], vendor: str) -> dict[str, Column]:
    columns = {}
    for role, name in names.items():
        if not (column := table.find(name)):
            raise InputError(f'{table.label}: there is no column "{name}". Is this {vendor}\'s results export?')
        columns[role] = replace(column, name=role)
    return columns


def _read(
    db: Connection,
    table: Table,
    columns: dict[str, Column],
    source: Source,
    config: Config,
    kind: str,
    whole: str,
    mend: str,
) -> Reading:
    """Read the rows that meet `whole`, which are those about the whole population, and count the rest."""
    filled = f"{columns['metric'].as_name} is not null"
    counts = f"select count(*), count(*) filter (where not {whole}) from {table.relation} where {filled}"
    total, slices = db.execute(counts).fetchall()[0]
    if total and total == slices:
        raise InputError(f"{table.label}: {mend}.")
    covariates = filter(None, (table.find(source.columns.get(name, name)) for name in config.descriptors))
    renamed = replace(table, columns=tuple(columns.values())).with_columns(covariates)
    reading = read_summaries(db, renamed, source, config, kind, whole)
    reading.offers += [column.name for column in table.columns]
    reading.note("dimension_row", slices, total)
    return reading
