"""Joining experiments to their days of the logs, and taking the moments of the unit rows that result."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import pandas as pd

from cmma.common.limits import AGES
from cmma.sources.design.strata import Design
from cmma.sources.events.join import DAY, NEVER, Bounds, Log, ends_query, join_events
from cmma.sources.events.windows import EventWindow, mark_gaps
from cmma.sources.extracted import ExtractedRows
from cmma.sources.extractor import Extractor
from cmma.sources.units.arms import Units, measure_units
from cmma.sources.units.moments import MomentPlan
from cmma.sources.units.snapshots import add_snapshots
from cmma.store.queries import Relation, Resources, literal, literals, materialise, query
from cmma.tables.backend import Backend, Local, job_backend

# Smaller groups fit the processor's cache better, and each of them scans its days of the log once more.
_GROUPS, _FEWEST_ROWS, _MOST_ROWS = 10, 100_000, 2_000_000
_KEPT = "exclusion is null"


@dataclass(frozen=True)
class Join:
    """Some experiments, and the queries of their assignments and logs. `arms` is from `arm_spellings`."""

    windows: Mapping[str, EventWindow]
    assignments: str
    logs: Sequence[Log]
    arms: pd.DataFrame
    plan: MomentPlan
    design: Design

    def exposures(self, assignments: str, ends: str) -> str:
        return query("events/exposures", assignments=assignments, ends=ends, clustered=bool(self.design.clusters))

    def units(self, exposures: str, identity: Sequence[str]) -> Units:
        """The unit rows of a relation of exposures, whose rows the columns `identity` tell apart."""
        kept = f"select * from {exposures} where {_KEPT}"
        rows = join_events(kept, self.logs, ["experiment", "arm", *self.design.columns], identity)
        return Units(rows, self.plan, self.design, self.arms)


def measure_join(extractor: Extractor, backend: Backend, join: Join, progress: str) -> Iterator[ExtractedRows]:
    """The experiments' moments. Files are joined in groups that stand alone, so that any process can take one."""
    if not isinstance(backend, Local):
        ends = ends_query({name: window.bounds for name, window in join.windows.items()})
        exposures = backend.stage(join.exposures(join.assignments, ends)).relation
        units = join.units(exposures, ["experiment", "unit"])
        yield _measure(backend, join, exposures, replace(units, keys=f"select * from {exposures} where {_KEPT}"))
        return
    groups = [_only(join, names) for names in _group_by_days(join.windows)]
    for done, extracted in enumerate(extractor.hooks.map(partial(_measure_group, extractor.resources), groups), 1):
        extractor.hooks.progress(done / len(groups), progress)
        yield extracted


def _measure(backend: Backend, join: Join, exposures: str, units: Units) -> ExtractedRows:
    """The moments of `units`, with their faults, and notes on the units of `exposures` that were left out."""
    keys = "experiment, arm, exclusion"
    counts = backend.run(f"select {keys}, count(*) as row_count from {exposures} group by {keys}")
    counts = counts.astype({"experiment": str, "arm": str})
    rows = f"select * from {backend.stage(units.rows).relation}"
    extracted = measure_units(backend, replace(units, rows=rows, sizes=counts[counts["exclusion"].isna()]))
    totals = counts.groupby("experiment")["row_count"].sum()
    for (experiment, reason), excluded in counts.groupby(["experiment", "exclusion"])["row_count"].sum().items():
        extracted.note(reason, excluded, totals[experiment], experiment)
    for experiment, window in join.windows.items():
        extracted.note("no_end", window.bounds.ended == NEVER, experiment=experiment)
    gaps = {name: window.gaps for name, window in join.windows.items()}
    late = [(name, term) for name, window in join.windows.items() for term in window.late]
    mark_gaps(extracted, gaps, join.plan.terms, join.plan.adjusters, late)
    return extracted


def _group_by_days(windows: Mapping[str, EventWindow]) -> Iterator[list[str]]:
    enough = min(max(sum(window.rows for window in windows.values()) / _GROUPS, _FEWEST_ROWS), _MOST_ROWS)
    group, rows = list[str](), 0
    for name in sorted(windows, key=lambda name: (sum(windows[name].days), name)):
        group, rows = [*group, name], rows + windows[name].rows
        if rows >= enough:
            yield group
            group, rows = [], 0
    if group:
        yield group


def _only(join: Join, names: Sequence[str]) -> Join:
    """The join of these experiments to their days of the logs."""
    windows, arms = {name: join.windows[name] for name in names}, join.arms[join.arms["experiment"].isin(names)]
    first, last = min(own.days[0] for own in windows.values()), max(own.days[1] for own in windows.values())
    days = f"moment >= {first * DAY} and moment < {(last + 1) * DAY}"
    assignments = f"""select * replace ({_as_enum("experiment", names)}, {_as_enum("arm", set(arms["arm"]))})
        from (select * from ({join.assignments}) where experiment in {literals(names)})"""
    logs = [replace(log, rows=f"select * from ({log.rows}) where {days}") for log in join.logs]
    return replace(join, windows=windows, assignments=assignments, logs=logs, arms=arms)


def _measure_group(resources: Resources, join: Join) -> ExtractedRows:
    """Also measures each experiment as if it had ended at each of the AGES that it has passed."""
    ends = ends_query({name: window.bounds for name, window in join.windows.items()})
    ends = f"select * replace ({_as_enum('experiment', join.windows)}) from ({ends})"
    looks = pd.DataFrame(
        [
            (name, age, *window.bounds_at(age))
            for name, window in join.windows.items()
            for age in AGES
            if age < window.age
        ],
        columns=["experiment", "age", *Bounds._fields],
    ).reset_index(names="look")
    younger = f"""select assignments.* replace (looks.look as experiment) from ({join.assignments}) as assignments
        join looks on assignments.experiment = looks.experiment and assignments.moment < looks.ended"""
    with job_backend(resources) as local:

        def exposed(assignments: str, ends: str) -> tuple[str, Units]:
            table = materialise(local.db, Relation(f"({join.exposures(assignments, ends)})"))
            return table, join.units(f"(select rowid as exposure_id, * from {table})", ["exposure_id"])

        exposures, units = exposed(join.assignments, ends)
        extracted = _measure(local, join, exposures, units)
        if len(looks):
            local.db.register("looks", looks).execute(f"drop table {exposures}")
            _, units = exposed(younger, f"select look as experiment, {', '.join(Bounds._fields)} from looks")
        units = replace(units, plan=join.plan.linear(join.plan.metrics))
        add_snapshots(local, extracted, units, looks, {name: window.age for name, window in join.windows.items()})
    return extracted


def _as_enum(column: str, names: Collection[str]) -> str:
    """SQL that casts a column to an enum, which groups fastest. The cast may also meet the rows of other groups."""
    return f"try_cast({column} as enum({', '.join(map(literal, sorted(names)))})) as {column}"
