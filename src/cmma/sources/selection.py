"""What every table gets before its kind reads it: a name for its experiment if it has none, and `where`."""

import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from cmma.common.errors import EmptyTableError
from cmma.common.text import listing
from cmma.config import Source
from cmma.config.sections import as_cell
from cmma.sources.extracted import ExtractedRows
from cmma.sources.roles import usual_columns
from cmma.store.queries import literal
from cmma.tables.backend import Backend
from cmma.tables.files import SourceFile
from cmma.tables.table import Column, Table, constant

Where = Mapping[str, Sequence[object]]


def named_after_file(table: Table, file: SourceFile, source: Source) -> Table:
    """The table with its file's name as its experiment, if it has no such column.

    Only where no column looks like the experiment's: that one should be mapped, not passed over.
    """
    if source.kind == "growthbook":  # its CSV is always of one experiment
        stem = Path(Path(file.label).name.removesuffix(".gz")).stem
        return table.with_columns([constant("experiment", file.name or stem)])
    if "arm" in source.traits.roles and file.name and "experiment" not in source.columns:
        others = [heading for heading in table.columns if heading.name.strip() not in source.columns.values()]
        if not usual_columns(others, ["experiment"]):
            return replace(
                table.with_columns([constant("experiment", file.name)]), notes=(*table.notes, "named_after_file")
            )
    return table


def where_columns(table: Table, where: Where) -> dict[str, Column]:
    return {name: table.require(name, "`where` names") for name in where}


def condition(cells: Mapping[str, str], where: Where) -> str:
    """SQL for the rows to keep, from each column's trimmed text in lower case. "" matches an empty cell."""
    tests = []
    for name, values in where.items():
        spellings = sorted({form for value in values for form in _spellings(value)})
        cell = f"coalesce({cells[name]}, '')" if "" in spellings else cells[name]
        tests.append(f"{cell} in ({', '.join(map(literal, spellings))})")
    return " and ".join(tests) or "1 = 1"


def where_kept(table: Table, where: Where) -> Table:
    """The table with only the rows that `where` keeps."""
    names = {name: f"lower({table.name(tested)})" for name, tested in where_columns(table, where).items()}
    return table.only(condition(names, where)) if where else table


def select_rows(backend: Backend, table: Table, where: Where, extracted: ExtractedRows) -> Table:
    """What `where_kept` gives. The other rows are counted in `extracted`."""
    if not where:
        return table
    selected = where_kept(table, where)
    counts = f"count(*) as total, count(case when {selected.keep} then 1 end) as kept"
    total, kept = backend.run(f"select {counts} from {table.relation}").iloc[0]
    if not kept:
        offers = []
        for name, tested in where_columns(table, where).items():
            values = backend.run(
                f"select distinct {table.name(tested)} as cell from {table.relation} order by 1 limit 8"
            )
            offers.append(f"{name} has {listing(values['cell'].dropna()) or 'nothing'}")
        raise EmptyTableError(f"{table.label}: no row meets `where`: {'; '.join(offers)}.")
    extracted.note("row_not_selected", total - kept, total)
    return selected


def _spellings(value: object) -> list[str]:
    if isinstance(value, bool):
        return ["true", "t", "yes", "1"] if value else ["false", "f", "no", "0"]
    if isinstance(value, int | float) and value == int(value):
        return [str(int(value)), f"{int(value)}.0"]
    return [as_cell(unicodedata.normalize("NFC", str(value)).strip().lower())]
