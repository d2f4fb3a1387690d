"""Reading the sources of unit rows."""

from functools import partial
from uuid import uuid4

from cmma.common.errors import InputError
from cmma.config import Source
from cmma.sources.cache import SourceStore, source_id
from cmma.sources.context import read_table
from cmma.sources.design.outside import named_controls
from cmma.sources.events import searches
from cmma.sources.events.join import experiment_ends
from cmma.sources.extractor import Extractor
from cmma.sources.reading import Reading
from cmma.sources.snapshots import start_days
from cmma.sources.units.grain import check_repeats
from cmma.sources.units.source import UnitSource
from cmma.store.queries import in_any_order
from cmma.tables.database import open_database
from cmma.tables.files import SourceFile


def read_unit_files(
    extractor: Extractor, sources: list[tuple[Source, list[SourceFile]]], log: tuple[Source, list[SourceFile]] | None
) -> None:
    ranking = searches.ranking_metrics(extractor.config)
    joined = None
    if log and ranking:
        if not sources:
            raise InputError(f"{log[0].location}: a search log is joined to units in files. Export the units.")
        # Any experiment may have searches anywhere in the log, so a change on either side redoes them all.
        stamps = [(f.label, f.stamp) for _, files in (log, *sources) for f in files]
        shape = [
            extractor.config.kpi,
            extractor.config.candidates,
            extractor.config.max_degree,
            extractor.config.descriptors,
        ]
        joined = [[source_id(s, extractor.config) for s, _ in (log, *sources)], stamps, shape]
        joined += [experiment_ends(extractor.db), start_days(extractor.db), extractor.config.recipe.pairs]
    units = [
        UnitSource(extractor.new_store(s, joined), files, extractor.resources, extractor.hooks) for s, files in sources
    ]
    for source in units:
        source.survey()
    scores = _score_log(extractor, extractor.new_store(log[0], joined), log[1], units) if log and ranking else None
    for source in units:
        source.measure(scores)
        extractor.files_read[source.store.id] = len(source.opened)
        source.store.close()
        check_repeats(extractor.db, source.store)


def _score_log(
    extractor: Extractor, store: SourceStore, files: list[SourceFile], units: list[UnitSource]
) -> searches.SearchScores | None:
    opened = [file for source in units for file in source.opened.values()]
    if not opened:
        store.reusable(files)
        store.carry_all()
        store.close()
        return None
    source, metrics, notes = store.source, searches.ranking_metrics(extractor.config), Reading()
    look = partial(searches.open_log, extractor.db, source=source, metrics=metrics)
    logs = []
    for file in files:
        log, reading = read_table(extractor.db, file, source, extractor.config, extractor.resources, look)
        store.add(reading, file)
        if log:
            logs.append(log)
    store.flush()
    with in_any_order(extractor.db):
        scores = searches.score_searches(extractor.db, logs, source, metrics, extractor.resources.scratch, notes)
        scores = searches.for_units(extractor.db, logs, scores, source, opened, notes)
    store.add(notes)
    extractor.files_read[store.id] = len(files)
    store.close()
    return scores


def read_unit_table(extractor: Extractor, source: Source) -> None:
    from cmma.sources.units.pushdown import read_units  # loads sqlglot
    from cmma.tables.remote import Remote

    store = extractor.new_store(source)
    with open_database(source, extractor.config, extractor.hooks.read_secret) as database:
        reading = read_units(Remote(database), source, extractor.config, named_controls(extractor.db))
    store.add(reading, SourceFile(source.location, extractor.resources.scratch, uuid4().hex))
    extractor.files_read[store.id] = 1
    store.close()
    check_repeats(extractor.db, store)
