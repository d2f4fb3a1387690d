"""Taking the moments of a batch of unit rows."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import pandas as pd

from cmma.sources.reading import Reading
from cmma.sources.scratch import save
from cmma.sources.units.arm_faults import ArmMetric, are_broken, finish_arms, repeats_by_experiment
from cmma.sources.units.batches import Batch
from cmma.sources.units.few.fetch import fetch_units
from cmma.sources.units.few.products import by_products
from cmma.sources.units.few.zeros import without_zeros
from cmma.sources.units.files import UnitFile, first_bad_cells
from cmma.sources.units.repeats import check_ids
from cmma.sources.units.snapshots import add_latest, add_looks, younger_units
from cmma.store.queries import Connection, connect, job_cursor, shared_table
from cmma.tables.formats import reading_of

_FEW_ROWS = 200_000


def measure(batch: Batch) -> Reading:
    with job_cursor(batch.resources) as db, reading_of(db, [file.table for file in batch.files]):
        moments, repeats, unnamed = _one_reading(db, batch)
        if are_broken(moments).any() and any(file.unsettled for file in batch.files):
            batch = replace(batch, parts=[[file.settled(db) for file in part] for part in batch.parts])
            moments, repeats, unnamed = _one_reading(db, batch)
        reading = finish_arms(batch.plan, moments, batch.arms, repeats, _bad_cells(batch, moments))
        if batch.aliases and any("snapshot" in file.roles for file in batch.files):
            _add_snapshots(db, replace(batch, plan=batch.plan.linear(batch.aliases), searches=None), reading)
    if batch.searches:
        batch.searches.mark_gaps(reading, batch.arms["experiment"].unique())
    for experiment, rows, total in unnamed:
        reading.note("unit_without_id", rows, total, experiment)
    return reading


def _add_snapshots(db: Connection, batch: Batch, reading: Reading) -> None:
    with younger_units(db, batch) as (units, looks, last_ages):
        add_looks(reading, measure_looks(db, units, looks, batch), looks)
    add_latest(reading, last_ages, batch.plan)


def measure_looks(db: Connection, units: str, looks: pd.DataFrame, batch: Batch) -> Reading:
    """The moments of the query `units`, whose experiment is the number of one of `looks` at the batch's experiments."""
    if looks.empty:
        return Reading()
    table = save(db, units, batch.resources.scratch)
    sizes = f"select experiment::text as experiment, arm, count(*) as row_count from {table.relation} group by all"
    arms = batch.arms.merge(looks[["experiment", "look"]]).assign(experiment=lambda arms: arms.pop("look").astype(str))
    file = UnitFile.of_query(table, batch.aliases)
    early = replace(batch, parts=[[file]], arms=arms, sizes=db.execute(sizes).df(), partial=False)
    reading = finish_arms(batch.plan, _one_reading(db, early)[0], arms, None, {}) if early.rows else Reading()
    table.path.unlink()
    return reading


def _one_reading(db: Connection, batch: Batch) -> tuple[pd.DataFrame, pd.DataFrame | None, list[tuple[str, int, int]]]:
    """The moments; and by experiment, its repeated units and its rows without an id."""
    with _a_row_a_unit(db, batch) as plain:
        repeated, unnamed = check_ids(db, plain)
        if not repeated:
            return take_moments(db, plain, None), None, unnamed
        with shared_table(db, repeated) as stored:
            return take_moments(db, plain, stored), db.execute(repeats_by_experiment(stored)).df(), unnamed


@contextmanager
def _a_row_a_unit(db: Connection, batch: Batch) -> Iterator[Batch]:
    """The batch with days, sessions and long rows combined. That is slow, so it is done once, into scratch files."""
    if not any(file.needs_combining for file in batch.files):
        yield batch
        return
    parts, saved = [], []
    for part in batch.parts:
        files = [file for file in part if not file.needs_combining]
        if several := [file for file in part if file.needs_combining]:
            saved.append(save(db, replace(batch, parts=[several]).query(scored=False), batch.resources.scratch))
            files.append(UnitFile.of_query(saved[-1], batch.aliases))
        parts.append(files)
    plain = replace(batch, parts=parts)
    sizes = f"select experiment, arm, count(*) as row_count from ({plain.query(scored=False)}) group by all"
    yield replace(plain, sizes=db.execute(sizes).df())
    for table in saved:
        table.path.unlink()


def take_moments(db: Connection, batch: Batch, repeated: str | None) -> pd.DataFrame:
    plan = batch.plan
    if few := _few_units(db, batch):
        arms = _sizes(db, batch, repeated)
        wide = by_products(plan, fetch_units(db, few, repeated, arms), arms)
    else:
        wide = db.execute(plan.sql(batch.query(), repeated, centred=False)).df()
    if again := plan.imprecise(wide):
        centred = db.execute(plan.sql(batch.query(again), repeated, centred=True)).df()
        parts = (wide[~wide["experiment"].isin(again)], centred)
        return pd.concat(map(plan.to_long, parts), ignore_index=True)
    return plan.to_long(wide)


def _few_units(db: Connection, batch: Batch) -> Batch | None:
    """The batch if it is small, or without its zeros if they are most of it. Other units are not worth fetching."""
    if batch.searches:
        return None
    if batch.rows < _FEW_ROWS:
        return batch
    active = without_zeros(db, batch.files) if batch.plan.can_skip_zeros else None
    return replace(batch, parts=[active]) if active else None


def _sizes(db: Connection, batch: Batch, repeated: str | None) -> pd.DataFrame:
    """Each arm's n: the rows that the survey counted, less those of repeated units."""
    db.register("sizes", batch.sizes)
    rows = "select experiment, arm, row_count from sizes"
    if repeated:
        rows += (
            f" union all select experiment, arm, -1 from suspect_rows semi join ({repeated}) using (experiment, unit)"
        )
    return db.execute(
        f"select experiment, arm, sum(row_count)::bigint as n from ({rows}) group by all having n > 0"
    ).df()


def _bad_cells(batch: Batch, moments: pd.DataFrame) -> dict[ArmMetric, tuple[str, str]]:
    """Where each arm's first cell is that is no finite number, for the arms whose moments show one."""
    found: dict[ArmMetric, tuple[str, str]] = {}
    for metric, arms in moments[are_broken(moments)].groupby("metric"):
        with connect(batch.resources) as db:  # unlike a job's cursor, it keeps rows in their order
            for file in batch.files[::-1]:
                found |= first_bad_cells(db, file, metric, set(zip(arms["experiment"], arms["arm"], strict=True)))
    return found
