"""Reading a source of summaries or of facts about experiments."""

from cmma.config import Source
from cmma.sources.extractor import Extractor
from cmma.sources.summaries.files import read_files
from cmma.sources.summaries.mix_ups import check_spreads
from cmma.tables.files import SourceFile


def read_summaries(extractor: Extractor) -> None:
    for source in extractor.config.sources:
        if source.traits.is_summary:
            _read_source(extractor, source, extractor.files(source))


def _read_source(extractor: Extractor, source: Source, files: list[SourceFile]) -> None:
    store = extractor.new_store(source)
    reusable = store.reusable(files)
    store.carry_files(reusable)
    stale = [file for file in files if file.label not in reusable]
    by_file = read_files(extractor.db, stale, source, extractor.config, extractor.resources)
    for done, (file, extracted) in enumerate(zip(stale, by_file, strict=True), 1):
        store.add(extracted, file)
        extractor.hooks.progress(done / len(stale), f"Reading {source.location}")
    extractor.files_read[store.id] = len(stale)
    store.close()
    check_spreads(extractor.db, store)
