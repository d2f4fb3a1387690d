"""What extraction is given to work with."""

from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, TypeVar

from cmma.common.errors import EmptyTableError
from cmma.common.text import name_key
from cmma.config import Config, Source
from cmma.sources.extracted import ExtractedRows
from cmma.sources.roles import find_roles, hints
from cmma.sources.selection import named_after_file, select_rows, where_kept
from cmma.sources.summaries import growthbook, growthbook_json, statsig
from cmma.store.queries import Connection, Resources
from cmma.tables.backend import Local
from cmma.tables.database import SecretReader
from cmma.tables.files import SourceFile
from cmma.tables.formats import is_json, read_file
from cmma.tables.table import Table, constant

T = TypeVar("T")
# Calls a function on each job, anywhere, and yields the results in order.
Mapper = Callable[[Callable[[Any], Any], Sequence[Any]], Iterable[Any]]


def map_locally(function: Callable[[Any], Any], jobs: Sequence[Any]) -> Iterable[Any]:
    """Each job's result, in order. Two run at a time, so that one keeps DuckDB busy while the other is in NumPy."""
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


def read_table(
    db: Connection,
    file: SourceFile,
    source: Source,
    config: Config,
    resources: Resources,
    use: Callable[[Table], tuple[T, ExtractedRows]],
) -> tuple[T | None, ExtractedRows]:
    """Open a file, select its rows, and give it to `use`. A file without rows gives None, and says why."""

    def selected(table: Table) -> tuple[T, ExtractedRows]:
        before = ExtractedRows()
        table = named_after_file(table.with_columns(constant(name, None) for name in file.schema), file, source)
        table = statsig.top_line(db, table, source, config)
        if source.kind == "experiments" and source.where:
            name, is_kept = find_roles(table, source)["experiment"].as_name, where_kept(table, source.where).keep
            rows = f"select distinct {name} as experiment, ({is_kept} is true)::text as value from {table.relation}"
            before.add("experiment_facts", db.execute(rows).df().dropna().assign(fact="selected"))
        opened, extracted = use(select_rows(Local(db, resources.scratch), table, source.where, before))
        extracted.extend(before)
        return opened, extracted

    file = file.local(resources.scratch)
    expected = hints(source, (*config.recipe.metrics, *config.descriptors))
    if source.traits.is_vendor:
        expected |= {name_key(name) for name in (*growthbook.COLUMNS.values(), *statsig.HEADERS)}
    try:
        if source.kind == "growthbook" and is_json(file.path):
            table, pages = growthbook_json.open_results(file, source, config.recipe.metrics, resources.scratch)
            if table is None:
                return None, pages
            opened, extracted = selected(table)
            extracted.extend(pages)
            return opened, extracted
        return read_file(db, file.path, file.label, source, expected, resources.scratch, selected)
    except EmptyTableError as error:
        extracted = ExtractedRows(why_empty=str(error))
        extracted.note("empty_file", 1)
        return None, extracted
