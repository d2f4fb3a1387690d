"""Each fault costs what it touches and no more, under its own name."""

from concurrent.futures import ThreadPoolExecutor
from datetime import date, timedelta
from itertools import combinations

import duckdb
import numpy as np
import pandas as pd
import pytest
from looks import summarized
from scipy import stats

import cmma
from cmma.config import load_config
from cmma.pipeline.stages import open_analysis
from cmma.quality.split import split_p_values
from cmma.quality.suite import Check, between, run_suite
from cmma.result.notices import from_notes
from cmma.store.queries import column, query
from helpers import (
    BASE,
    METRICS,
    analyze,
    as_arms,
    as_effects,
    assert_same_effects,
    note,
    reasons,
    source,
    write,
)

# By experiment: a column of its summary of mrr, what is written there, and the reason that this is excluded for.
BAD_CELLS = {
    "e01": ("mean", "", "missing_value"),
    "e02": ("mean", "NaN", "missing_value"),
    "e03": ("mean", "-inf", "infinite_value"),
    "e04": ("mean", "twelve", "unreadable_value"),
    "e05": ("variance", "NULL", "missing_variance"),
    "e06": ("variance", "-1", "negative_variance"),
    "e07": ("variance", "Infinity", "infinite_value"),
    "e08": ("n", "1", "too_few_units"),
    "e09": ("n", "NA", "missing_value"),
}


def cell(rows, experiment="e01", arm="b", metric="mrr"):
    return (rows.experiment == experiment) & (rows.arm == arm) & (rows.metric == metric)


def without(effects, lost):
    return effects[[key not in lost for key in zip(effects.experiment, effects.arm, effects.metric, strict=True)]]


def test_a_bad_summary_costs_only_what_it_touches(units, tmp_path):
    arms = as_arms(units).astype(object)
    for experiment, (name, value, _) in BAD_CELLS.items():
        arms.loc[cell(arms, experiment), name] = value
    arms.loc[cell(arms, "e00", "control", "gmv"), "variance"] = -1
    identical, conflicting = arms[cell(arms, "e11")], arms[cell(arms, "e13")].assign(mean=9)
    impossible = {"experiment": "e14", "arm": "b", "metric": "gmv", "other_metric": "mrr", "covariance": 99}
    rows = pd.concat([arms[~cell(arms, "e10", "control")], identical, conflicting, pd.DataFrame([impossible])])
    result = analyze(source("arms", write(rows, tmp_path / "arms.csv")))
    of_mrr = {experiment: reason for experiment, (_, _, reason) in BAD_CELLS.items()}
    of_mrr |= {"e10": "missing_metric", "e13": "conflicting_rows", "e14": "impossible_covariance"}
    lost = {(experiment, "b", "mrr"): reason for experiment, reason in of_mrr.items()}
    lost |= {("e00", arm, "gmv"): "negative_variance" for arm in "bc"}  # a control's fault costs all its trials
    assert reasons(result) == lost
    assert_same_effects(result, without(as_effects(units), lost))
    assert note(result, "identical_rows").count == 1
    # A fault in the KPI costs the trial to every candidate.
    assert (result.candidates["mrr"].trials, result.candidates["ndcg"].trials) == (28 - len(of_mrr), 28)


def test_a_negative_standard_error_is_not_squared_away(units):
    effects = as_effects(units)
    effects.loc[cell(effects), "se"] *= -1
    assert reasons(summarized(source("effects", effects))) == {("e01", "b", "mrr"): "negative_variance"}


def test_sources_of_different_kinds_must_agree(units):
    effects = as_effects(units)
    effects.loc[cell(effects), "effect"] += 0.1
    result = summarized(source("units", units), source("arms", as_arms(units)), source("effects", effects))
    assert reasons(result) == {("e01", "b", "mrr"): "conflicting_rows"}


def test_stages_can_be_retried_and_leave_only_their_output(units):
    with open_analysis(load_config(BASE | {"sources": [source("arms", as_arms(units))]})) as analysis:
        tables = "select table_name from duckdb_tables()"
        before = set(column(analysis.db, tables))
        extraction, first, summary = analysis.read()
        second = analysis.validate(extraction)
        assert (second.quality, second.looks) == (first.quality, first.looks)
        for validation in (first, second):
            pd.testing.assert_frame_equal(analysis.summarize(validation).effects, summary.effects)
        assert len(analysis.db.sql("from kept_moments")) == len(summary.effects) == 90
        working = {name for name in set(column(analysis.db, tables)) - before if name.startswith("table_")}
    assert working == {first.moments, second.moments}


def test_effects_sql_runs_by_itself():
    with duckdb.connect() as db:
        db.execute(query("store/schema"))
        db.execute("insert into kept_moments values ('e', 'b', 'gmv', 'gmv', 100, 25, 10, 12, 900, 400, null, null)")
        effects = db.sql(query("summarize/effects", moments="kept_moments"))
        assert effects.select("experiment, arm, metric, effect, se").fetchall() == [("e", "b", "gmv", 2, 5)]


def test_covariances_that_are_checked_in_parts_all_count(units, monkeypatch):
    monkeypatch.setattr("cmma.store.queries._VECTORS_AT_ONCE", 1)
    names = [f"m{index:02}" for index in range(12)]
    arms = as_arms(units.assign(**{name: units.mrr + units.unit % (2 + i) for i, name in enumerate(names)}), names)
    pairs = pd.DataFrame(combinations(names, 2), columns=["metric", "other_metric"])
    given = arms[["experiment", "arm"]].drop_duplicates().merge(pairs, how="cross")
    is_wrong = (given.arm == "b") & (given.metric == "m00") & (given.other_metric == "m11")
    rows = pd.concat([arms, given.assign(covariance=999 * is_wrong)])
    result = summarized(source("arms", rows), kpi="m00", candidates=names[1:])
    (check,) = (check for check in result.quality.checks if "possible correlation" in check.expectation)
    assert (check.checked, check.failed) == (30 * 2 * len(pairs), 24)  # 30 trials fill more than one part
    assert reasons(result) == {(name, "b", "m11"): "impossible_covariance" for name in units.experiment.unique()}


def test_arms_that_are_paired_in_turns_keep_their_controls(units, clean, monkeypatch):
    monkeypatch.setattr("cmma.quality.trials._MOMENTS_AT_ONCE", 100)
    result = summarized(source("units", units), covariates=["team"])
    assert_same_effects(result, clean)
    assert result.quality == clean.quality


def test_faults_of_whole_experiments(units):
    units.loc[(units.experiment == "e01") & (units.arm == "control"), "arm"] = "old"
    units = units[(units.experiment != "e02") | (units.arm == "control")]
    units.loc[units.experiment == "e03", "team"] = None
    units.loc[(units.experiment == "e05") & (units.arm == "b"), "team"] = "other"
    result = summarized(source("units", units), covariates=["team"])
    expected = {"e01": "no_control", "e02": "no_treatment", "e03": "missing_covariate", "e05": "inconsistent_covariate"}
    assert reasons(result) == {(name, None, None): reason for name, reason in expected.items()}
    assert (result.quality.trials, result.quality.kept, result.quality.faulty) == (30, 26, 4)


def test_a_word_in_a_numeric_covariate_does_not_make_it_a_category(units):
    weeks = pd.DataFrame({"experiment": units.experiment.unique(), "weeks": ["two", "NA", *map(str, range(22))]})
    result = analyze(source("arms", as_arms(units)), source("experiments", weeks), covariates=["weeks"])
    assert reasons(result) == {("e00", None, None): "unreadable_value", ("e01", None, None): "missing_covariate"}
    assert list(result.candidates["mrr"].evidence.direct_effects) == ["intercept", "weeks"]


def rows_of(units, experiment, arm="b"):
    return units.index[(units.experiment == experiment) & (units.arm == arm)]


def test_a_bad_or_empty_cell_in_unit_rows_is_located(units, tmp_path):
    units, texts = units.astype({"mrr": object}), {"e01": "inf", "e02": "12..5"}
    for experiment, text in texts.items():
        units.loc[rows_of(units, experiment)[100], "mrr"] = text
    units.loc[rows_of(units, "e03")[:3], "mrr"] = np.nan
    path = write(units, tmp_path / "units.csv")
    path.write_text("A title\n\n" + path.read_text().replace("\ne01,", "\n\ne01,", 1))
    result = summarized(source("units", path), max_degree=1)
    expected = {"e01": "infinite_value", "e02": "unreadable_value", "e03": "empty_cells"}
    assert reasons(result) == {(experiment, "b", "mrr"): reason for experiment, reason in expected.items()}
    for text, exclusion in zip(texts.values(), result.excluded, strict=False):
        row = next(number for number, line in enumerate(path.read_text().splitlines(), 1) if text in line)
        assert f'units.csv, row {row:,}, column "mrr": "{text}"' in exclusion["detail"]
    assert "3 of 150 cells" in result.excluded[2]["detail"]
    (warning,) = from_notes(result.quality.notes, "warning")
    assert "Empty cells of mrr: 3" in warning.message
    assert 'empty_cells = "zero"' in warning.message


def test_a_cap_or_a_setting_hides_no_infinity_and_no_metric_that_was_never_measured(units, tmp_path):
    units.loc[units.experiment == "e02", "mrr"] = np.nan
    path = tmp_path / "units.parquet"
    duckdb.from_df(units).query(
        "u", "select * replace (if(experiment = 'e01' and unit = 3, 'inf', gmv)::double as gmv) from u"
    ).write_parquet(str(path))
    result = summarized(source("units", path, empty_cells="zero"), caps={"gmv": 25})
    assert reasons(result) == {("e01", "b", "gmv"): "infinite_value", ("e02", "b", "mrr"): "missing_metric"}


@pytest.mark.parametrize("setting", ["zero", "drop"])
def test_an_empty_cell_is_a_zero_or_dropped_only_as_the_source_sets(units, setting):
    units.loc[[700, 701, 702], "mrr"] = np.nan
    result = summarized(source("units", units, empty_cells=setting), max_degree=1)
    assert_same_effects(result, as_effects(units.fillna(0) if setting == "zero" else units.dropna()))
    assert (note(result, f"empty_cells_{setting}").count, note(result, f"empty_cells_{setting}").share) == (3, 0.01)


def test_repeated_units_are_dropped_from_that_experiment_alone_and_rows_without_ids_are_counted(units):
    units = units.astype({"unit": "Int64"})
    units.loc[[0, 1], "arm"], units.loc[[2, 3, 4], "unit"] = None, None
    own = units[units.experiment == "e01"]
    result = analyze(source("units", pd.concat([units, own[:3], own[3:9].assign(arm="b")])), max_degree=1)
    assert_same_effects(result, as_effects(units[2:].drop(own.index[:9])))
    assert (note(result, "unit_repeated").share, note(result, "unit_in_two_arms").share) == (0.01, 0.02)
    assert any("2% of the units in e01" in warning for warning in result.warnings)
    assert (note(result, "row_without_id").count, note(result, "unit_without_id").count) == (2, 3)


def test_an_arm_that_loses_all_its_units_is_reported(units):
    result = summarized(source("units", pd.concat([units, units.loc[rows_of(units, "e01")]])), max_degree=1)
    assert reasons(result) == {("e01", "b", metric): "too_few_units" for metric in METRICS}


def test_sample_ratio_against_the_plan_and_without_one(units):
    plans = dict.fromkeys(("0.5", "even", "50/50", "25:75"), "sample_ratio_mismatch")
    plans |= dict.fromkeys(("0.25", "25%", "75/25", "b=1, control=3", '{"control": 0.75, "b": 0.25}', None))
    plans |= dict.fromkeys(("half", "1/1/1", "50"), "unreadable_value")
    names = dict(zip(plans, (f"e{number:02}" for number in range(24) if number % 4), strict=False))
    arms = as_arms(units[~units.experiment.isin(names.values()) | (units.unit < 100_050)])
    facts = pd.DataFrame({"experiment": names.values(), "planned_split": list(names)})
    result = summarized(source("arms", arms), source("experiments", facts))
    assert reasons(result) == {(names[plan], "b", None): reason for plan, reason in plans.items() if reason}
    (uneven,) = result.quality.notes
    assert uneven.reason == "uneven_split"
    assert f"({names[None]})" in uneven.message


def test_the_split_test_is_the_exact_binomial():
    assert split_p_values(np.array([4840.0]), np.array([5160.0]), np.array([0.5]))[0] == pytest.approx(
        stats.binomtest(4840, 10_000).pvalue
    )


def test_an_experiment_that_ends_in_the_future_is_still_running(units):
    ends = pd.DataFrame({"experiment": ["e00", "e01"], "end": [date.today() + timedelta(days) for days in (-2, 2)]})
    result = summarized(source("arms", as_arms(units)), source("experiments", ends))
    assert reasons(result) == {("e01", None, None): "still_running"}
    assert (result.quality.trials, result.quality.faulty) == (29, 0)


def test_a_date_range_and_a_list_select_experiments(units):
    days = pd.date_range("2025-01-01", periods=23, freq="10D")
    dates = pd.DataFrame(
        {"experiment": units.experiment.unique()[:23], "start": days, "end": days + pd.Timedelta(days=5)}
    )
    dates.loc[22, "start"] = None
    result = summarized(
        source("arms", as_arms(units)),
        source("experiments", dates),
        since="2025-01-11",
        until="2025-08-04",
        leave_out=["e05", "typo"],
    )
    expected = {"e00": "outside_date_range", "e22": "outside_date_range", "e05": "left_out", "e23": "missing_date"}
    assert reasons(result) == {(name, None, None): reason for name, reason in expected.items()}
    details = {row["experiment"]: row["detail"] for row in result.excluded}
    assert details["e00"] == "its start is 2025-01-01 and its end is 2025-01-06"
    assert details["e22"] == "its end is 2025-08-14"
    assert "typo" in note(result, "unknown_experiment").message


@pytest.mark.parametrize(("metric", "lost", "warned"), [("gmv", 6, False), ("gmv", 7, True), ("mrr", 7, True)])
def test_losing_over_a_fifth_is_the_first_warning(units, metric, lost, warned):
    effects = as_effects(units)
    effects.loc[effects[effects.metric == metric].index[:lost], "effect"] = np.nan
    assert analyze(source("effects", effects)).warnings[0].startswith("Over a fifth") == warned


def test_losing_every_trial_stops_the_run_with_the_cause(units):
    with pytest.raises(cmma.InputError, match=r"no trial is left.*no_control.*`control`"):
        analyze(source("arms", as_arms(units), control="baseline"))


def test_a_check_that_crashes_does_not_pass_for_clean_data():
    with pytest.raises(RuntimeError, match="did not run"):
        run_suite("words", [pd.DataFrame({"x": ["a", 1]})], [Check("is small", between("x", 0, 1), "big", str)])


def test_suites_in_threads_keep_their_own_results_however_many_rows_fail():
    def failing(bound):
        check = Check("is small", between("x", high=bound), "big", str)
        rows, _ = run_suite("n", [pd.DataFrame({"x": range(3000)})], [check])
        return len(rows)

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(failing, range(0, 800, 100))) == [2999 - bound for bound in range(0, 800, 100)]
