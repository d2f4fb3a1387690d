"""CSV and its relatives. DuckDB scans a clean file as it is; any other is first rewritten, as a stream."""

import csv
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import islice
from pathlib import Path
from uuid import uuid4

from cmma.common import limits
from cmma.common.errors import EmptyTableError, InputError
from cmma.store.queries import literal
from cmma.tables.headers import HEADER_SEARCH_ROWS, find_header, header_score, stacked_header
from cmma.tables.streams import FALLBACK_ENCODING, detect_encoding, is_gzipped, lines, marked_encoding
from cmma.tables.table import Column, Table

_DELIMITERS = ",;\t|"


def open_clean(path: Path, label: str, hints: Collection[str], encoding: str | None) -> Table | None:
    """The file as it is, if its first lines look clean. A later line may still make a scan fail."""
    if (marked_encoding(path) or encoding or "utf-8") not in ("utf-8", "utf-8-sig"):
        return None
    head = list(islice(lines(path, label, "utf-8-sig", "replace"), HEADER_SEARCH_ROWS))
    delimiter, row, header = _layout(head, label, hints)
    if (
        row > 0
        or len(header) < 2
        or stacked_header(_split(head, delimiter))
        or any("\ufffd" in line or f'{delimiter} "' in line for line in head)
    ):
        return None
    return _table(path, label, header, delimiter)


def convert(path: Path, label: str, hints: Collection[str], setting: str | None, scratch: Path) -> Table:
    """A clean UTF-8 copy of the file, without its titles."""
    encoding = detect_encoding(path, setting)
    head = list(islice(lines(path, label, encoding), HEADER_SEARCH_ROWS))
    delimiter, row, _ = _layout(head, label, hints)
    row, header = stacked_header(_split(head, delimiter)) or (row, None)
    table = write_table(_records(lines(path, label, encoding), label, delimiter, row), label, scratch, row, header)
    if encoding == FALLBACK_ENCODING:
        table = replace(table, notes=(*table.notes, "read_as_cp1252"))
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
        raise EmptyTableError(f"{label}: there are no rows. Export it again.")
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


def _layout(head: list[str], label: str, hints: Collection[str]) -> tuple[str, int, list[str]]:
    """The delimiter, and the header's line index and cells."""
    if not any(line.strip() for line in head):
        raise EmptyTableError(f"{label}: there are no rows. Export it again.")
    if any("\0" in line for line in head):
        raise InputError(f"{label}: this is not text. cmma reads CSV, TSV, Parquet, JSON Lines and xlsx.")
    declared = head[0].strip('"\r\n')
    layouts = []
    for delimiter in declared[4] if declared.lower().startswith("sep=") and declared[4:] else _DELIMITERS:
        rows = _split(head, delimiter)
        row = find_header(rows, hints)
        layouts.append((delimiter, row, rows[row]))
    return max(layouts, key=lambda layout: header_score(layout[2], hints))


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
