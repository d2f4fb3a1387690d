"""Where a table's queries run: in our own DuckDB for files, or in the database that holds it."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import ClassVar, Protocol
from uuid import uuid4

import pandas as pd

from cmma.config import Source
from cmma.store.queries import Connection, Resources, job_cursor, literal
from cmma.tables.cells import settle_formats
from cmma.tables.formats import open_parquet
from cmma.tables.table import Column, Table

# Scratch files are read once or twice, so they are written as fast as can be.
_PLAIN = "format parquet, compression uncompressed, dictionary_size_limit 256, write_bloom_filter false"
# SQLite takes few unions in a row.
_MOST_UNIONS = 200


class Backend(Protocol):
    """Runs portable SQL, as `cmma.tables.dialects` defines it."""

    @property
    def dialect(self) -> str: ...

    def run(self, sql: str) -> pd.DataFrame: ...

    def stage(self, sql: str) -> Table:
        """The rows of a query that later ones read more than once. They stay where they are computed."""

    def settle(self, table: Table, source: Source, numbers: Sequence[Column], times: Sequence[Column] = ()) -> Table:
        """The table, ready to read these columns. Raises if it is unclear how they are written."""


@dataclass(frozen=True)
class Local:
    """The back end of files. It stages rows as files in `scratch`, which any process can read."""

    db: Connection
    scratch: Path
    dialect: ClassVar[str] = "duckdb"

    def run(self, sql: str) -> pd.DataFrame:
        return self.db.execute(sql).df()

    def stage(self, sql: str, label: str = "a scratch file") -> Table:
        path = self.scratch / f"{uuid4().hex}.parquet"
        self.db.execute(f"copy ({sql}\n) to {literal(path)} ({_PLAIN})")
        return open_parquet(self.db, path, label)

    def settle(self, table: Table, source: Source, numbers: Sequence[Column], times: Sequence[Column] = ()) -> Table:
        return settle_formats(self.db, table, source, numbers, times)


@contextmanager
def job_backend(resources: Resources) -> Iterator[Local]:
    """The back end of one job. What the job stages is removed at its end."""
    with job_cursor(resources) as db, TemporaryDirectory(dir=resources.scratch) as scratch:
        yield Local(db, Path(scratch))


def values_query(rows: Iterable[Sequence[str | int]], columns: Sequence[str]) -> str:
    """A portable query for these rows of names and whole numbers."""

    def select(row: Sequence[str | int]) -> str:
        cells = (literal(cell) if isinstance(cell, str) else cell for cell in row)
        return f"select {', '.join(map('{} as {}'.format, cells, columns))}"

    selects = list(map(select, rows))
    return " union all ".join(
        f"select * from ({' union all '.join(selects[start : start + _MOST_UNIONS])}) as some_rows"
        for start in range(0, len(selects), _MOST_UNIONS)
    )
