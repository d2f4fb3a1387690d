"""Early snapshots from every kind of source, against plain pandas on the data as they then stood."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from looks import kept_and_early

from cmma.config import load_config
from cmma.pipeline.run import open_run
from cmma.pipeline.stages import open_analysis
from cmma.sources.context import Hooks
from helpers import (
    BASE,
    DAY,
    DEFINED,
    METRICS,
    START,
    as_arms,
    as_comparisons,
    as_effects,
    plain_join,
    raw_tables,
    source,
    write,
)

KEYS = ["age_bucket", "experiment", "arm", "metric", "other_metric"]
LENGTHS = {"e0": 16, "e1": 12, "e2": 7}
# By experiment, the age that stands for each bucket.
DAILY = {name: {1: 1, 3: 3, 7: 7} | ({14: min(days, 14)} if days > 7 else {}) for name, days in LENGTHS.items()}
STARTS = pd.DataFrame({"experiment": list(LENGTHS), "start": START - 2 * DAY})


def tables_of(analysis, extraction):
    validation = analysis.validate(extraction)
    kept, early = kept_and_early(analysis, validation)
    ages = {(look.experiment, look.arm): look.age for look in validation.looks if look.status != "early" and look.age}
    return early, ages, kept


def look(*sources, **settings):
    """The early moments, each trial's age, and the final moments."""
    with open_analysis(load_config({**BASE, **settings, "sources": list(sources)})) as analysis:
        return tables_of(analysis, analysis.extract(Hooks()))


def user_days():
    """Units enter on any day, and come back on some later ones. e0 has a third arm."""
    rng, frames = np.random.default_rng(0), []
    for name, days in LENGTHS.items():
        arms = rng.choice(["control", "b", "c"][: 3 if name == "e0" else 2], 300)
        unit, day = np.indices((300, days)).reshape(2, -1)
        entry = rng.integers(1, days + 1, 300)[unit]
        rows = pd.DataFrame({"experiment": name, "arm": arms[unit], "unit": unit, "day": day + 1})
        frames.append(rows[(rows.day == entry) | ((rows.day > entry) & (rng.random(len(rows)) < 0.5))])
    rows = pd.concat(frames, ignore_index=True)
    return rows.assign(**{metric: rng.gamma(2, size=len(rows)).round(3) for metric in METRICS})


DAYS = user_days()


def as_of(days, age):
    return days[days.day <= age].groupby(["experiment", "arm", "unit"], as_index=False)[METRICS].sum()


@cache
def by_day(summary):
    """Each day's cumulative summary."""
    rows = pd.concat([summary(as_of(DAYS, age)).assign(day=age) for age in range(1, 17)], ignore_index=True)
    return rows[rows.day <= rows.experiment.map(LENGTHS)]


def dated(rows, name="snapshot"):
    return rows.assign(**{name: (START + (rows.day - 1) * DAY).dt.strftime("%Y-%m-%d")}).drop(columns="day")


def expected(units_at, ages, metrics=METRICS, covariances=True):
    rows = []
    for experiment, buckets in ages.items():
        for age_bucket, age in buckets.items():
            arms = dict(list(units_at(age).query("experiment == @experiment").groupby("arm")))
            control = arms.pop("control")
            for arm, treatment in arms.items():
                for one, other in ((a, b) for a in metrics for b in metrics if a == b or (a < b and covariances)):
                    row = dict(zip(KEYS, (age_bucket, experiment, arm, one, other), strict=True), age=age)
                    for side, units in (("control", control), ("treatment", treatment)):
                        row[f"covariance_{side}"] = units[one].cov(units[other])
                        if one == other:
                            row |= {f"n_{side}": len(units), f"mean_{side}": units[one].mean()}
                    rows.append(row)
    return pd.DataFrame(rows)


def assert_same(found, wanted):
    found, wanted = (rows[list(wanted)].sort_values(KEYS, ignore_index=True) for rows in (found, wanted))
    pd.testing.assert_frame_equal(found, wanted, check_dtype=False, rtol=1e-9)


def last_ages(more=0):
    return {(name, "b"): days + more for name, days in LENGTHS.items()} | {("e0", "c"): 16 + more}


@pytest.mark.parametrize(
    ("kind", "summary", "has_dates"), [("arms", as_arms, False), ("comparisons", as_comparisons, True)]
)
def test_cumulative_summaries_give_the_snapshot_nearest_to_each_bucket(kind, summary, has_dates):
    rows = by_day(summary)
    early, ages, _ = look(source(kind, dated(rows) if has_dates else rows.rename(columns={"day": "snapshot"})))
    assert_same(early, expected(lambda age: as_of(DAYS, age), DAILY, covariances=False))
    assert ages == last_ages()


def test_effects_keep_their_snapshots():
    rows = by_day(as_effects)
    early, ages, _ = look(source("effects", dated(rows, "date"), columns={"snapshot": "date"}))
    both = early.merge(rows.rename(columns={"day": "age"}))
    assert len(both) == len(early) == 15 * len(METRICS)
    assert np.allclose(both.given_effect, both.effect)
    assert np.allclose(both.given_covariance, both.se**2)
    assert ages == last_ages()


def test_additive_summaries_are_pooled_up_to_each_bucket():
    days = DAYS.drop_duplicates(["experiment", "unit"])
    rows = pd.concat(as_arms(own).assign(day=day) for day, own in days.groupby("day"))
    early, ages, _ = look(source("arms", dated(rows), rows="additive"))
    assert_same(early, expected(lambda age: as_of(days, age), DAILY, covariances=False))
    assert ages == last_ages()


def test_weekly_snapshots_put_running_and_ended_tests_on_one_footing():
    rows = dated(by_day(as_arms).query("day % 7 == 0"))
    ends = pd.DataFrame({"experiment": list(LENGTHS), "end": ["2026-02-01", "2026-02-01", "2200-01-01"]})
    early, ages, _ = look(source("arms", rows), source("experiments", ends))
    assert ages == {("e0", "b"): 14, ("e0", "c"): 14, ("e2", "b"): 7}  # e1 may have been exported only once
    assert set(zip(early.experiment, early.age_bucket, strict=True)) == {("e0", 7), ("e0", 14)}
    assert look(source("arms", rows), source("experiments", STARTS))[1][("e1", "b")] == 9


def test_a_treatment_that_stops_early_keeps_its_own_ages():
    rows = by_day(as_arms).query("arm != 'c' or day <= 6")
    early, ages, _ = look(source("arms", dated(rows)))
    wanted = expected(lambda age: as_of(DAYS, age), {"e0": {1: 1, 3: 3, 7: 6}}, covariances=False)
    assert_same(early.query("arm == 'c'"), wanted.query("arm == 'c'"))
    assert ages["e0", "c"] == 6


def test_a_bad_early_cell_is_left_out_and_changes_nothing_else():
    rows = by_day(as_arms)
    early, _, kept = look(source("arms", dated(rows)))
    cells = [(experiment, metric) for experiment in ("e1", "e2") for metric in METRICS]
    changes = [{"mean": np.nan}, {"mean": np.inf}, {"variance": -1}, {"n": 1}, "gone", "twice"]
    for (experiment, metric), change in zip(cells, changes, strict=True):
        day = 1 if metric == "gmv" else 3
        bad = (rows.experiment == experiment) & (rows.arm == "control") & (rows.metric == metric) & (rows.day == day)
        changed = rows[:0] if change == "gone" else rows[bad].assign(**({"mean": 9.0} if change == "twice" else change))
        rows = pd.concat([rows if change == "twice" else rows[~bad], changed], ignore_index=True)
        early = early[~((early.experiment == experiment) & (early.metric == metric) & (early.age_bucket == day))]
    found, _, still_kept = look(source("arms", dated(rows)))
    assert_same(found, early)
    pd.testing.assert_frame_equal(still_kept, kept)


def test_results_without_dates_and_growthbooks_phases_have_no_ages():
    arms = as_arms(as_of(DAYS, 99))
    names = {"arm": "variation", "n": "users", "mean": "perUserValue"}
    phases = arms.rename(columns=names).assign(perUserValueStdDev=arms.variance**0.5, phase=2).drop(columns="variance")
    for results in (source("arms", arms), source("growthbook", phases)):
        early, ages, kept = look(results)
        assert (len(early), ages, len(kept)) == (0, {}, 12)


@pytest.mark.parametrize("shape", ["mapped", "unmapped", "numbered", "long", "cumulative", "renamed"])
def test_user_days_are_totalled_as_of_each_bucket(shape, tmp_path):
    rows, settings = dated(DAYS, "date"), {"rows": "additive"}
    if shape == "mapped":
        rows, settings["columns"] = dated(DAYS, "seen").assign(date="2026-05-01"), {"snapshot": "seen"}
    elif shape == "numbered":
        rows = DAYS
    elif shape == "long":
        rows = rows.melt(["experiment", "arm", "unit", "date"], METRICS, "metric")
    elif shape == "cumulative":
        rows = dated(DAYS.assign(**DAYS.groupby(["experiment", "unit"])[METRICS].cumsum()))
        settings["rows"] = "cumulative"
    elif shape == "renamed":
        rows = rows.assign(arm=rows.arm.mask((rows.arm == "b") & (rows.unit % 2 == 0), "b_"))
    early, ages, _ = look(source("units", write(rows, tmp_path / "days.csv"), **settings))
    assert_same(early.replace({"arm": {"b_": "b"}}), expected(lambda age: as_of(DAYS, age), DAILY))
    assert sorted(ages.values()) == sorted(last_ages().values())


def test_user_days_count_from_the_start():
    early, ages, _ = look(source("units", dated(DAYS), rows="additive"), source("experiments", STARTS))
    buckets = {"e0": {3: 3, 7: 7, 14: 14, 21: 18}, "e1": {3: 3, 7: 7, 14: 14}, "e2": {3: 3, 7: 7}}
    assert_same(early, expected(lambda age: as_of(DAYS, age - 2), buckets))
    assert ages == last_ages(2)


def test_user_days_with_unclear_dates_are_still_added_up():
    totals = look(source("units", as_of(DAYS, 99)))[2]
    for dates in (["03/04/2026", "04/03/2026"], ["Monday", "2026-01-01"], ["2026-01-01"] * 2):
        early, _, kept = look(source("units", DAYS.assign(day=np.where(DAYS.day > 3, *dates)), rows="additive"))
        assert early.empty
        pd.testing.assert_frame_equal(kept, totals)


def test_ratios_and_cuped_are_derived_as_for_a_final_result():
    settings = {"candidates": ["rate"], "metrics": {"rate": {"ratio": ["mrr", "ndcg"]}, "gmv": {"adjust_by": "ndcg"}}}
    early = look(source("units", dated(DAYS), rows="additive"), **settings)[0]
    assert_same(
        early.query("age_bucket == 3"), look(source("units", as_of(DAYS, 3)), **settings)[2].assign(age_bucket=3)
    )


def raw_sources(assignments, log, ends, **settings):
    return source("assignments", assignments, **settings), source("events", log), source("experiments", ends)


def test_events_are_taken_as_if_the_experiment_had_ended_at_each_bucket(monkeypatch):
    monkeypatch.setattr("cmma.sources.design.periods._DRIFT_LEVELS", (0, 0))  # a plain join knows no periods
    assignments, log, ends = raw_tables(experiments=2, users=900, events=30_000)
    starts = assignments.groupby("experiment").time.min().dt.normalize()
    ends["end"] += 10 * DAY
    metrics = ["gmv", "clicks", "pages"]
    early, ages, _ = look(*raw_sources(assignments, log, ends), candidates=metrics[1:], metrics=DEFINED)

    def units_at(age):
        return plain_join(assignments, log, ends.assign(end=ends.experiment.map(starts) + (age - 1) * DAY))

    assert ages == {("e0", "b"): 15, ("e1", "b"): 11}  # the log ends first
    buckets = {"e0": {1: 1, 3: 3, 7: 7, 14: 14}, "e1": {1: 1, 3: 3, 7: 7, 14: 11}}
    assert_same(early, expected(units_at, buckets, metrics))


def test_early_events_respect_the_start_history_and_complete_windows():
    assignments, log, ends = raw_tables(experiments=2, users=900, events=30_000)
    ends["start"] = ends.end - 9 * DAY
    settings = {"candidates": ["clicks"], "metrics": DEFINED | {"gmv": DEFINED["gmv"] | {"window_days": 2}}}
    settings["metrics"]["gmv"]["adjust_days"] = 3
    early, ages, _ = look(*raw_sources(assignments, log, ends, complete_windows=True), **settings)
    week = raw_sources(assignments, log, ends.assign(end=ends.start + 6 * DAY), complete_windows=True)
    assert_same(early.query("age_bucket == 7"), look(*week, max_degree=1, **settings)[2].assign(age_bucket=7))
    assert set(ages.values()) == {10}


@pytest.mark.parametrize("kind", ["units", "events", "effects"])
def test_a_carried_run_has_the_snapshots_of_a_fresh_one(kind, tmp_path):
    facts, settings = STARTS.copy(), {}
    if kind == "events":
        assignments, log, facts = raw_tables(experiments=3)
        facts["start"] = facts.end - 7 * DAY
        rows, settings = assignments, {"candidates": ["clicks"], "metrics": DEFINED}
        sources = [source("assignments", tmp_path / "e*.csv"), source("events", write(log, tmp_path / "log.csv"))]
    else:
        rows = dated(DAYS if kind == "units" else by_day(as_effects), "date")
        sources = [source(kind, tmp_path / "e*.csv", rows="additive" if kind == "units" else None)]
        sources[0]["columns"] = {"snapshot": "date"}
    for name, own in rows.groupby("experiment"):
        write(own, tmp_path / f"{name}.csv")
    settings["max_degree"] = 1
    sources.append(source("experiments", write(facts, tmp_path / "facts.csv")))
    config = load_config({**BASE, **settings, "sources": sources, "output": tmp_path / "out", "keep_vanished": True})

    def weekly(is_stored=True):
        with open_run(config, {}, print) as run:
            if is_stored:
                run.store(run.analysis.complete())
            return tables_of(run.analysis, run.analysis.extraction or run.analysis.extract(Hooks()))

    before = weekly()
    facts.loc[0, "start"] -= DAY
    write(facts, tmp_path / "facts.csv")
    early, ages, _ = look(*sources, **settings)
    assert ages["e0", "b"] == before[1]["e0", "b"] + 1
    for vanishes in (False, True):
        if vanishes:
            (tmp_path / "e1.csv").unlink()
        carried = weekly(is_stored=not vanishes)
        assert_same(carried[0], early)
        assert carried[1] == ages
