"""Noticing a column of the assignments whose values were randomised in place of the units."""

from collections.abc import Callable, Mapping

import pandas as pd

from cmma.config import Config, Source
from cmma.sources.design.clusters import refuse_clusters
from cmma.sources.design.outside import Arms, in_test
from cmma.sources.events.join import Bounds, ends_query
from cmma.sources.events.rows import Cells
from cmma.sources.names import names_a_time
from cmma.sources.roles import find_columns, find_roles
from cmma.sources.selection import where_columns
from cmma.store.queries import query
from cmma.tables.table import Column


def unused_columns(cells: Cells, source: Source, config: Config) -> dict[str, Column]:
    """The columns that could be clusters, as other0, other1, …, unless the source says what was randomised."""
    table = cells.table
    used = {*find_roles(table, source).values(), *find_columns(table, source, config.descriptors).values()}
    used |= {column for name, column in where_columns(table, source.where).items() if len(source.where[name]) == 1}
    unused = (c for c in table.columns if not (c in used or c.is_constant or c.is_typed_time or names_a_time(c.name)))
    return {} if "cluster" in source.columns else {f"other{index}": column for index, column in enumerate(unused)}


def notice_clusters(
    rows: str,
    others: Mapping[str, Column],
    bounds: Mapping[str, Bounds],
    outside: Arms,
    cells: Cells,
    source: Source,
    run: Callable[[str], pd.DataFrame],
) -> None:
    """Raise if one of `others` lies within the arms of an experiment. `rows` is from `assignment_rows`."""
    assignments = f"select * from ({rows}) as assignments where {in_test(outside)}"
    units = query("events/unit_columns", assignments=assignments, ends=ends_query(bounds), keys=list(others))
    names = {alias: column.name for alias, column in others.items()}
    refuse_clusters(run, units, names, cells.table.label, source, find_roles(cells.table, source)["unit"].name)
