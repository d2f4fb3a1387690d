"""Reading a source's files of summaries.

A query takes far longer to plan than a small file takes to scan, so small files with one layout are read as a stack.
That gives each file just the reading that it would get alone: where files need different choices, the stack is split,
and a file with anything to complain of is read alone.
"""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from contextlib import suppress

import duckdb

from cmma.common.errors import InputError
from cmma.config import Config, Source
from cmma.sources.context import map_locally, read_table
from cmma.sources.extracted import ExtractedRows
from cmma.sources.summaries.growthbook import read_growthbook
from cmma.sources.summaries.rows import read_experiments, read_summaries
from cmma.sources.summaries.statsig import read_statsig
from cmma.store.queries import Connection, Resources, cursor_of
from cmma.tables.files import SourceFile
from cmma.tables.table import Table, UnlikeFilesError, stack

_STACKED_FILES, _SMALL_BYTES = 64, 250_000


def read_files(
    db: Connection, files: Sequence[SourceFile], source: Source, config: Config, resources: Resources
) -> Iterable[ExtractedRows]:
    """A reading for each file, in order. The first file that can't be read raises its error."""

    def read_together(some: Sequence[SourceFile]) -> dict[str, ExtractedRows]:
        with cursor_of(db) as cursor:
            opened = dict(_open_small(cursor, some, source, config, resources))
            by_file = dict(_read_stacks(cursor, list(opened), [table.layout for table in opened], source, config))
        for table, extracted in by_file.items():
            extracted.extend(opened[table])
        return {table.label: extracted for table, extracted in by_file.items()}

    def read_alone(file: SourceFile) -> ExtractedRows:
        def read(table: Table) -> tuple[None, ExtractedRows]:
            if source.kind == "growthbook":
                return None, read_growthbook(cursor, table, source, config, file.name)
            if source.kind == "statsig":
                return None, read_statsig(cursor, table, source, config)
            return None, _read_rows(cursor, table, source, config)[0]

        with cursor_of(db) as cursor:
            return read_table(cursor, file, source, config, resources, read)[1]

    can_stack = len(files) > 1 and source.kind not in ("growthbook", "statsig")
    turns = [files[start : start + _STACKED_FILES] for start in range(0, len(files), _STACKED_FILES) if can_stack]
    done = {label: extracted for turn in map_locally(read_together, turns) for label, extracted in turn.items()}
    return map_locally(lambda file: done.get(file.label) or read_alone(file), files)


def _read_rows(db: Connection, table: Table, source: Source, config: Config) -> list[ExtractedRows]:
    return (read_experiments if source.kind == "experiments" else read_summaries)(db, table, source, config)


def _open_small(
    db: Connection, files: Sequence[SourceFile], source: Source, config: Config, resources: Resources
) -> Iterator[tuple[Table, ExtractedRows]]:
    """The small files that open and have rows, each with the notes of its opening."""
    for file in files:
        with suppress(InputError, OSError):
            if file.local(resources.scratch).path.stat().st_size < _SMALL_BYTES:
                table, extracted = read_table(
                    db, file, source, config, resources, lambda table: (table, ExtractedRows())
                )
                if table:
                    yield table, extracted


def _read_stacks(
    db: Connection, tables: Sequence[Table], keys: Sequence[Hashable], source: Source, config: Config
) -> Iterator[tuple[Table, ExtractedRows]]:
    """The readings of the tables that can be read in a stack with others of the same key."""
    groups: dict[Hashable, list[Table]] = {}
    for table, key in zip(tables, keys, strict=True):
        groups.setdefault(key, []).append(table)
    for alike in (group for group in groups.values() if len(group) > 1):
        try:
            yield from zip(alike, _read_rows(db, stack(alike), source, config), strict=True)
        except UnlikeFilesError as unlike:
            yield from _read_stacks(db, alike, unlike.keys, source, config)
        except (InputError, duckdb.Error):
            continue  # read alone, the file at fault is converted or named
