"""GrowthBook's results in the layout of its CSV, seen as `arms`."""

from pathlib import Path

from cmma.config import Config, Source
from cmma.sources.extracted import ExtractedRows
from cmma.sources.summaries.vendors import read_whole_population, vendor_columns
from cmma.store.queries import Connection, literals, scalar
from cmma.tables.table import Column, Table, constant

COLUMNS = {"metric": "metric", "arm": "variation", "n": "users", "mean": "perUserValue", "sd": "perUserValueStdDev"}
WHOLE = ("", "all")
# Columns that may come before `metric` without being a dimension.
_NOT_DIMENSIONS = ("", "unnamed: 0", "index", "experiment", *(name.lower() for name in COLUMNS.values()))


def read_growthbook(db: Connection, table: Table, source: Source, config: Config, name: str | None) -> ExtractedRows:
    """`name` is the experiment's, for a table that does not say."""
    columns = vendor_columns(table, COLUMNS, "GrowthBook")
    columns["sd"] = Column(
        columns["sd"].name, f"coalesce({columns['sd'].as_name}, '0')"
    )  # it writes 0 as an empty cell
    name = name or Path(Path(table.label).name.removesuffix(".gz")).stem
    columns["experiment"] = table.find("experiment") or constant("experiment", name)
    columns |= {
        role: column
        for role, header in (("snapshot", "phase"), ("problem", "cmma_problem"))
        if (column := table.find(header))
    }
    whole, mend = "true", ""
    if dimension := _dimension(table, columns["metric"], config):
        whole = f"coalesce(lower({dimension.as_name}), '') in {literals(WHOLE)}"
        mend = f'it is split by "{dimension.name}". Export the results with no dimension'
    is_json = "problem" in columns
    if is_json and not scalar(db, f"select count(*) from {table.relation}"):  # its page still has to be counted
        why = "only reports, which have settings of their own" if "growthbook_report" in table.notes else "no results"
        extracted = ExtractedRows(why_empty=f"{table.label}: it has {why}. Export the experiments' standard results.")
        extracted.note("empty_file", 1)
        return extracted
    extracted = read_whole_population(db, table, columns, source, config, whole, mend)
    extracted.note("growthbook_cuped", not is_json)
    # Its control is the first variation, whatever that is called. Validation falls back on this.
    numbered = f"""select row_number() over () as place, {columns["experiment"].as_name} as experiment,
        {columns["arm"].as_name} as arm from {table.relation}"""
    firsts = db.execute(f"select experiment, arg_min(arm, place) as value from ({numbered}) group by experiment").df()
    extracted.add("experiment_facts", firsts.dropna().assign(fact="first_arm"))
    extracted.add("experiment_facts", firsts.dropna().assign(fact="has_phases", value="true"))  # they are no ages
    return extracted


def _dimension(table: Table, metric: Column, config: Config) -> Column | None:
    """The column by which the results are split, if any.

    GrowthBook's JSON has a key "dimension". Its CSV has a column before `metric`, named after the dimension.
    """
    first = table.columns[0]
    is_known = first.name.strip().lower() in (*_NOT_DIMENSIONS, *(name.lower() for name in config.descriptors))
    return table.find("dimension") or (first if not is_known and table.columns[1].sql == metric.sql else None)
