"""Opening a file of any format as a `Table`."""

import json
from collections import deque
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar
from urllib.parse import unquote
from uuid import uuid4

import duckdb
import numpy as np
import pandas as pd

from cmma.common.errors import InputError, is_disk_full, no_rows
from cmma.common.text import listing
from cmma.config import Source
from cmma.store.queries import Connection, column, identifier
from cmma.tables import delimited
from cmma.tables.nested.documents import as_json_lines
from cmma.tables.nested.paths import Shape, json_pointer, without_nan
from cmma.tables.streams import as_utf8, first_bytes, is_gzipped, lines
from cmma.tables.table import Column, Table, constant
from cmma.tables.workbook import open_workbook

T = TypeVar("T")
# The last is for threads that disagree on where a row of CSV starts.
_SCAN_FAULTS = (duckdb.InvalidInputException, duckdb.ConversionException, duckdb.NotImplementedException)


def read_file(
    db: Connection,
    path: Path,
    label: str,
    source: Source,
    hints: Collection[str],
    scratch: Path,
    use: Callable[[Table], T],
) -> T:
    """Open a file and give it to `use`, which must scan every cell of text. If that fails, tidy the text and retry."""

    def attempt(table: Table) -> T:
        table = table.with_columns(_partitions(label))
        return use(table.with_columns(filter(None, (table.find(hint) for hint in sorted(hints) if "." in hint))))

    head = first_bytes(path, label, 4)
    with _as_input_errors(label):
        if not head.strip() and path.stat().st_size < 100:
            raise no_rows(label)
        if head == b"PAR1":
            return attempt(_nan_as_empty(open_parquet(db, path, label)))
        if head == b"PK\x03\x04":
            return attempt(open_workbook(path, label, hints, source.sheet, scratch))
        if head == b"\xd0\xcf\x11\xe0":
            raise InputError(f"{label}: this is an old or locked Excel file. Save it as xlsx or CSV.")
        as_json = is_json(path)
        path = as_utf8(path, label, source.encoding, scratch, is_json=as_json)
        with suppress(*_SCAN_FAULTS):
            if clean := _open_json_lines(db, path, label) if as_json else delimited.open_clean(path, label, hints):
                return attempt(clean)
        if as_json:
            return attempt(_open_json_lines(db, as_json_lines(path, label, scratch), label))
        return attempt(delimited.convert(path, label, hints, scratch))


def check_text(table: Table) -> str:
    """SQL for an aggregate that makes a scan of CSV read every column, as DuckDB checks the UTF-8 only of those."""
    cells = ", ".join(column.text for column in table.columns if not column.is_constant) if table.delimiter else "1"
    return f"count(coalesce({cells}))"


@contextmanager
def reading_of(db: Connection, tables: Sequence[Table]) -> Iterator[None]:
    """If a query of these files finds damage, scan them one by one to name the file that has it."""
    try:
        yield
    except duckdb.Error as error:
        if _is_damage(error):
            for table in (file for stacked in tables for file in stacked.files):
                if table.delimiter:
                    deque(lines(table.path, table.label), maxlen=0)
                with _as_input_errors(table.label):
                    db.execute(f"select max(hash(columns(*))) from {table.scan}").fetchall()
        with _as_input_errors(listing((table.label for table in tables), 3, "or")):
            raise


@contextmanager
def _as_input_errors(label: str) -> Iterator[None]:
    """Turn DuckDB's error on a damaged file into an InputError that names it."""
    try:
        yield
    except duckdb.Error as error:
        if not _is_damage(error):
            raise
        cause = str(error).splitlines()[0]
        raise InputError(f"{label}: can't be read. Export it again. DuckDB says: {cause}") from None


def _is_damage(error: duckdb.Error) -> bool:
    """Whether the error comes from a damaged file.

    For a damaged page of Parquet, DuckDB raises its base class.
    """
    is_fault = isinstance(error, (*_SCAN_FAULTS, duckdb.IOException)) or type(error) is duckdb.Error
    return is_fault and not is_disk_full(error)


def is_json(path: Path) -> bool:
    return bool({".json", ".jsonl", ".ndjson"} & {suffix.lower() for suffix in path.suffixes[-2:]})


def open_parquet(db: Connection, path: Path, label: str) -> Table:
    bare = Table(label, path, "read_parquet", "", ())
    described = db.sql(f"select * from {bare.relation}")
    columns = zip(described.columns, map(Shape.of, described.types), strict=True)
    return bare.with_columns(
        Column(name, identifier(name), shape.type, shape if shape.parts else None) for name, shape in columns
    )


def _nan_as_empty(table: Table) -> Table:
    """Only for a user's file. In our own scratch files, NaN stands for a cell that could not be read."""
    return replace(table, columns=tuple(replace(c, sql=without_nan(c.sql, c.type)) for c in table.columns))


def frame_to_file(db: Connection, frame: Any, label: str, scratch: Path) -> Path:
    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"{label}: `data` must be a pandas DataFrame, not {type(frame).__name__}.")
    path = scratch / f"{uuid4().hex}.parquet"
    named_index = any(name is not None and name not in frame.columns for name in frame.index.names)
    frame = (frame.reset_index() if named_index else frame).rename(columns=str)
    for place, kind in enumerate(frame.dtypes):
        # DuckDB would guess one struct from a sample of the cells, and lose the keys of the others.
        if pd.api.types.is_object_dtype(kind) and any(map(_is_nested, frame.iloc[:, place].dropna().head(100))):
            frame.isetitem(place, frame.iloc[:, place].map(_as_json, na_action="ignore"))
    db.from_df(frame).write_parquet(str(path))
    return path


def _is_nested(cell: object) -> bool:
    return isinstance(cell, dict | list | np.ndarray)


def _as_json(cell: object) -> str:
    def plain(value: object) -> object:
        if isinstance(value, np.ndarray | np.generic):
            return value.tolist()
        return None if value is pd.NA or value is pd.NaT else str(value)

    return cell if isinstance(cell, str) else json.dumps(cell, default=plain)


def _partitions(label: str) -> list[Column]:
    """Columns from Hive-style folders such as `experiment=e1/`."""
    folders = (part.partition("=") for part in Path(label).parent.parts if "=" in part)
    return [
        constant(unquote(name), None if value == "__HIVE_DEFAULT_PARTITION__" else unquote(value))
        for name, _, value in folders
    ]


def _open_json_lines(db: Connection, path: Path, label: str) -> Table:
    options = f", format = 'newline_delimited', compression = '{'gzip' if is_gzipped(path) else 'none'}'"
    bare = Table(label, path, "read_json_objects", options, ())
    keys = column(db, f"select distinct unnest(json_keys(json)) as key from {bare.relation} order by key")
    if not keys:
        raise duckdb.InvalidInputException("no line holds a JSON object")
    columns = (Column(key, f"json_extract_string(json, {json_pointer(key)})") for key in keys)
    return Table(label, path, bare.reader, options, tuple(columns))
