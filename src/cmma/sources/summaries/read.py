"""Reading the sources of summaries and of facts about experiments. A database's table is read as a file of its rows.

A query takes far longer to plan than a small file takes to scan, so small files with one layout are read as a stack.
That gives each file just the rows that it would get alone: where files need different choices, the stack is split,
and a file with anything to complain of is read alone.
"""

from collections.abc import Hashable, Iterator, Sequence
from contextlib import suppress
from functools import partial

import duckdb

from cmma.common.errors import InputError
from cmma.config import Source
from cmma.sources.context import map_locally, read_table
from cmma.sources.extracted import ExtractedRows
from cmma.sources.extractor import Extractor
from cmma.sources.summaries.growthbook import read_growthbook
from cmma.sources.summaries.mix_ups import check_spreads
from cmma.sources.summaries.rows import read_rows
from cmma.sources.summaries.statsig import read_statsig
from cmma.store.queries import cursor_of
from cmma.tables.files import SourceFile
from cmma.tables.table import Table, UnlikeFilesError, grouped, stack

_STACKED_FILES, _SMALL_BYTES = 64, 250_000
_VENDORS = {"growthbook": read_growthbook, "statsig": read_statsig}


def read_summaries(extractor: Extractor, source: Source) -> None:
    store, files = extractor.new_store(source), extractor.files(source)
    reusable = store.reusable(files)
    store.carry_files(reusable)
    stale = [file for file in files if file.label not in reusable]
    stacked: dict[str, ExtractedRows] = {}
    if len(stale) > 1 and not source.traits.is_vendor:
        turns = [stale[start : start + _STACKED_FILES] for start in range(0, len(stale), _STACKED_FILES)]
        for turn in map_locally(partial(_read_together, extractor, source), turns):
            stacked |= turn
    extracted = map_locally(lambda file: stacked.get(file.label) or _read_alone(extractor, source, file), stale)
    for done, (file, rows) in enumerate(zip(stale, extracted, strict=True), 1):
        store.add(rows, file)
        extractor.hooks.progress(done / len(stale), f"Reading {source.location}")
    store.files_read = len(stale)
    store.close()
    check_spreads(extractor.db, store)


def _read_alone(extractor: Extractor, source: Source, file: SourceFile) -> ExtractedRows:
    def read(table: Table) -> tuple[None, ExtractedRows]:
        return None, _VENDORS.get(source.kind, read_rows)(db, table, source, extractor.config)[0]

    with cursor_of(extractor.db) as db:
        return read_table(db, file, source, extractor.config, extractor.resources, read)[1]


def _read_together(extractor: Extractor, source: Source, files: Sequence[SourceFile]) -> dict[str, ExtractedRows]:
    """By label, the rows of the small files that can be read in a stack."""
    config, resources, opened = extractor.config, extractor.resources, dict[Table, ExtractedRows]()

    def in_stacks(tables: Sequence[Table], keys: Sequence[Hashable]) -> Iterator[tuple[Table, ExtractedRows]]:
        groups = grouped(tables, dict(zip(tables, keys, strict=True)).get)
        for alike in (group for group in groups if len(group) > 1):
            try:
                yield from zip(alike, read_rows(db, stack(alike), source, config), strict=True)
            except UnlikeFilesError as unlike:
                yield from in_stacks(alike, unlike.keys)
            except (InputError, duckdb.Error):
                continue  # read alone, the file at fault is converted or named

    with cursor_of(extractor.db) as db:
        for file in files:
            with suppress(InputError, OSError):
                if file.local(resources.scratch).path.stat().st_size < _SMALL_BYTES:
                    table, notes = read_table(db, file, source, config, resources, lambda t: (t, ExtractedRows()))
                    if table:
                        opened[table] = notes
        extracted = dict(in_stacks(list(opened), [table.layout for table in opened]))
    for table, rows in extracted.items():
        rows.extend(opened[table])
    return {table.label: rows for table, rows in extracted.items()}
