"""The looks at each experiment: its latest results, which are final or running, and the early ones before them."""

import math
import time
from collections.abc import Iterable, Mapping
from typing import Literal, NamedTuple

from cmma.common.limits import AGE_SLACK, LATE_START
from cmma.config import Config
from cmma.quality.facts import Fact
from cmma.quality.gather import Gathered
from cmma.result.notices import Note, note
from cmma.sources.snapshots import FIRST_DATE, SECONDS_A_DAY, nearest_to_age_buckets
from cmma.store.queries import Connection, Relation, column, inline, literals, materialise, one_of, subquery, where

Status = Literal["final", "running", "holdout", "early"]
# Without dates, plain numbers are no days if they reach this age.
_OLDEST = 3650


class Look(NamedTuple):
    """One arm of an experiment at one look. A test that awaits its KPI counts as running.

    Attributes:
        trial: Its number among all looks, by which a treatment's figures and those of its control go.
        latest_trial: That of the same arm at the latest look.
        age: In days, if it is known.
        look: The age up to which the data counts.
        age_bucket: Of an early look, the one of AGES that it stands for, if it is this trial's nearest.
    """

    trial: int
    latest_trial: int
    status: Status
    experiment: str
    arm_key: str
    arm: str
    is_control: bool | None
    age: float | None
    look: float = math.inf
    age_bucket: int | None = None

    @property
    def name(self) -> str | None:
        """As a trial is printed. A control has none."""
        return None if self.is_control else f"{self.experiment}/{self.arm}"


def looks_table(db: Connection, looks: Iterable[Look]) -> Relation:
    types = ("int", "int", "text", "text", "text", "text", "boolean", "double", "double", "int")
    return materialise(db, inline(looks, **dict(zip(Look._fields, types, strict=True))))


def with_early_looks(
    db: Connection, config: Config, gathered: Gathered, latest: list[Look], facts: Mapping[str, Fact]
) -> tuple[list[Look], Relation, list[Note]]:
    """The `latest` looks and the early ones at those that are final, the results of them all, and notes.

    Where a trial has snapshots, the last one gives its age.
    """
    if not gathered.snapshots:
        return latest, gathered.results, []
    metrics = one_of(config.recipe.metrics)
    dated = where(gathered.snapshots, f"metric in {metrics} and other_metric in {metrics}")
    seen = f"""(select source, experiment, lower(arm) as arm_key, side is null as is_unpaired, snapshot,
            max(n) as units, bit_xor(distinct hash(arm_key, side, metric, n, mean)) as figures,
            bool_or(is_period) as is_period
        from {dated} where metric = other_metric group by source, experiment, arm_key, is_unpaired, snapshot)"""
    sightings = materialise(db, Relation(seen))
    ages = _snapshot_ages(db, sightings, latest, facts, gathered.of_events)
    sides = subquery("validate/trial_sides", arms=looks_table(db, latest))
    snapshots = materialise(db, subquery("validate/trial_snapshots", sightings=sightings, ages=ages, sides=sides))
    last = dict(db.execute(f"select trial, max(age) from {snapshots} group by trial").fetchall())
    nearest = db.execute(f"select trial, age, age_bucket from ({nearest_to_age_buckets(f'from {snapshots}', 'trial')})")
    buckets = {(trial, age): bucket for trial, age, bucket in nearest.fetchall() if latest[trial].status == "final"}
    chosen: dict[str, set[float]] = {}
    for trial, age in buckets:
        chosen.setdefault(latest[trial].experiment, set()).add(age)
    looks = [arm._replace(age=last.get(arm.trial, arm.age)) for arm in latest]
    for arm in latest:
        for age in sorted(chosen.get(arm.experiment, ())):
            bucket = buckets.get((arm.trial, age))
            looks.append(arm._replace(trial=len(looks), status="early", age=age, look=age, age_bucket=bucket))
    early = subquery("validate/early_results", dated=dated, ages=ages, arms=looks_table(db, looks[len(latest) :]))
    pooled = materialise(db, subquery("validate/pooled_moments", results=early))
    lost = column(
        db,
        f"""select experiment from {sightings} anti join (from {ages} where age > 0) using (experiment)
        where experiment in {one_of({arm.experiment for arm in latest})}
        group by experiment having count(distinct snapshot) > 1""",
    )
    notes = [note("snapshots_without_age", len(lost), experiments=lost)] if lost else []
    return looks, Relation(f"(from {gathered.results} union all by name from {pooled})"), notes


def _snapshot_ages(
    db: Connection, sightings: Relation, latest: list[Look], facts: Mapping[str, Fact], exact: list[str]
) -> Relation:
    rows, now = set(), time.time()
    for arm in latest:
        start, end = (facts[name].sole_number(arm.experiment) for name in ("start", "end"))
        has_ended = arm.status == "final" or (end is not None and end < now)
        oldest = AGE_SLACK * (arm.age + 1) if arm.age else _OLDEST
        rows.add((arm.experiment, None if start is None else start // SECONDS_A_DAY, has_ended, oldest))
    schedule = inline(rows, experiment="text", start_day="double", has_ended="boolean", oldest="double")
    ages = subquery(
        "validate/snapshot_ages",
        sightings=sightings,
        schedule=schedule,
        first_date=FIRST_DATE,
        late_start=LATE_START,
        exact=literals(exact),
    )
    return materialise(db, ages)
