"""The extract stage: every source into the workspace's tables."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from cmma.common.errors import InputError, RatiosFoundError
from cmma.common.text import listing, suggestion
from cmma.config import Config, Source
from cmma.sources.cache import SourceStore
from cmma.sources.candidates import name_candidates
from cmma.sources.context import Hooks
from cmma.sources.events.read import ranking_for_assignments, read_assignments
from cmma.sources.extractor import Extractor
from cmma.sources.summaries.read import read_summaries
from cmma.sources.units.read import read_unit_files, read_unit_table
from cmma.sources.vanished import experiments_only_in, keep_vanished
from cmma.store.queries import Connection, Resources, column, literals
from cmma.store.warehouse import READ_TABLES
from cmma.tables.files import unchanged

_RAW = ("assignments", "events", "identities")


@dataclass(frozen=True)
class Extraction:
    """What was read.

    Attributes:
        config: With the names of its candidates, where it had patterns.
        sources: By the id that their rows carry.
        files, files_read: How many files each source has, and how many had to be read in this run.
        added, vanished: Experiments that only this run has, and that only the last one had.
        kept: Experiments taken from the warehouse, by `keep_vanished`.
    """

    config: Config
    sources: Mapping[str, Source]
    files: Mapping[str, int]
    files_read: Mapping[str, int]
    added: Sequence[str]
    vanished: Sequence[str]
    kept: Sequence[str]


def extract(db: Connection, config: Config, resources: Resources, hooks: Hooks) -> Extraction:
    while True:
        try:
            return _extract(db, config, resources, hooks)
        except RatiosFoundError as found:
            if any(config.metrics[name].ratio for name in config.metrics.keys() & found.names):
                raise
            config = config.with_ratios(found.names)


def _extract(db: Connection, config: Config, resources: Resources, hooks: Hooks) -> Extraction:
    for table in READ_TABLES:  # a retry starts afresh
        db.execute(f"truncate {table}")
    extractor = Extractor(db, config, resources, hooks)
    _read_sources(extractor)
    config = extractor.config
    if pulled := [key for key, store in extractor.stores.items() if store.source.api]:  # a team's own facts overrule
        db.execute(
            f"""delete from experiment_facts where source in {literals(pulled)} and (experiment, fact) in (
                select experiment, fact from experiment_facts
                where source not in {literals(pulled)} and value is not null)"""
        )
    kept = keep_vanished(db, config) if config.keep_vanished else []
    stores = extractor.stores.values()
    _require_names(db, config, list(stores))
    return Extraction(
        config,
        {store.id: store.source for store in stores},
        {store.id: len(store.offers) for store in stores} | extractor.read_as_one,
        extractor.files_read,
        experiments_only_in(db, "main", "previous"),
        experiments_only_in(db, "previous", "main"),
        kept,
    )


def _read_sources(extractor: Extractor) -> None:
    extractor.config = name_candidates(
        extractor.db, extractor.config, extractor.resources, extractor.hooks, extractor.files
    )
    sources = extractor.config.sources
    places = {
        (source.path, source.url_env, source.url_secret) if source.in_database else None
        for source in sources
        if source.kind in _RAW
    }
    stay = ("units", *_RAW) if len(places) == 1 and not ranking_for_assignments(extractor) else ("units",)
    remote = [source for source in sources if source.in_database and source.kind in stay]
    listed = [(s, extractor.files(s)) for s in sources if not any(s is other for other in remote)]
    on_disk = [file for source, files in listed for file in files if source.path and not source.in_database]
    used = literals(file.label for file in on_disk)
    # One source may pass a file over for another.
    extractor.db.execute(f"delete from read_notes where file in {used} and reason = 'file_passed_over'")
    with unchanged(on_disk):
        # Joining a log needs the experiments' ends, so summaries come first.
        for source, files in listed:
            if source.kind not in ("units", "searches", *_RAW):
                read_summaries(extractor, source, files)
        log = next(((source, files) for source, files in listed if source.kind == "searches"), None)
        if extractor.has_units:
            read_unit_files(extractor, [(source, files) for source, files in listed if source.kind == "units"], log)
        read_assignments(extractor, {id(other): files for other, files in listed})
    for source in remote:
        if source.kind == "units":
            read_unit_table(extractor, source)


def _require_names(db: Connection, config: Config, stores: list[SourceStore]) -> None:
    """Every metric and covariate that the config names must be in some source."""
    present = column(db, "select metric from arm_moments union select metric from given_effects")
    present += column(db, "select distinct fact from experiment_facts")
    known = sorted({name for store in stores for offers in store.offers.values() for name in offers if name})
    for name in (*config.recipe.metrics, *config.descriptors):
        if name not in present and name not in config.matched:
            places = listing(store.source.location for store in stores)
            what = "column" if name in config.descriptors else "column or metric"
            hint = suggestion(name, known) or f" They have {listing(known, 30)}."
            asker = f"the override of {key}" if (key := config.overriding(name)) else config.label
            raise InputError(f'{places}: there is no {what} "{name}", which {asker} names.{hint}')
