"""Reading assignments, with the logs that are joined to them. If any of their inputs has changed, all are read."""

from collections.abc import Mapping
from contextlib import nullcontext

from cmma.config import Source
from cmma.sources.cache import SourceStore, source_id
from cmma.sources.design.outside import named_controls
from cmma.sources.events import searches
from cmma.sources.events.assignments import read_exposures
from cmma.sources.events.cleaning.clocks import note_clocks
from cmma.sources.events.cleaning.ids import check_matches, read_aliases
from cmma.sources.events.cleaning.rotation import without_rotated
from cmma.sources.events.join import Calendar
from cmma.sources.events.logs import read_log
from cmma.sources.events.measure import Join, measure_join
from cmma.sources.events.opening import open_source
from cmma.sources.events.rows import LogPlan, RawSource, plan_logs
from cmma.sources.events.windows import event_window
from cmma.sources.extractor import Extractor
from cmma.sources.units.moments import MomentPlan
from cmma.store.queries import in_any_order
from cmma.tables.backend import Local


def read_assignments(extractor: Extractor) -> None:
    config, identities = extractor.config, extractor.config.sources_of("identities")
    if not (plans := [(source, *_plan(extractor, source)) for source in config.sources_of("assignments")]):
        return
    sources = [*identities, *(own for source, _, logs in plans for own in (source, *(origin for origin, _ in logs)))]
    places = {(s.path, s.url_env, s.url_secret) if s.in_database and s.kind != "searches" else None for s in sources}
    in_one_database = len(places) == 1 and None not in places
    # A store's id is a digest of all that the join depends on, so the last run's rows are found only while they hold.
    inputs: list[object] = [config.keep_vanished, config.descriptors, named_controls(extractor.db)]
    inputs += [config.kpi, sorted(config.guardrails)]
    inputs += [[repr(plan), [repr((log.values, log.aggregates)) for _, log in logs]] for _, plan, logs in plans]
    inputs += [Calendar.of(extractor.db, source.timezone) for source, _, _ in plans]
    for source in () if in_one_database else sources:
        inputs += [source_id(source, config), [(file.label, file.stamp, file.name) for file in extractor.files(source)]]
    joins = [
        ({extractor.new_store(origin, inputs): log for origin, log in logs}, extractor.new_store(source, inputs), plan)
        for source, plan, logs in plans
    ]
    alias_stores = [extractor.new_store(source, inputs) for source in identities]
    stores = [*alias_stores, *(own for logs, store, _ in joins for own in (store, *logs))]
    if not in_one_database and all(store.was_read for store in stores):
        for store in stores:
            store.carry_all()
    else:
        local = nullcontext(Local(extractor.db, extractor.resources.scratch))
        with extractor.remote(sources[0]) if in_one_database else local as backend, in_any_order(extractor.db):
            pairs = [open_source(extractor, backend, own) for own in alias_stores]
            aliases = read_aliases(pairs) if pairs else None
            for logs, store, plan in joins:
                _join(extractor, open_source(extractor, backend, store), logs, plan, aliases)
        for store in stores:
            store.files_read = len(store.offers)
    for store in stores:
        store.close()


def _plan(extractor: Extractor, source: Source) -> tuple[MomentPlan, list[tuple[Source, LogPlan]]]:
    """The moments to take for an assignments source, and each log's source with what it gives."""
    config = extractor.config
    # A search log serves the unit rows if there are any.
    ranking = [] if config.sources_of("units") else searches.ranking_metrics(config)
    ranking = [metric for metric in ranking if metric not in config.recipe.events]
    plan = MomentPlan.of(config, source, [*config.recipe.events, *ranking])
    logs = [(log.source, log) for log in plan_logs(config, plan.aliases)]
    if ranking:
        search_log = config.sources_of("searches")[0]
        logs.append((search_log, searches.plan_as_events(search_log, {name: plan.aliases[name] for name in ranking})))
    return plan, logs


def _join(
    extractor: Extractor,
    raw: RawSource,
    log_plans: Mapping[SourceStore, LogPlan],
    plan: MomentPlan,
    aliases: str | None,
) -> None:
    """Fill the store of one assignments source with its experiments' moments."""
    store, exposures = raw.store, read_exposures(raw, aliases, extractor.resources.scratch)
    bounds = [exposed.bounds for exposed in exposures.experiments.values()]
    logs = [
        read_log(open_source(extractor, raw.backend, log_store, log, bounds), log, exposures, aliases)
        for log_store, log in log_plans.items()
    ]
    check_matches(store, {name: matches for log in logs for name, matches in log.matches.items()})
    note_clocks(store, exposures.spans, [log.days for log in logs])
    coverage = [log.coverage for log in logs]
    judged, complete = (
        extractor.config.parts_of(extractor.config.kpi, *extractor.config.guardrails),
        store.source.complete_windows,
    )
    windows = {
        name: event_window(exposed, coverage, judged, complete=complete, is_running=name in exposures.running)
        for name, exposed in exposures.experiments.items()
    }
    if windows := without_rotated(store, windows, coverage):
        joined = [log.for_join(f"log{index}") for index, log in enumerate(logs)]
        arms = exposures.arms[exposures.arms["experiment"].isin(windows)]
        join = Join(windows, exposures.rows, joined, arms, plan, exposures.design)
        for extracted in measure_join(extractor, raw.backend, join, f"Joining events to {store.source.location}"):
            store.add(extracted)
