"""Reading assignments, with the logs that are joined to them."""

from collections.abc import Callable, Mapping
from functools import cache, partial

from cmma.config import Source
from cmma.sources.cache import source_id
from cmma.sources.events import searches
from cmma.sources.events.files import EventFiles, read_aliases
from cmma.sources.events.rows import plan_logs
from cmma.sources.extractor import Extractor
from cmma.sources.units.moments import MomentPlan
from cmma.store.queries import in_any_order
from cmma.tables.database import open_database
from cmma.tables.files import SourceFile


def read_assignments(extractor: Extractor, files: Mapping[int, list[SourceFile]]) -> None:
    aliases = cache(partial(_aliases, extractor))
    for source in extractor.config.sources:
        if source.kind == "assignments":
            _read_source(extractor, source, files, aliases)


def ranking_for_assignments(extractor: Extractor) -> list[str]:
    metrics = [] if extractor.has_units else searches.ranking_metrics(extractor.config)
    return [metric for metric in metrics if metric not in extractor.config.recipe.events]


def _read_source(
    extractor: Extractor, source: Source, files: Mapping[int, list[SourceFile]], aliases: Callable[[], str | None]
) -> None:
    """`files` has each source's by its `id`, unless they all stay in one database."""
    config, ranking = extractor.config, ranking_for_assignments(extractor)
    plan = MomentPlan.of(config, source, [*config.recipe.events, *ranking])
    plans = [(log, log.source) for log in plan_logs(config, plan.aliases)]
    if ranking:
        search_log = next(other for other in config.sources if other.kind == "searches")
        plans.append((searches.plan_as_events(search_log, {m: plan.aliases[m] for m in ranking}), search_log))
    # What a log gives depends on the assignments only in which of its units are known.
    identities = [other for other in config.sources if other.kind == "identities"]
    joined = [(source_id(other, config), [f.stamp for f in files.get(id(other), ())]) for other in identities]
    logs = [
        (log, extractor.new_store(origin, [repr(log.values), source_id(source, config), joined]))
        for log, origin in plans
    ]
    store = extractor.new_store(source, [repr(plan), [(repr(log.aggregates), log_store.id) for log, log_store in logs]])
    if id(source) not in files:
        from cmma.sources.events.database import join_in_database  # loads sqlglot
        from cmma.tables.remote import Remote

        with open_database(source, config, extractor.hooks.read_secret) as database:
            join_in_database(Remote(database), store, plan, logs, identities)
        extractor.files_read |= {log_store.id: 1 for log_store in (store, *(log_store for _, log_store in logs))}
        return
    with in_any_order(extractor.db):
        reader = EventFiles(store, files[id(source)], extractor.resources, extractor.hooks, aliases())
        extractor.files_read |= reader.read(
            plan, [(log, log_store, files[id(log_store.source)]) for log, log_store in logs]
        )
    extractor.read_as_one |= {
        log_store.id: len(files[id(log_store.source)]) for _, log_store in logs if log_store.source.kind == "searches"
    }


def _aliases(extractor: Extractor) -> str | None:
    sources = [(extractor.new_store(s), extractor.files(s)) for s in extractor.config.sources if s.kind == "identities"]
    extractor.files_read |= {store.id: len(files) for store, files in sources}
    return read_aliases(sources, extractor.resources) if sources else None
