"""Rows on their way from one query to others, in files of the run's scratch folder that any process can read."""

from pathlib import Path
from uuid import uuid4

from cmma.store.queries import Connection, literal
from cmma.tables.formats import open_parquet
from cmma.tables.table import Table

# They are read once or twice, so they are written as fast as can be.
_PLAIN = "format parquet, compression uncompressed, dictionary_size_limit 256, write_bloom_filter false"


def save(db: Connection, sql: str, scratch: Path, label: str = "a scratch file") -> Table:
    path = scratch / f"{uuid4().hex}.parquet"
    db.execute(f"copy ({sql}) to {literal(path)} ({_PLAIN})")
    return open_parquet(db, path, label)
