"""The extract stage: every source into the workspace's tables."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from uuid import uuid4

import pandas as pd

from cmma.common.errors import InputError
from cmma.common.text import listing, suggestion
from cmma.config import Config, Source
from cmma.sources.cache import SourceStore, source_id
from cmma.sources.candidates import name_candidates
from cmma.sources.context import Hooks, read_table, source_files
from cmma.sources.design.outside import named_controls
from cmma.sources.events import searches
from cmma.sources.events.files import EventFiles, read_aliases
from cmma.sources.events.join import experiment_ends
from cmma.sources.events.rows import plan_logs
from cmma.sources.reading import Reading
from cmma.sources.snapshots import start_days
from cmma.sources.summaries.files import read_files
from cmma.sources.summaries.mix_ups import check_spreads
from cmma.sources.units.grain import check_repeats
from cmma.sources.units.moments import MomentPlan
from cmma.sources.units.source import UnitSource
from cmma.sources.vanished import experiments_only_in, keep_vanished
from cmma.store.queries import Connection, Resources, append, column, in_any_order, literals
from cmma.store.warehouse import READ_TABLES
from cmma.tables.database import open_database
from cmma.tables.files import SourceFile, unchanged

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
    for table in READ_TABLES:  # a retry starts afresh
        db.execute(f"truncate {table}")
    extractor = _Extractor(db, config, resources, hooks)
    extractor.run()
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


class _Extractor:
    def __init__(self, db: Connection, config: Config, resources: Resources, hooks: Hooks) -> None:
        self.db, self.config, self.resources, self.hooks = db, config, resources, hooks
        self.stores: dict[str, SourceStore] = {}
        self.files_read: dict[str, int] = {}
        self.read_as_one: dict[str, int] = {}
        self.listed: dict[int, list[SourceFile]] = {}
        # A search log serves the unit rows if there are any, and else the assignments.
        self.has_units = any(source.kind == "units" for source in config.sources)

    def run(self) -> None:
        self.config = name_candidates(self.db, self.config, self.resources, self.hooks, self._files)
        sources = self.config.sources
        places = {
            (source.path, source.url_env, source.url_secret) if source.in_database else None
            for source in sources
            if source.kind in _RAW
        }
        stay = ("units", *_RAW) if len(places) == 1 and not self._ranking_for_assignments else ("units",)
        remote = [source for source in sources if source.in_database and source.kind in stay]
        listed = [(s, self._files(s)) for s in sources if not any(s is other for other in remote)]
        on_disk = [file for source, files in listed for file in files if source.path and not source.in_database]
        used = literals(file.label for file in on_disk)
        # One source may pass a file over for another.
        self.db.execute(f"delete from read_notes where file in {used} and reason = 'file_passed_over'")
        with unchanged(on_disk):
            # Joining a log needs the experiments' ends, so summaries come first.
            for source, files in listed:
                if source.kind not in ("units", "searches", *_RAW):
                    self._read_summaries(source, files)
            log = next(((source, files) for source, files in listed if source.kind == "searches"), None)
            if self.has_units:
                self._read_unit_files([(source, files) for source, files in listed if source.kind == "units"], log)
            for source in sources:
                if source.kind == "assignments":
                    self._read_assignments(source, {id(other): files for other, files in listed})
        for source in remote:
            if source.kind == "units":
                self._read_unit_table(source)

    @property
    def _ranking_for_assignments(self) -> list[str]:
        metrics = [] if self.has_units else searches.ranking_metrics(self.config)
        return [metric for metric in metrics if metric not in self.config.recipe.events]

    def _files(self, source: Source) -> list[SourceFile]:
        """The source's files. They are listed once, so that a database is asked once."""
        if id(source) not in self.listed:
            listed = source_files(self.db, source, self.config, self.resources, self.hooks)
            rows = pd.DataFrame({"file": listed.passed_over}).assign(reason="file_passed_over", affected=1, total=0)
            append(self.db, "read_notes", rows)
            self.listed[id(source)] = listed.files
        return self.listed[id(source)]

    def _new_store(self, source: Source, extra: object = None) -> SourceStore:
        identity = source_id(source, self.config, extra)
        while identity in self.stores:  # sources that differ only in `control` or `data`
            identity += "+"
        self.stores[identity] = SourceStore(self.db, source, self.config, identity)
        self.files_read[identity] = 0
        return self.stores[identity]

    def _read_summaries(self, source: Source, files: list[SourceFile]) -> None:
        store = self._new_store(source)
        reusable = store.reusable(files)
        store.carry_files(reusable)
        stale = [file for file in files if file.label not in reusable]
        readings = read_files(self.db, stale, source, self.config, self.resources)
        for done, (file, reading) in enumerate(zip(stale, readings, strict=True), 1):
            store.add(reading, file)
            self.hooks.progress(done / len(stale), f"Reading {source.location}")
        self.files_read[store.id] = len(stale)
        store.close()
        check_spreads(self.db, store)

    def _read_unit_files(
        self, sources: list[tuple[Source, list[SourceFile]]], log: tuple[Source, list[SourceFile]] | None
    ) -> None:
        ranking = searches.ranking_metrics(self.config)
        joined = None
        if log and ranking:
            if not sources:
                raise InputError(f"{log[0].location}: a search log is joined to units in files. Export the units.")
            # Any experiment may have searches anywhere in the log, so a change on either side redoes them all.
            stamps = [(f.label, f.stamp) for _, files in (log, *sources) for f in files]
            shape = [self.config.kpi, self.config.candidates, self.config.max_degree, self.config.descriptors]
            joined = [[source_id(s, self.config) for s, _ in (log, *sources)], stamps, shape]
            joined += [experiment_ends(self.db), start_days(self.db), self.config.recipe.pairs]
        units = [UnitSource(self._new_store(s, joined), files, self.resources, self.hooks) for s, files in sources]
        for source in units:
            source.survey()
        scores = self._score_log(self._new_store(log[0], joined), log[1], units) if log and ranking else None
        for source in units:
            source.measure(scores)
            self.files_read[source.store.id] = len(source.opened)
            source.store.close()
            check_repeats(self.db, source.store)

    def _score_log(
        self, store: SourceStore, files: list[SourceFile], units: list[UnitSource]
    ) -> searches.SearchScores | None:
        opened = [file for source in units for file in source.opened.values()]
        if not opened:
            store.reusable(files)
            store.carry_all()
            store.close()
            return None
        source, metrics, notes = store.source, searches.ranking_metrics(self.config), Reading()
        look = partial(searches.open_log, self.db, source=source, metrics=metrics)
        logs = []
        for file in files:
            log, reading = read_table(self.db, file, source, self.config, self.resources, look)
            store.add(reading, file)
            if log:
                logs.append(log)
        store.flush()
        with in_any_order(self.db):
            scores = searches.score_searches(self.db, logs, source, metrics, self.resources.scratch, notes)
            scores = searches.for_units(self.db, logs, scores, source, opened, notes)
        store.add(notes)
        self.files_read[store.id] = len(files)
        store.close()
        return scores

    def _read_assignments(self, source: Source, files: Mapping[int, list[SourceFile]]) -> None:
        """`files` has each source's by its `id`, unless they all stay in one database."""
        config, ranking = self.config, self._ranking_for_assignments
        plan = MomentPlan.of(config, source, [*config.recipe.events, *ranking])
        plans = [(log, log.source) for log in plan_logs(config, plan.aliases)]
        if ranking:
            search_log = next(other for other in config.sources if other.kind == "searches")
            plans.append((searches.plan_as_events(search_log, {m: plan.aliases[m] for m in ranking}), search_log))
        # What a log gives depends on the assignments only in which of its units are known.
        identities = [other for other in config.sources if other.kind == "identities"]
        joined = [(source_id(other, config), [f.stamp for f in files.get(id(other), ())]) for other in identities]
        logs = [
            (log, self._new_store(origin, [repr(log.values), source_id(source, config), joined]))
            for log, origin in plans
        ]
        store = self._new_store(source, [repr(plan), [(repr(log.aggregates), log_store.id) for log, log_store in logs]])
        if id(source) not in files:
            from cmma.sources.events.database import join_in_database  # loads sqlglot
            from cmma.tables.remote import Remote

            with open_database(source, config, self.hooks.read_secret) as database:
                join_in_database(Remote(database), store, plan, logs, identities)
            self.files_read |= {log_store.id: 1 for log_store in (store, *(log_store for _, log_store in logs))}
            return
        with in_any_order(self.db):
            reader = EventFiles(store, files[id(source)], self.resources, self.hooks, self._aliases)
            self.files_read |= reader.read(
                plan, [(log, log_store, files[id(log_store.source)]) for log, log_store in logs]
            )
        self.read_as_one |= {
            log_store.id: len(files[id(log_store.source)])
            for _, log_store in logs
            if log_store.source.kind == "searches"
        }

    @cached_property
    def _aliases(self) -> str | None:
        sources = [(self._new_store(s), self._files(s)) for s in self.config.sources if s.kind == "identities"]
        self.files_read |= {store.id: len(files) for store, files in sources}
        return read_aliases(sources, self.resources) if sources else None

    def _read_unit_table(self, source: Source) -> None:
        from cmma.sources.units.pushdown import read_units  # loads sqlglot
        from cmma.tables.remote import Remote

        store = self._new_store(source)
        with open_database(source, self.config, self.hooks.read_secret) as database:
            reading = read_units(Remote(database), source, self.config, named_controls(self.db))
        store.add(reading, SourceFile(source.location, self.resources.scratch, uuid4().hex))
        self.files_read[store.id] = 1
        store.close()
        check_repeats(self.db, store)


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
