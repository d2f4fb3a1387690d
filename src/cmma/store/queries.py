"""DuckDB connections, the queries under sql/, and quoting.

A query names its inputs as Jinja values, and the warehouse's own tables by their names. Its output is a `Relation`:
a `subquery`, or a table that `materialise` writes once under a fresh name.
"""

import json
import threading
from collections import namedtuple
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, cached_property
from importlib.resources import files
from pathlib import Path
from typing import Any, NewType
from uuid import uuid4

import duckdb
import jinja2
import pandas as pd

from cmma.config import Engine

Connection = duckdb.DuckDBPyConnection
# What may follow `from`: the name of a table, or a query in brackets.
Relation = NewType("Relation", str)

# Half a million rows. With 2,000 trials and 50 candidates, there are six million covariances.
_VECTORS_AT_ONCE = 250
_OPENING = threading.Lock()
OFFLINE: dict[str, Any] = {"autoinstall_known_extensions": False, "python_enable_replacements": False}


@dataclass(frozen=True)
class Resources:
    """What one analysis may use. `scratch` takes spilled and converted data, and is removed after a run."""

    engine: Engine
    scratch: Path

    @cached_property
    def _job_database(self) -> Connection:
        """Jobs read local files, two at a time. DuckDB's own read-ahead would only add threads and buffers to that."""
        return connect(self).execute(
            """set preserve_insertion_order = false; set global read_ahead_depth = 0; set global async_threads = 0;
            set global disable_parquet_prefetching = true"""
        )

    def __reduce__(self) -> tuple[Any, ...]:
        """A job that is sent to another process opens a database of its own there."""
        return Resources, (self.engine, self.scratch)


def connect(resources: Resources) -> Connection:
    """An in-memory database that knows the macros of sql/tables/cells.sql."""
    settings: dict[str, Any] = OFFLINE | {
        "memory_limit": resources.engine.memory_limit,
        "temp_directory": str(resources.scratch / f"spill-{uuid4().hex}"),
        "enable_external_file_cache": False,
    }
    if resources.engine.threads:
        settings["threads"] = resources.engine.threads
    db = duckdb.connect(config=settings)
    db.execute("set enable_progress_bar = false; set global timezone = 'UTC'")
    return db.execute(query("tables/cells"))


def cursor_of(db: Connection) -> Connection:
    """A cursor for another thread, or for one stage. Closing it frees its working tables, even after a failure."""
    with _OPENING:
        return db.cursor().execute("set enable_progress_bar = false")


def job_cursor(resources: Resources) -> Connection:
    """A cursor for one job of extraction. An analysis's jobs share one database, and so one memory limit."""
    with _OPENING:
        return resources._job_database.cursor()


@contextmanager
def in_any_order(db: Connection) -> Iterator[None]:
    """Let large queries give their rows as they come, which takes far less memory."""
    db.execute("set preserve_insertion_order = false")
    try:
        yield
    finally:
        db.execute("reset preserve_insertion_order")


def query(name: str, **values: Any) -> str:
    """The text of sql/NAME.sql. Values are SQL that we built: users' text is quoted before it gets here."""
    return _template(name).render(values).strip()


def subquery(name: str, **values: Any) -> Relation:
    """The rows of sql/NAME.sql, which are computed wherever they are read."""
    return Relation(f"({query(name, **values)})")


def where(rows: Relation, condition: str) -> Relation:
    return Relation(f"(from {rows} where {condition})")


def inline(rows: Iterable[Sequence[object]], **types: str) -> Relation:
    """Rows of plain Python values, under columns with these names and SQL types."""
    cells = literal(json.dumps([dict(zip(types, row, strict=True)) for row in rows]))
    return Relation(f"(select unnest(from_json_strict({cells}, '{json.dumps([types])}'), recursive := true))")


def one_of(names: Iterable[str]) -> Relation:
    """For after `in`, where it is looked up by hash. A plain list is searched from its start for every row."""
    return Relation(f"(select unnest({literals(names)}))")


def materialise(db: Connection, *parts: Relation, lasting: bool = False) -> Relation:
    """A new table of the rows of `parts`, which are computed in turn. It ends with `db`, unless it is `lasting`."""
    table = Relation(f"table_{uuid4().hex}")
    db.execute(f"create {'' if lasting else 'temp'} table {table} as from {parts[0]}")
    for part in parts[1:]:
        db.execute(f"insert into {table} from {part}")
    return table


@cache
def _template(name: str) -> jinja2.Template:
    text = files("cmma.sql").joinpath(f"{name}.sql").read_text(encoding="utf-8")
    return jinja2.Template(text, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True)


def literal(value: object) -> str:
    return "'" + str(value).replace("'", "''") + "'"


def literals(values: Iterable[object]) -> str:
    return "[" + ", ".join(map(literal, values)) + "]::text[]"


def identifier(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def scalar(db: Connection, sql: str) -> Any:
    return db.execute(sql).fetchall()[0][0]


def column(db: Connection, sql: str) -> list[Any]:
    return [row[0] for row in db.execute(sql).fetchall()]


def named_rows(db: Connection, sql: str) -> list[Any]:
    rows = db.execute(sql).fetchall()
    row_type = namedtuple("Row", [name for name, *_ in db.description])  # type: ignore[misc]
    return list(map(row_type._make, rows))


def append(db: Connection, table: str, frame: pd.DataFrame) -> None:
    """Insert a frame by column name. pandas' NaN becomes null."""
    if len(frame):
        db.register("incoming", frame)
        db.execute(f"insert into {table} by name select * from incoming")
        db.unregister("incoming")


def frames(db: Connection, sql: str, vectors: int | None = None) -> Iterator[pd.DataFrame]:
    """A query's rows, so many of DuckDB's vectors of up to 2,048 at a time. With no rows, there is one empty frame."""
    vectors = vectors or _VECTORS_AT_ONCE
    yield db.execute(sql).fetch_df_chunk(vectors)
    while len(rows := db.fetch_df_chunk(vectors)):
        yield rows


def records(frame: pd.DataFrame) -> list[Any]:
    """A dict for each row, with None in its gaps. `to_dict` takes several times as long."""
    names, cells = frame.columns.tolist(), frame.to_numpy(object, copy=True)
    cells[frame.isna().to_numpy(bool)] = None
    return [dict(zip(names, row, strict=True)) for row in cells.tolist()]


def is_locked(error: duckdb.Error) -> bool:
    """Whether another process holds the file. The bare word would also match a damaged block, or a path."""
    return isinstance(error, duckdb.IOException) and any(
        sign in str(error)
        for sign in ("Conflicting lock is held", "Resource temporarily unavailable", "used by another process")
    )
