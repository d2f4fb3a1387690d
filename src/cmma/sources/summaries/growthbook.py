"""GrowthBook's results in the layout of its CSV, seen as `arms`."""

from cmma.config import Config, Source
from cmma.sources.summaries.cells import RowsByFile
from cmma.sources.summaries.vendors import read_whole_population, vendor_columns
from cmma.store.queries import Connection, literals
from cmma.tables.table import Column, Table

COLUMNS = {"metric": "metric", "arm": "variation", "n": "users", "mean": "perUserValue", "sd": "perUserValueStdDev"}
WHOLE = ("", "all")
# Columns that may come before `metric` without being a dimension.
_NOT_DIMENSIONS = ("", "unnamed: 0", "index", "experiment", *(name.lower() for name in COLUMNS.values()))


def read_growthbook(db: Connection, table: Table, source: Source, config: Config) -> RowsByFile:
    columns = vendor_columns(table, COLUMNS | {"experiment": "experiment"}, "GrowthBook")
    columns["sd"] = Column(columns["sd"].name, f"coalesce({columns['sd'].as_name}, '0')")  # it leaves a 0 empty
    for role, header in (("snapshot", "phase"), ("problem", "cmma_problem")):
        if column := table.find(header):
            columns[role] = column
    whole, mend = "true", ""
    if dimension := _dimension(table, columns["metric"], config):
        whole = f"coalesce(lower({dimension.as_name}), '') in {literals(WHOLE)}"
        mend = f'it is split by "{dimension.name}". Export the results with no dimension'
    by_file = read_whole_population(db, table, columns, source, config, whole, mend)
    by_file[0].note("growthbook_cuped", "problem" not in columns)  # only its JSON can show this
    # Its control is the first variation, whatever that is called. Validation falls back on this.
    numbered = f"""select row_number() over () as ordinal, {columns["experiment"].as_name} as experiment,
        {columns["arm"].as_name} as arm from {table.relation}"""
    firsts = db.execute(f"select experiment, arg_min(arm, ordinal) as value from ({numbered}) group by experiment").df()
    by_file.add("experiment_facts", firsts.dropna().assign(fact="first_arm"))
    by_file.add("experiment_facts", firsts.dropna().assign(fact="has_phases", value="true"))  # they are no ages
    return by_file


def _dimension(table: Table, metric: Column, config: Config) -> Column | None:
    """The column by which the results are split, if any.

    GrowthBook's JSON has a key "dimension". Its CSV has a column before `metric`, named after the dimension.
    """
    first = table.columns[0]
    is_known = first.name.strip().lower() in (*_NOT_DIMENSIONS, *(name.lower() for name in config.descriptors))
    return table.find("dimension") or (first if not is_known and table.columns[1].sql == metric.sql else None)
