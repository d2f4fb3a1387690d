"""Experiments as they were when younger. Each age becomes an experiment of its own, numbered by its `look`."""

from collections.abc import Mapping
from dataclasses import replace

import pandas as pd

from cmma.sources.extracted import ExtractedRows
from cmma.sources.snapshots import FIRST_DATE, nearest_to_age_buckets
from cmma.sources.units.arms import Units, arm_sizes, measure_units
from cmma.sources.units.batches import Batch
from cmma.sources.units.layout import combine
from cmma.store.queries import Relation, inline, materialise, subquery
from cmma.tables.backend import Local

_KEPT = ["experiment", "arm", "side", "metric", "other_metric", "snapshot", "n", "mean", "covariance", "fault"]


def units_at_age(backend: Local, batch: Batch) -> tuple[Units, pd.DataFrame, dict[str, float]]:
    """What `add_snapshots` takes, from files with a row for each unit and day."""
    db, design, like = backend.db, batch.design.columns, batch.tables[0]
    stored = batch.stored(batch.tables, [*design, "snapshot"])
    staged = {is_long: backend.stage(rows).relation for is_long, rows in stored.items()}
    dates = " union all ".join(f"select experiment, snapshot from {relation}" for relation in staged.values())
    starts = inline(batch.starts.items(), experiment="text", start_day="double")
    shape = {"first_date": FIRST_DATE, "additive": like.rows == "additive"}
    ages = materialise(db, subquery("extract/unit_ages", dates=dates, starts=starts, **shape))
    numbered = f"""(select row_number() over (order by experiment, age)::integer as look, experiment, age, cutoff
        from ({nearest_to_age_buckets(f"from {ages}", "experiment")}) where age < last_age)"""
    looks = materialise(db, Relation(numbered))
    days = {
        is_long: f"""select days.* replace (looks.look as experiment) from {relation} as days
            join {looks} as looks on days.experiment = looks.experiment and days.snapshot <= looks.cutoff"""
        for is_long, relation in staged.items()
    }
    last_ages = dict(db.execute(f"select distinct experiment, last_age from {ages}").fetchall())
    units = Units(combine(days, like, batch.aliases, design), batch.plan, batch.design, batch.arms)
    return units, backend.run(f"from {looks}"), last_ages


def add_snapshots(
    backend: Local, extracted: ExtractedRows, units: Units, looks: pd.DataFrame, last_ages: Mapping[str, float]
) -> None:
    """Add each experiment's snapshots: the moments that are `extracted` as its last, and one for each of its looks.

    Args:
        units: The units of each look, whose number is their experiment. Their plan has the terms to keep.
        looks: Each look, with its experiment and its age.
    """
    for moments in _final_moments(extracted):
        is_wanted = moments["metric"].isin(units.plan.terms) & moments["other_metric"].isin(units.plan.terms)
        rows = moments[is_wanted & moments["experiment"].isin(last_ages)]
        extracted.add("arm_snapshots", rows.assign(snapshot=rows["experiment"].map(last_ages)).filter(_KEPT))
    if looks.empty:
        return
    staged = f"select * replace (experiment::text as experiment) from {backend.stage(units.rows).relation}"
    if (sizes := arm_sizes(backend, staged)).empty:
        return
    looks = looks[["experiment"]].assign(look=looks["look"].astype(str), snapshot=looks["age"])
    arms = units.arms.merge(looks[["experiment", "look"]]).assign(experiment=lambda arms: arms.pop("look"))
    outside = pd.DataFrame(list(units.design.outside), columns=["experiment", "arm"], dtype=str).merge(looks)
    design = replace(units.design, outside=frozenset(zip(outside["look"], outside["arm"], strict=True)))
    for moments in _final_moments(measure_units(backend, Units(staged, units.plan, design, arms, sizes=sizes))):
        extracted.add("arm_snapshots", moments.rename(columns={"experiment": "look"}).merge(looks).filter(_KEPT))


def _final_moments(extracted: ExtractedRows) -> list[pd.DataFrame]:
    """The moments of whole arms, and those by period."""
    return [*extracted.rows.get("arm_moments", ()), *extracted.rows.get("arm_snapshots", ())]
