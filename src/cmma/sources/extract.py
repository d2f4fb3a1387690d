"""The extract stage: every source into the workspace's tables."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import pandas as pd

from cmma.common.errors import InputError
from cmma.common.text import listing, suggestion
from cmma.config import Config, Source
from cmma.sources.cache import SourceStore
from cmma.sources.context import Hooks
from cmma.sources.events.read import read_assignments
from cmma.sources.extractor import Extractor
from cmma.sources.facts import match_names
from cmma.sources.patterns.candidates import name_candidates
from cmma.sources.snapshots import SECONDS_A_DAY, fact_days
from cmma.sources.summaries.read import read_summaries
from cmma.sources.units.read import read_units
from cmma.sources.vanished import experiments_in, experiments_only_in, keep_vanished
from cmma.store.queries import Connection, Resources, append, column, literals
from cmma.store.warehouse import READ_TABLES
from cmma.tables.files import unchanged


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
    # Only the rows of an export show that a metric is a ratio. Then every source is asked for its two parts.
    while ratios := _read_sources(extractor := Extractor(db, config, resources, hooks)):
        config = config.with_ratios(ratios)
    config = extractor.config
    match_names(db, experiments_in(db, "main", *["previous"] * config.keep_vanished))
    if pulled := [key for key, store in extractor.stores.items() if store.source.api]:  # a team's own facts overrule
        db.execute(
            f"""delete from experiment_facts where source in {literals(pulled)} and (experiment, fact) in (
                select experiment, fact from experiment_facts
                where source not in {literals(pulled)} and (value is not null or fact = 'shipped'))"""
        )
    stores = extractor.stores.values()
    sources = {store.id: store.source for store in stores}
    kept = keep_vanished(db, config, sources) if config.keep_vanished else []
    _require_names(db, config, list(stores))
    return Extraction(
        config,
        sources,
        {store.id: len(store.offers) for store in stores},
        {store.id: store.files_read for store in stores},
        experiments_only_in(db, "main", "previous"),
        _vanished(db),
        kept,
    )


def _vanished(db: Connection) -> list[str]:
    """Those that may still be running come first."""
    ends, today = fact_days(db, "previous", "end"), time.time() // SECONDS_A_DAY
    return sorted(experiments_only_in(db, "previous", "main"), key=lambda name: ends.get(name, today + 1) <= today)


def _read_sources(extractor: Extractor) -> list[str]:
    """Fill the workspace afresh, or else return the metrics that have turned out to be ratios."""
    db = extractor.db
    for table in READ_TABLES:
        db.execute(f"truncate {table}")
    extractor.config = name_candidates(extractor)
    files = [file for source in extractor.config.sources if source.is_files for file in extractor.files(source)]
    # One source may pass a file over for another.
    used = {file.label for file in files}
    unused = pd.DataFrame({"file": [label for label in extractor.passed_over if label not in used]})
    append(db, "read_notes", unused.assign(reason="file_passed_over", affected=1, total=0))
    with unchanged(files):
        for source in extractor.config.sources:
            if source.traits.is_summary:  # first, as joining a log needs the experiments' ends
                read_summaries(extractor, source)
        if ratios := read_units(extractor):
            return ratios
        read_assignments(extractor)
    return []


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
