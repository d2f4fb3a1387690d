"""Taking the moments of a batch of unit rows: in NumPy, and again in centred SQL where plain sums lose digits."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pandas as pd

from cmma.sources.design.strata import stratify
from cmma.sources.reading import Reading
from cmma.sources.scratch import save
from cmma.sources.units.arm_faults import ArmMetric, finish_arms
from cmma.sources.units.batches import Batch
from cmma.sources.units.files import UnitFile, first_bad_cells
from cmma.sources.units.numpy_moments import sum_units
from cmma.sources.units.repeats import arm_sizes, check_ids, repeats_by_experiment
from cmma.sources.units.snapshots import add_latest, add_looks, younger_units
from cmma.store.queries import Connection, connect, job_cursor
from cmma.tables.formats import reading_of

# Plain sums lose log10(mean² / variance) of their 16 digits.
_MAX_DIGITS_LOST = 4


def measure(batch: Batch) -> Reading:
    """The batch's arm moments and snapshots, with their faults and notes."""
    with job_cursor(batch.resources) as db, reading_of(db, [file.table for file in batch.files]):
        moments, repeats, missing_ids, strata = _take_moments(db, batch)
        if moments["has_bad_cell"].any() and any(file.unsettled for file in batch.files):
            batch = replace(batch, files=[file.settled(db) for file in batch.files])
            moments, repeats, missing_ids, strata = _take_moments(db, batch)
        reading = finish_arms(batch.plan, moments, batch.arms, repeats, _bad_cells(batch, moments))
        reading.extend(strata)
        if batch.aliases and any("snapshot" in file.roles for file in batch.files):
            _add_snapshots(db, replace(batch, plan=batch.plan.linear(batch.aliases), searches=None), reading)
    if batch.searches:
        batch.searches.mark_gaps(reading, batch.arms["experiment"].unique())
    for experiment, rows, total in missing_ids:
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
    arms = batch.arms.merge(looks[["experiment", "look"]]).assign(experiment=lambda arms: arms.pop("look").astype(str))
    outside = pd.DataFrame(list(batch.design.outside), columns=["experiment", "arm"], dtype=str).merge(looks)
    design = replace(batch.design, outside=frozenset(zip(outside["look"].astype(str), outside["arm"], strict=True)))
    early = replace(batch, arms=arms, partial=False, design=design)
    early, reading = _with_files(db, early, [UnitFile.of_query(table, batch.aliases)]), Reading()
    if early.rows:
        moments, _, _, strata = _take_moments(db, early)
        reading = finish_arms(batch.plan, moments, arms, None, {})
        reading.extend(strata)
    table.path.unlink()
    return reading


def _take_moments(
    db: Connection, batch: Batch
) -> tuple[pd.DataFrame, pd.DataFrame | None, list[tuple[str, int, int]], Reading]:
    """The moments; by experiment, its repeated units and its rows without an id; and what `stratify` gives."""
    with _one_row_per_unit(db, batch) as batch:
        plan, (repeated, missing_ids) = batch.plan, check_ids(db, batch)
        moments = plan.moments(sum_units(db, batch, repeated, arm_sizes(db, batch, repeated)))
        if imprecise := _imprecise_experiments(moments):
            centred = plan.read_sums(db.execute(plan.sums_sql(batch.query(imprecise), repeated)).df())
            precise = moments[~moments["experiment"].isin(imprecise)]
            moments = pd.concat([precise, plan.moments(centred)], ignore_index=True)
        repeats = db.execute(repeats_by_experiment(repeated)).df() if repeated else None
        rows, census_rows = batch.query(), batch.query(scored=False)
        strata = stratify(lambda sql: db.execute(sql).df(), plan, batch.design, rows, repeated, census_rows=census_rows)
        return moments, repeats, missing_ids, strata


@contextmanager
def _one_row_per_unit(db: Connection, batch: Batch) -> Iterator[Batch]:
    """The batch with days, sessions and long rows combined. That is slow, so it is done once, into a scratch file."""
    if not (to_combine := [file for file in batch.files if file.needs_combining]):
        yield batch
        return
    table = save(db, replace(batch, files=to_combine).query(scored=False), batch.resources.scratch)
    files = [UnitFile.of_query(table, batch.aliases), *(file for file in batch.files if not file.needs_combining)]
    yield _with_files(db, batch, files)
    table.path.unlink()


def _with_files(db: Connection, batch: Batch, files: list[UnitFile]) -> Batch:
    """The batch read from other files, with its arms counted again."""
    rows = replace(batch, files=files).query(scored=False)
    sizes = db.execute(f"select experiment, arm, count(*) as row_count from ({rows}) group by all").df()
    return replace(batch, files=files, sizes=sizes)


def _imprecise_experiments(moments: pd.DataFrame) -> list[str]:
    """The experiments whose plain sums lost too many digits, and need centring."""
    with np.errstate(over="ignore"):
        is_lossy = moments["mean"].to_numpy() ** 2 > 10**_MAX_DIGITS_LOST * moments["covariance"].to_numpy()
    return sorted(set(moments["experiment"][is_lossy]))


def _bad_cells(batch: Batch, moments: pd.DataFrame) -> dict[ArmMetric, tuple[str, str]]:
    """Where each arm's first cell is that is no finite number, for the arms whose moments show one."""
    faults: dict[ArmMetric, tuple[str, str]] = {}
    for metric, arms in moments[moments["has_bad_cell"]].groupby("metric"):
        with connect(batch.resources) as db:  # unlike a job's cursor, it keeps rows in their order
            for file in batch.files[::-1]:
                faults |= first_bad_cells(db, file, metric, set(zip(arms["experiment"], arms["arm"], strict=True)))
    return faults
