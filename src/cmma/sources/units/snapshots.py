"""Experiments as they were when younger. Each age becomes an experiment of its own, numbered by its `look`."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import pandas as pd

from cmma.sources.reading import Reading
from cmma.sources.scratch import save
from cmma.sources.snapshots import FIRST_DATE, nearest_to_rungs
from cmma.sources.units.batches import Batch
from cmma.sources.units.files import combine_parts, unit_parts
from cmma.sources.units.moments import MomentPlan
from cmma.store.queries import Connection, append, query

_KEPT = ["experiment", "arm", "side", "metric", "other_metric", "snapshot", "n", "mean", "covariance", "fault"]


@contextmanager
def younger_units(db: Connection, batch: Batch) -> Iterator[tuple[str, pd.DataFrame, dict[str, float]]]:
    """A query for each unit's totals at each look, the looks, and each experiment's last age, from rows by day."""
    design = batch.design.columns
    parts = unit_parts(batch.files, batch.aliases, batch.condition(), batch.id_type, design, dated=True)
    tables = {is_long: save(db, rows, batch.resources.scratch) for is_long, rows in parts.items()}
    db.execute("create or replace temp table starts (experiment text, start_day double)")
    append(db, "starts", pd.DataFrame(batch.starts.items(), columns=["experiment", "start_day"]))
    dates = " union all ".join(f"select experiment, snapshot from {table.relation}" for table in tables.values())
    ages = query("extract/unit_ages", dates=dates, first_date=FIRST_DATE, additive=batch.files[0].rows == "additive")
    db.execute(
        f"""create or replace temp table unit_ages as {ages};
        create or replace temp table looks as
        select row_number() over (order by experiment, age)::integer as look, experiment, age, cutoff
        from ({nearest_to_rungs("from unit_ages", "experiment")}) where age < last_age"""
    )
    days = {
        is_long: f"""select days.* replace (looks.look as experiment) from {table.relation} as days
            join looks on days.experiment = looks.experiment and days.snapshot <= looks.cutoff"""
        for is_long, table in tables.items()
    }
    last_ages = dict(db.execute("select distinct experiment, last_age from unit_ages").fetchall())
    yield combine_parts(days, batch.files[0], batch.aliases, design), db.execute("from looks").df(), last_ages
    for table in tables.values():
        table.path.unlink()


def _final_moments(reading: Reading) -> list[pd.DataFrame]:
    """The moments of whole arms, and those by period, that are of no earlier age."""
    by_period = (rows for rows in reading.rows.get("arm_snapshots", ()) if "snapshot" not in rows)
    return [*reading.rows.get("arm_moments", ()), *by_period]


def add_looks(reading: Reading, of_looks: Reading, looks: pd.DataFrame) -> None:
    """Keep the moments of `looks` (look, experiment, age) as snapshots of their experiments."""
    names = looks.assign(look=looks["look"].astype(str), snapshot=looks["age"])
    for moments in _final_moments(of_looks):
        reading.add("arm_snapshots", moments.rename(columns={"experiment": "look"}).merge(names).filter(_KEPT))


def add_latest(reading: Reading, ages: Mapping[str, float], plan: MomentPlan) -> None:
    """Add the reading's moments, as far as `plan` has their terms, as each experiment's last snapshot."""
    for moments in _final_moments(reading):
        is_wanted = moments["metric"].isin(plan.terms) & moments["other_metric"].isin(plan.terms)
        rows = moments[is_wanted & moments["experiment"].isin(ages)]
        reading.add("arm_snapshots", rows.assign(snapshot=rows["experiment"].map(ages)).filter(_KEPT))
