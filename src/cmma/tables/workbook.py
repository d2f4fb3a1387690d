"""xlsx workbooks, rewritten as CSV row by row."""

import re
import threading
import warnings
import zipfile
from collections.abc import Collection, Iterator, Sequence
from contextlib import closing
from itertools import islice
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import ParseError

from cmma.common import limits
from cmma.common.errors import InputError
from cmma.common.text import listing
from cmma.tables.delimited import write_table
from cmma.tables.headers import HEADER_SEARCH_ROWS, header_score, stacked_header
from cmma.tables.table import Table

# Threads share the filters of warnings, so two that set and restore them could leave ours in place.
_ONE_AT_A_TIME = threading.Lock()


def open_workbook(path: Path, label: str, hints: Collection[str], sheet: str | None, scratch: Path) -> Table:
    import openpyxl  # slow to load, and few runs need it

    try:
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
            if size > limits.WORKBOOK_BYTES:
                raise InputError(
                    f"{label}: unpacks to {size:,} bytes; the limit is {limits.WORKBOOK_BYTES:,}. Export it as CSV."
                )
            _require_short_cells(archive, label)
        with _ONE_AT_A_TIME, path.open("rb") as stream, warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # about styles and other parts that we don't read
            with closing(openpyxl.load_workbook(stream, read_only=True, data_only=True)) as book:
                return _convert(_choose_sheet(book, label, hints, sheet), label, hints, scratch)
    except (zipfile.BadZipFile, KeyError, ParseError):
        raise InputError(f"{label}: this is not a whole xlsx workbook. Save it again, or as CSV.") from None


def _require_short_cells(archive: zipfile.ZipFile, label: str) -> None:
    """Look for a long stretch of XML without a tag, as openpyxl would first build all of it in memory."""
    for name in archive.namelist():
        if name.endswith(".xml") and ("worksheets/" in name or "sharedStrings" in name):
            with archive.open(name) as stream:
                while len(block := stream.read(limits.LINE_BYTES)) == limits.LINE_BYTES:
                    if b"<" not in block:
                        raise _too_long(f"{label}: a cell")


def _short(rows: Iterator[list[str]], label: str) -> Iterator[list[str]]:
    for number, row in enumerate(rows, 1):
        if sum(map(len, row)) > limits.LINE_BYTES:
            raise _too_long(f"{label}: row {number:,}")
        yield row


def _too_long(what: str) -> InputError:
    return InputError(f"{what} is longer than the limit of {limits.LINE_BYTES:,} characters. Shorten or remove it.")


def _choose_sheet(book: Any, label: str, hints: Collection[str], name: str | None) -> Any:
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    if name is not None:
        if name not in sheets:
            raise InputError(f'{label}: there is no sheet "{name}". It has {listing(sheets)}.')
        return sheets[name]
    scores = {
        title: max((header_score(row, hints)[0] for row in _head(sheet)), default=-1) for title, sheet in sheets.items()
    }
    best = [title for title, score in scores.items() if score == max(scores.values())]
    if len(best) != 1:
        raise InputError(f"{label}: the sheets {listing(best)} fit equally well. Set `sheet` on its source.")
    return sheets[best[0]]


def _convert(sheet: Any, label: str, hints: Collection[str], scratch: Path) -> Table:
    merged = _merged_ranges(sheet)
    head = list(islice(_unmerged(_rows(sheet), merged), HEADER_SEARCH_ROWS)) or [[]]
    longest = max(map(len, head))
    scores = [header_score(row, hints) for row in _head(sheet) or [[]]]
    plain = scores.index(max(scores))
    header_row, header = stacked_header([row + [""] * (longest - len(row)) for row in head]) or (plain, head[plain])
    width = len(header)
    while width and not header[width - 1].strip():
        width -= 1
    # Cells to the right of the header belong to no column. Below it, a cell merged sideways is a remark, not data.
    downwards = [area for area in merged if area.min_col == area.max_col]
    rows = ((row + [""] * width)[:width] for row in _unmerged(_rows(sheet), downwards))
    return write_table(_short(rows, label), label, scratch, header_row, header[:width])


def _merged_ranges(sheet: Any) -> list[Any]:
    """The sheet's ranges of merged cells.

    openpyxl gives these only if it holds the whole workbook in memory, so they are read from the sheet's XML.
    """
    from openpyxl.worksheet.cell_range import CellRange

    ranges, tail = set(), b""
    with sheet._get_source() as stream:
        while chunk := stream.read(1 << 20):
            ranges |= set(re.findall(rb'mergeCell ref="([A-Z]+\d+:[A-Z]+\d+)"', tail + chunk))
            tail = chunk[-64:]
    return [CellRange(area.decode()) for area in ranges]


def _unmerged(rows: Iterator[list[str]], merged: Sequence[Any]) -> Iterator[list[str]]:
    """The rows with each merged cell's text in all the cells that it covers."""
    waiting = sorted(merged, key=lambda area: -area.min_row)
    active: list[tuple[Any, str]] = []
    for number, row in enumerate(rows, 1):
        while waiting and waiting[-1].min_row == number:
            area = waiting.pop()
            active.append((area, row[area.min_col - 1] if area.min_col <= len(row) else ""))
        active = [(area, text) for area, text in active if area.max_row >= number]
        for area, text in active:
            row += [""] * (area.max_col - len(row))
            row[area.min_col - 1 : area.max_col] = [text] * (area.max_col - area.min_col + 1)
        yield row


def _head(sheet: Any) -> list[list[str]]:
    return list(islice(_rows(sheet), HEADER_SEARCH_ROWS))


def _rows(sheet: Any) -> Iterator[list[str]]:
    sheet.reset_dimensions()  # some programs record a wrong size
    for row in sheet.iter_rows(values_only=True):
        yield [cell_text(value) for value in row]


def cell_text(value: object) -> str:
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e16:
        return str(int(value))
    return "" if value is None else str(value)
