"""Joining a group of experiments to their days of the staged logs. A group stands alone, so any process can take it."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import pandas as pd

from cmma.common.limits import AGES
from cmma.sources.design.strata import Design
from cmma.sources.events.calendar import Need, mark_needs, note_fates
from cmma.sources.events.join import DAY, Bounds, Log, ends_query, join_events
from cmma.sources.reading import Reading
from cmma.sources.units.arms import Units, measure_units
from cmma.sources.units.moments import MomentPlan
from cmma.sources.units.snapshots import add_snapshots
from cmma.store.queries import Resources, literal, literals, query
from cmma.tables.backend import Local, job_backend

# Smaller groups fit the processor's cache better, and each of them scans its days of the log once more.
_GROUPS, _FEWEST_ROWS, _MOST_ROWS = 10, 100_000, 2_000_000


@dataclass(frozen=True)
class Group:
    """`assignments` and the logs' rows read staged files. `arms` is from `arm_spellings`."""

    needs: Mapping[str, Need]
    assignments: str
    logs: Sequence[Log]
    arms: pd.DataFrame
    plan: MomentPlan
    resources: Resources
    design: Design


def group_by_days(needs: Mapping[str, Need]) -> Iterator[dict[str, Need]]:
    enough = min(max(sum(need.rows for need in needs.values()) / _GROUPS, _FEWEST_ROWS), _MOST_ROWS)
    group: dict[str, Need] = {}
    rows = 0
    for name in sorted(needs, key=lambda name: (sum(needs[name].days), name)):
        group[name], rows = needs[name], rows + needs[name].rows
        if rows >= enough:
            yield group
            group, rows = {}, 0
    if group:
        yield group


def measure_group(group: Group) -> Reading:
    """The arm moments and snapshots of the group's experiments, with their faults and notes."""
    needs, plan = group.needs, group.plan
    first, last = min(need.days[0] for need in needs.values()), max(need.days[1] for need in needs.values())
    days = f"moment >= {first * DAY} and moment < {(last + 1) * DAY}"
    logs = [replace(log, rows=f"select * from ({log.rows}) where {days}") for log in group.logs]
    experiment = _as_enum("experiment", needs)
    arm = _as_enum("arm", set(group.arms["arm"]))
    assignments = f"select * from {group.assignments} where experiment in {literals(needs)}"
    assignments = f"select * replace ({experiment}, {arm}) from ({assignments})"
    ends = ends_query({name: need.bounds for name, need in needs.items()})
    exposures = query(
        "events/exposures",
        assignments=assignments,
        clustered="cluster_id" in group.design.columns,
        ends=f"select * replace ({experiment}) from ({ends})",
    )
    with job_backend(group.resources) as backend:
        backend.db.execute(f"create temp table exposures as {exposures}")
        counts = backend.run("select experiment, arm, fate, count(*) as units from exposures group by all")
        counts = counts.astype({"experiment": str, "arm": str})
        sizes = counts[counts["fate"] == "kept"].rename(columns={"units": "row_count"})
        rows = f"select * from {backend.stage(_units(logs, group.design)).relation}"
        reading = measure_units(backend, units := Units(rows, plan, group.design, group.arms, sizes=sizes))
        note_fates(counts.groupby(["experiment", "fate"], as_index=False)["units"].sum(), reading)
        mark_needs(reading, needs, plan)
        _add_snapshots(backend, needs, assignments, logs, replace(units, plan=plan.linear(plan.metrics)), reading)
    return reading


def _units(logs: Sequence[Log], design: Design) -> str:
    """The unit rows of the table `exposures`."""
    windows = "select rowid as place, * from exposures where fate = 'kept'"
    return join_events(windows, logs, ["experiment", "arm", *design.columns], ["place"])


def _add_snapshots(
    backend: Local, needs: Mapping[str, Need], assignments: str, logs: Sequence[Log], units: Units, reading: Reading
) -> None:
    """Measure each experiment as if it had ended at each of the AGES that it has passed."""
    looks = pd.DataFrame(
        need.bounds._asdict()
        | {
            "experiment": name,
            "age": age,
            "ended": (ended := need.bounds.origin + age * DAY),
            "last_start": ended - need.window,
        }
        for name, need in needs.items()
        for age in AGES
        if age < need.age
    ).reset_index(names="look")
    exposures = query(
        "events/exposures",
        assignments=f"""select assignments.* replace (looks.look as experiment) from ({assignments}) as assignments
            join looks on assignments.experiment = looks.experiment and assignments.moment < looks.ended""",
        clustered="cluster_id" in units.design.columns,
        ends=f"select look as experiment, {', '.join(Bounds._fields)} from looks",
    )
    if len(looks):
        backend.db.register("looks", looks)
        backend.db.execute(f"create or replace temp table exposures as {exposures}")
    ages = {name: need.age for name, need in needs.items()}
    add_snapshots(backend, reading, replace(units, rows=_units(logs, units.design)), looks, ages)


def _as_enum(column: str, names: Collection[str]) -> str:
    """SQL that casts a column to an enum, which groups fastest. The cast may also meet the rows of other groups."""
    return f"try_cast({column} as enum({', '.join(map(literal, sorted(names)))})) as {column}"
