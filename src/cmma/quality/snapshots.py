"""What trials looked like when they were younger: the tables `early_moments` and `trial_ages`."""

import time
from collections.abc import Mapping

import pandas as pd

from cmma.config import Config
from cmma.quality.derived import apply_step
from cmma.quality.experiments import Fact
from cmma.quality.gather import pool
from cmma.quality.pairing import create_like, pair_arms, set_terms, side_by_side
from cmma.sources.snapshots import FIRST_DATE, SECONDS_A_DAY, nearest_to_rungs
from cmma.store.queries import Connection, append, column, literals, query, scalar


def look_back(db: Connection, config: Config, arms: pd.DataFrame, facts: Mapping[str, Fact]) -> None:
    """Create `early_moments` for the trials of `kept_moments`, and `trial_ages` for those of `arms`.

    `early_moments` has a `rung` of AGES, the `age` of the snapshot that stands for it, and the columns of
    `kept_moments`. `trial_ages` has the age of each trial's latest snapshot. Ages are in days.
    It uses up `analysed_moments`, `analysed_effects`, `analysed_snapshots`, `trial_arms` and `terms`.
    """
    db.execute(
        """create or replace temp table early_moments as
        select null::integer as rung, null::double as age, * from kept_moments limit 0;
        create or replace temp table trial_ages (experiment text, arm text, age double)"""
    )
    dated = query("validate/dated_moments")
    db.execute(
        f"""create or replace temp table sightings as
        select distinct source, experiment, lower(arm) as arm_key, side, snapshot from ({dated})
        where metric = other_metric and metric in {literals(config.recipe.metrics)}"""
    )
    if scalar(db, "select count(*) from sightings"):
        _choose_snapshots(db, arms, facts)
        _fill_early_moments(db, config, arms, dated)
    db.execute("drop table analysed_snapshots; drop table analysed_strata")


def _choose_snapshots(db: Connection, arms: pd.DataFrame, facts: Mapping[str, Fact]) -> None:
    """Fill `trial_ages`, and `chosen` with the age that stands for each kept trial and rung."""
    end = facts["end"].sole_number
    is_kept = end.index.isin(column(db, "select distinct experiment from kept_moments"))
    schedule = pd.DataFrame(
        {"start_day": facts["start"].sole_number // SECONDS_A_DAY, "has_ended": is_kept | (end < time.time())}
    )
    db.execute("create or replace temp table schedule (experiment text, start_day double, has_ended boolean)")
    append(db, "schedule", schedule.reset_index(names="experiment"))
    create_like(db, "some_arms", arms, "experiment_arms")
    kept = "from trial_snapshots semi join kept_moments using (experiment, arm)"
    db.execute(
        f"""create or replace temp table snapshot_ages as {query("validate/snapshot_ages", first_date=FIRST_DATE)};
        create or replace temp table trial_snapshots as {query("validate/trial_snapshots")};
        insert into trial_ages select experiment, arm, max(age) from trial_snapshots group by all order by all;
        create or replace temp table chosen as
        select *, age || ':' || experiment as label from ({nearest_to_rungs(kept, "experiment, arm")})"""
    )


def _fill_early_moments(db: Connection, config: Config, arms: pd.DataFrame, dated: str) -> None:
    """Pair and derive each chosen snapshot like a final result, as an experiment of its own."""
    looks = db.execute("select distinct experiment, label from chosen order by all").df()
    if looks.empty:
        return
    set_terms(db, {metric: (metric, 1) for metric in config.recipe.metrics})
    db.execute(
        f"""create or replace temp table analysed_moments as {query("validate/early_arms", dated_moments=dated)};
        truncate analysed_effects"""
    )
    pool(db, "piece is not null", "piece")
    early_arms = arms.merge(looks, on="experiment").drop(columns="experiment").rename(columns={"label": "experiment"})
    strata = """select strata.* replace (looks.label as experiment) from analysed_strata as strata
        join (select distinct experiment, age, label from chosen) as looks
            on strata.experiment = looks.experiment and strata.snapshot = looks.age"""
    pair_arms(db, early_arms, len(config.recipe.pairs), strata)
    for step in config.recipe.steps:
        apply_step(db, step)
    set_terms(db, {metric: (metric, 1) for metric in (config.kpi, *config.candidates)})
    early = query("validate/early_moments", side_by_side=side_by_side("sound_sides"))
    db.execute(f"insert into early_moments by name from ({early}) order by all")
