"""Opening a source of assignments, events or identities: its files, or its table in a database."""

from collections.abc import Collection, Hashable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, cast

from cmma.common.errors import EmptyTableError
from cmma.sources.cache import SourceStore
from cmma.sources.context import map_locally, read_table
from cmma.sources.events import searches
from cmma.sources.events.cleaning.clocks import survey_zones
from cmma.sources.events.join import DAY, Bounds, day_text
from cmma.sources.events.rows import LogPlan, RawSource, Scan
from cmma.sources.extracted import ExtractedRows
from cmma.sources.extractor import Extractor
from cmma.sources.roles import find_roles
from cmma.sources.selection import select_rows
from cmma.store.queries import job_cursor, scalar
from cmma.tables.backend import Backend, Local
from cmma.tables.cells import settle_formats
from cmma.tables.files import SourceFile
from cmma.tables.formats import check_text
from cmma.tables.table import Table, grouped, stack

if TYPE_CHECKING:
    from cmma.tables.remote import Remote, RemoteTable

_FILES_A_SCAN = 300
# A day for the database's own time zone, and one by which `EventWindow.days` reaches further.
_MARGIN_DAYS = 2
# Times before this day, in 1990, come from clocks that were reset. They are read so that they can be counted.
_RESET_DAY = 7305
_LAST_DAY = 2_000_000  # in the year 7445, which every database can write


def open_source(
    extractor: Extractor,
    backend: Backend,
    store: SourceStore,
    log: LogPlan | None = None,
    bounds: Collection[Bounds] = (),
) -> RawSource:
    """Open a source, and record its files. A `log` in a database is read only on the days of these experiments."""
    if not isinstance(backend, Local):
        return _open_table(cast("Remote", backend), store, log, bounds)
    if log and store.source.kind == "searches":
        files = [searches.read_as_events(backend, store, extractor.files(store.source), extractor.resources, log)]
    else:
        files = _open_files(extractor, store, log)
    return RawSource(backend, store, files, _stacked(files))


def _open_files(extractor: Extractor, store: SourceStore, log: LogPlan | None) -> list[Scan]:
    source, files, opened = store.source, extractor.files(store.source), list[Scan]()

    def open_file(file: SourceFile) -> tuple[Scan | None, ExtractedRows]:
        def survey(table: Table) -> tuple[Scan, ExtractedRows]:
            if not scalar(db, f"select count(*), {check_text(table)} from {table.relation}"):
                raise EmptyTableError(f"{table.label}: there are no rows. Export it again.")
            if not (time := find_roles(table, source).get("time")):
                return Scan(table, source), ExtractedRows.of(table)
            table = settle_formats(db, table, source, list(log.amount_columns(table).values()) if log else [], [time])
            # Without a `timezone`, the zone of a typed time only decides a warning, so reuse the first file's.
            if opened and time.is_typed_time and not source.timezone and time in opened[0].table.columns:
                return replace(opened[0], table=table), ExtractedRows.of(table)
            return Scan(table, source, *survey_zones(db, table, time, source)), ExtractedRows.of(table)

        with job_cursor(extractor.resources) as db:
            return read_table(db, file, source, store.config, extractor.resources, survey)

    for some in (files[:1], files[1:]):
        for file, (scan, extracted) in zip(some, list(map_locally(open_file, some)), strict=True):
            store.add(extracted, file)
            opened += [scan] if scan else []
    store.flush()
    return opened


def _stacked(files: Sequence[Scan]) -> list[Scan]:
    """Files that are read alike as one scan, since planning one for each would take seconds."""

    def key(file_id: int) -> Hashable:
        file, table = files[file_id], files[file_id].table
        return table.layout, table.decimal, table.day_first, file.has_zone, file.is_mixed, file_id // _FILES_A_SCAN

    scans = []
    for ids in grouped(range(len(files)), key):
        table = stack([files[file_id].table for file_id in ids])
        scans.append(replace(files[ids[0]], table=table, file_id=f"{ids}[{table.file} + 1]"))
    return scans


def _open_table(remote: "Remote", store: SourceStore, log: LogPlan | None, bounds: Collection[Bounds]) -> RawSource:
    source, table = store.source, remote.open(store.source)
    extracted = ExtractedRows.of(table)
    if log:
        table = table.only(_on_days(table, remote.dialect, log, bounds))
    scan = Scan(select_rows(remote, table, source.where, extracted), source)
    store.add(extracted, SourceFile(source.location, Path(), ""))
    return RawSource(remote, store, [scan], [scan])


def _on_days(table: "RemoteTable", dialect: str, log: LogPlan, bounds: Collection[Bounds]) -> str:
    """SQL for the rows of the days that some experiment needs, in a form that prunes partitions."""
    time = find_roles(table, log.source)["time"]
    factor = table.micros_factor(time)

    def midnight(day: int) -> str:
        if factor:
            return str(round(day * DAY / factor))
        # Text is compared with a date or a timestamp, whichever the column is, except in Trino.
        return f"date '{day_text(day)}'" if dialect in ("trino", "athena") else f"'{day_text(day)}'"

    before = min(aggregate.start for aggregate in log.aggregates.values())
    stretches: list[tuple[int, int]] = []
    for begun, ended in sorted((max(own.begun, own.earliest), own.ended) for own in bounds):
        first, last = (begun + before) // DAY - _MARGIN_DAYS, ended // DAY + _MARGIN_DAYS
        if stretches and first <= stretches[-1][1] + 1:
            first, last = stretches[-1][0], max(last, stretches.pop()[1])
        stretches.append((first, last))
    tests = [f"{time.sql} is null", f"{time.sql} < {midnight(_RESET_DAY)}"]
    if (table.kind(time), dialect) == ("text", "sqlite"):
        tests.append(f"{table.moment(time)} is null")
    for first, last in stretches:
        until = f" and {time.sql} < {midnight(last + 1)}" if last < _LAST_DAY else ""
        tests.append(f"({time.sql} >= {midnight(first)}{until})")
    return " or ".join(tests)
