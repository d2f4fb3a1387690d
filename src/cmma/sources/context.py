"""What extraction is given to work with."""

from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, TypeVar
from uuid import uuid4

from cmma.common.text import name_key
from cmma.config import Config, Source
from cmma.sources.roles import hints
from cmma.sources.summaries import vendors
from cmma.store.queries import Connection, Resources
from cmma.tables.database import SecretReader, open_database, select_all
from cmma.tables.delimited import write_table
from cmma.tables.files import SourceFile, list_files
from cmma.tables.formats import frame_to_file, is_json, read_file
from cmma.tables.table import Table
from cmma.tables.workbook import cell_text

T = TypeVar("T")
# Calls a function on each job, anywhere, and yields the results in order.
Mapper = Callable[[Callable[[Any], Any], Sequence[Any]], Iterable[Any]]


def map_locally(function: Callable[[Any], Any], jobs: Sequence[Any]) -> Iterable[Any]:
    """Two at a time: while one job plans a query or works in NumPy, the other keeps DuckDB's threads busy."""
    pool = ThreadPoolExecutor(2)
    try:
        yield from pool.map(function, jobs)
    finally:
        pool.shutdown(cancel_futures=True)


@dataclass(frozen=True)
class Hooks:
    """Where an orchestrator plugs in. `progress` gets the share done of a source, from 0 to 1, and a label."""

    map: Mapper = map_locally
    progress: Callable[[float, str], None] = lambda share, what: None
    read_secret: SecretReader | None = None


def source_files(
    db: Connection, source: Source, config: Config, resources: Resources, hooks: Hooks
) -> list[SourceFile]:
    """The source's files. A DataFrame or a database's rows become a scratch file, which never looks unchanged."""
    if source.data is not None:
        path = frame_to_file(db, source.data, source.location, resources.scratch)
    elif source.in_database:
        with open_database(source, config, hooks.read_secret) as database:
            rows = ([cell_text(value) for value in row] for row in database.rows(select_all(source)))
            path = write_table(rows, source.location, resources.scratch).path
    else:
        return list_files(source, config)
    return [SourceFile(source.location, path, uuid4().hex)]


def read_table(
    db: Connection,
    file: SourceFile,
    source: Source,
    config: Config,
    resources: Resources,
    use: Callable[[Table], T],
) -> T:
    if source.kind == "growthbook" and is_json(file.path):
        wanted = {metric.lower() for metric in config.metrics}
        return use(vendors.growthbook_json(file.path, file.label, source, wanted, resources.scratch))
    expected = hints(source, (*config.metrics, *config.descriptors))
    if source.kind in ("growthbook", "statsig"):
        expected |= {name_key(name) for name in vendors.HEADERS}
    return read_file(db, file.path, file.label, source, expected, resources.scratch, use)
