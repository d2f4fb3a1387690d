"""CSV and its relatives. DuckDB scans a clean file as it is; any other is first rewritten, as a stream."""

import csv
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import islice
from pathlib import Path
from uuid import uuid4

from cmma.common import limits
from cmma.common.errors import InputError, no_rows
from cmma.store.queries import literal
from cmma.tables.headers import HEADER_SEARCH_ROWS, header_score, stacked_header
from cmma.tables.streams import is_gzipped, lines
from cmma.tables.table import Column, Table

_DELIMITERS = ",;\t|"

csv.field_size_limit(max(csv.field_size_limit(), limits.LINE_BYTES))


def open_clean(path: Path, label: str, hints: Collection[str]) -> Table | None:
    """The file as it is, if its first lines look clean. A later line may still make a scan fail."""
    head, delimiter, row = _layout(path, label, hints)
    rows = _split(head, delimiter)
    if row > 0 or len(rows[0]) < 2 or stacked_header(rows) or any(f'{delimiter} "' in line for line in head):
        return None
    return _table(path, label, rows[0], delimiter)


def convert(path: Path, label: str, hints: Collection[str], scratch: Path) -> Table:
    """A clean copy of the file, without its titles."""
    head, delimiter, row = _layout(path, label, hints)
    row, header = stacked_header(_split(head, delimiter)) or (row, None)
    table = write_table(_records(lines(path, label), label, delimiter, row), label, scratch, row, header)
    return replace(table, has_semicolons=delimiter == ";")


def write_table(
    rows: Iterable[Sequence[str]], label: str, scratch: Path, header_row: int = 0, names: Sequence[str] | None = None
) -> Table:
    """Write rows as clean CSV. Rows that are left out become blank lines, so that row numbers still hold.

    `names` replace the cells of the header row.
    """
    path = scratch / f"{uuid4().hex}.csv"
    header: list[str] = []
    notes: list[str] = []
    has_line_breaks = False
    with path.open("w", encoding="utf-8", newline="") as stream:
        writer = csv.writer(stream, lineterminator="\n", quoting=csv.QUOTE_ALL)
        for index, cells in enumerate(rows):
            filled = len(cells)
            while filled and not cells[filled - 1].strip():
                filled -= 1
            if index < header_row:
                continue
            if index == header_row:
                header = list(names or cells[:filled])
                writer.writerows([header, *[[]] * header_row])  # DuckDB wants the header on the first line
            elif not filled:
                writer.writerow([])
            elif len(cells) == 1 < len(header):
                notes.append("line_of_text")
                writer.writerow([])
            elif filled > len(header) or len(cells) < len(header):
                raise InputError(
                    f"{label}, row {index + 1:,}: {len(cells)} cells, where the header has {len(header)}. "
                    "Look for an unquoted delimiter, or a file that was cut short."
                )
            else:
                writer.writerow(cells[: len(header)])
                has_line_breaks = has_line_breaks or "\n" in (text := "".join(cells)) or "\r" in text
    if not header:
        raise no_rows(label)
    table = _table(path, label, header, ",")
    # Threads that start in the middle of a file can take the lines of a cell for rows.
    options = f"{table.options}, parallel = false" if has_line_breaks else table.options
    return replace(table, options=options, notes=tuple(notes))


def _records(text: Iterator[str], label: str, delimiter: str, header_row: int) -> Iterator[list[str]]:
    # A title is not CSV, and may hold a stray quote.
    yield from ([] for _ in islice(text, header_row))
    reader = csv.reader(text, delimiter=delimiter, skipinitialspace=True, strict=True)
    start = 1
    try:
        for cells in reader:
            yield cells
            start = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{label}, line {header_row + start:,}: {error}. Look for an unclosed quote.") from None


def _split(head: list[str], delimiter: str) -> list[list[str]]:
    return [next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), []) for line in head]


def _layout(path: Path, label: str, hints: Collection[str]) -> tuple[list[str], str, int]:
    """The first lines, the delimiter, and the index of the header's line."""
    head = list(islice(lines(path, label), HEADER_SEARCH_ROWS))
    if not any(line.strip() for line in head):
        raise no_rows(label)
    declared = head[0].strip('"\r\n')
    delimiters = declared[4] if declared.lower().startswith("sep=") and declared[4:] else _DELIMITERS
    scores = {
        (delimiter, row): header_score(cells, hints)
        for delimiter in delimiters
        for row, cells in enumerate(_split(head, delimiter))
    }
    return head, *max(scores, key=scores.__getitem__)


def _table(path: Path, label: str, header: Sequence[str], delimiter: str) -> Table:
    types = ", ".join(f"'c{index}': 'VARCHAR'" for index in range(len(header)))
    # Larger buffers are a few percent quicker, but eight threads then no longer fit a memory limit of 100 MB.
    options = (
        f", auto_detect = false, header = true, delim = {literal(delimiter)}, quote = '\"', escape = '\"', columns = "
        f"{{{types}}}, compression = '{'gzip' if is_gzipped(path) else 'none'}', max_line_size = {limits.LINE_BYTES}, "
        f"buffer_size = {4 * limits.LINE_BYTES}"
    )
    columns = tuple(Column(name, f"c{index}") for index, name in enumerate(header))
    return Table(label, path, "read_csv", options, columns, delimiter, has_semicolons=delimiter == ";")
