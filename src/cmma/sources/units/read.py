"""Reading the sources of unit rows."""

from cmma.common.errors import InputError
from cmma.config import Source
from cmma.sources.cache import SourceStore, source_id
from cmma.sources.events import searches
from cmma.sources.events.join import experiment_ends
from cmma.sources.extracted import ExtractedRows
from cmma.sources.extractor import Extractor
from cmma.sources.snapshots import fact_days
from cmma.sources.units.source import UnitSource
from cmma.store.queries import in_any_order


def read_units(extractor: Extractor) -> list[str]:
    """Read every source of unit rows, or else stop and return the metrics that have turned out to be ratios."""
    config = extractor.config
    sources = config.sources_of("units")
    in_files = [source for source in sources if not source.in_database]
    log = config.sources_of("searches")[0] if sources and searches.ranking_metrics(config) else None
    joined = _joined_settings(extractor, log, in_files) if log else None
    readers = [UnitSource(extractor, extractor.new_store(source, joined)) for source in in_files]
    for reader in readers:
        if ratios := reader.survey():
            return ratios
    scores = _score_log(extractor, extractor.new_store(log, joined), readers) if log else None
    for reader in readers:
        reader.measure(scores)
    for source in (source for source in sources if source.in_database):
        with extractor.remote(source) as remote:
            reader = UnitSource(extractor, extractor.new_store(source), remote)
            if ratios := reader.survey():
                return ratios
            reader.measure(None)
    return []


def _joined_settings(extractor: Extractor, log: Source, sources: list[Source]) -> list[object]:
    """Any experiment may have searches anywhere in the log, so a change in any of this redoes them all."""
    if not sources:
        raise InputError(f"{log.location}: a search log is joined to units in files. Export the units.")
    config, db = extractor.config, extractor.db
    return [
        [source_id(source, config) for source in (log, *sources)],
        [(file.label, file.stamp) for source in (log, *sources) for file in extractor.files(source)],
        [config.kpi, config.candidates, config.max_degree, config.descriptors, config.recipe.pairs],
        [experiment_ends(db), fact_days(db)],
    ]


def _score_log(extractor: Extractor, store: SourceStore, readers: list[UnitSource]) -> searches.SearchScores | None:
    opened, files = [units for reader in readers for units in reader.opened.values()], extractor.files(store.source)
    if not opened:
        store.carry_all()
        store.close()
        return None
    metrics, notes = searches.ranking_metrics(extractor.config), ExtractedRows()
    with in_any_order(extractor.db):
        logs, scores = searches.read_log(store, files, extractor.resources, metrics)
        scores = searches.for_units(extractor.db, logs, scores, store.source, opened, notes)
    store.add(notes)
    store.files_read = len(files)
    store.close()
    return scores
