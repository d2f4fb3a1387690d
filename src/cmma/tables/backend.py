"""Where a table's queries run: in our own DuckDB for files, or in the database that holds it."""

import re
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from uuid import uuid4

import pandas as pd

from cmma.config import Source
from cmma.store.queries import Connection, Resources, job_cursor, literal
from cmma.tables.cells import settle_formats
from cmma.tables.formats import open_parquet
from cmma.tables.table import Column, Table

# Scratch files are read once or twice, so they are written as fast as can be.
_PLAIN = (
    "format parquet, compression uncompressed, dictionary_size_limit 256, write_bloom_filter false, "
    "row_group_size 16384"  # small enough to stay in the processor's cache
)
# SQLite takes few unions in a row.
_MOST_UNIONS = 200


class Backend(ABC):
    """Runs portable SQL, as `cmma.tables.dialects` defines it."""

    def __init__(self, dialect: str) -> None:
        self.dialect = dialect
        self._steps: dict[str, str] = {}

    @abstractmethod
    def run(self, sql: str) -> pd.DataFrame: ...

    @abstractmethod
    def stage(self, sql: str) -> Table:
        """The rows of a query that several later ones read. They stay where they are computed."""

    def step(self, sql: str) -> str:
        """A name by which the queries that are `run` can read this one. Most databases compute it once for each."""
        self._steps[name := f"cmma_step_{len(self._steps)}"] = sql
        return name

    def settle(self, table: Table, source: Source, numbers: Sequence[Column], times: Sequence[Column] = ()) -> Table:
        """The table, ready to read these columns. Only in a file is it to be found out how they are written."""
        return table

    def _with_steps(self, sql: str) -> str:
        """The query, after a `with` clause of the steps that it reads."""
        needed: list[str] = []
        for name, step in reversed(self._steps.items()):
            if any(re.search(rf"\b{name}\b", reader) for reader in (sql, *needed)):
                needed.insert(0, f"{name} as ({step}\n)")
        if not needed:
            return sql
        rest, has_own_steps = re.subn(r"\A(\s*--.*\n)*\s*with\s", "", sql)
        return f"with {', '.join(needed)}{',' if has_own_steps else ''}\n{rest}"


class Local(Backend):
    """The back end of files. It stages rows as files in `scratch`, which any process can read."""

    def __init__(self, db: Connection, scratch: Path) -> None:
        super().__init__("duckdb")
        self.db, self.scratch = db, scratch

    def run(self, sql: str) -> pd.DataFrame:
        return self.db.execute(self._with_steps(sql)).df()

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
