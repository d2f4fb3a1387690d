"""What the readers of vendors' exports share: each turns its table into `arms` or `comparisons`."""

from collections.abc import Mapping

from cmma.common.errors import InputError
from cmma.config import Config, Source
from cmma.config.kinds import KINDS
from cmma.sources.roles import Roles
from cmma.sources.summaries.cells import RowsByFile
from cmma.sources.summaries.layout import Layout, Part
from cmma.sources.summaries.rows import read_rows
from cmma.store.queries import Connection
from cmma.tables.table import Table


def vendor_columns(table: Table, names: Mapping[str, str], vendor: str) -> Roles:
    """By role. A name may list others after a space, for older exports."""
    columns = {}
    for role, spellings in names.items():
        if not (column := next(filter(None, map(table.find, spellings.split())), None)):
            raise InputError(
                f'{table.label}: there is no column "{spellings.split()[0]}". Is this {vendor}\'s results export?'
            )
        columns[role] = column
    return columns


def read_whole_population(
    db: Connection, table: Table, columns: Roles, source: Source, config: Config, whole: str, mend: str
) -> RowsByFile:
    """Read the rows that meet `whole`, and count the rest. `mend` is for a file that has only slices."""
    filled = f"{columns['metric'].as_name} is not null"
    counts = f"select count(*), count(*) filter (where not {whole}) from {table.relation} where {filled}"
    total, slices = db.execute(counts).fetchall()[0]
    if total and total == slices:
        raise InputError(f"{table.label}: {mend}.")
    kind = KINDS["comparisons" if "n_control" in columns else "arms"]
    part = Part(columns["metric"], {role: column for role, column in columns.items() if role in kind.figures})
    unused = [column for column in table.columns if column.name not in {used.name for used in columns.values()}]
    by_file = read_rows(db, table.only(whole), source, config, Layout(kind, columns, [part], unused))
    by_file[0].note("dimension_row", slices, total)
    return by_file
