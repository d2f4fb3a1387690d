"""Rows on their way from one query to others, in files of the run's scratch folder that any process can read."""

from pathlib import Path

from cmma.store.queries import Connection
from cmma.tables.backend import Local
from cmma.tables.table import Table


def save(db: Connection, sql: str, scratch: Path, label: str = "a scratch file") -> Table:
    return Local(db, scratch).stage(sql, label)
