"""Each fault costs what it touches and no more, under its own name."""

from concurrent.futures import ThreadPoolExecutor
from datetime import date, timedelta
from itertools import combinations

import duckdb
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import cmma
from cmma.quality.split import _p_values
from cmma.quality.suite import Check, between, run_suite
from helpers import METRICS, analyze, as_arms, as_effects, assert_same_effects, note, reasons, source, write


def cell(rows, experiment="e01", arm="b", metric="mrr"):
    return (rows.experiment == experiment) & (rows.arm == arm) & (rows.metric == metric)


def facts(**columns):
    return source(
        "experiments", pd.DataFrame({"experiment": ["e00", "e01"][-len(next(iter(columns.values()))) :], **columns})
    )


@pytest.mark.parametrize(
    ("column", "value", "reason"),
    [
        ("mean", "", "missing_value"),
        ("mean", "NaN", "missing_value"),
        ("mean", "-inf", "infinite_value"),
        ("mean", "twelve", "unreadable_value"),
        ("variance", "NULL", "missing_variance"),
        ("variance", "-1", "negative_variance"),
        ("variance", "Infinity", "infinite_value"),
        ("n", "1", "too_few_units"),
        ("n", "NA", "missing_value"),
    ],
)
def test_a_bad_summary_costs_one_trial_one_metric(units, tmp_path, column, value, reason):
    arms = as_arms(units).astype(object)
    arms.loc[cell(arms), column] = value
    result = analyze(source("arms", write(arms, tmp_path / "arms.csv")))
    assert reasons(result) == {("e01", "b", "mrr"): reason}
    expected = as_effects(units)
    assert_same_effects(result, expected[~cell(expected)])
    assert (result.candidates["mrr"].trials, result.candidates["ndcg"].trials) == (29, 30)


def test_a_bad_control_costs_all_its_trials_and_a_bad_kpi_all_candidates(units):
    arms = as_arms(units)
    arms.loc[cell(arms, "e00", "control", "gmv"), "variance"] = -1
    result = analyze(source("arms", arms))
    assert reasons(result) == {("e00", arm, "gmv"): "negative_variance" for arm in "bc"}
    assert [candidate.trials for candidate in result.candidates.values()] == [28, 28]


def test_a_negative_standard_error_is_not_squared_away(units):
    effects = as_effects(units)
    effects.loc[cell(effects), "se"] *= -1
    assert reasons(analyze(source("effects", effects))) == {("e01", "b", "mrr"): "negative_variance"}


def test_a_missing_row(units):
    arms = as_arms(units)
    assert reasons(analyze(source("arms", arms[~cell(arms, arm="control")]))) == {("e01", "b", "mrr"): "missing_metric"}


def test_identical_rows_count_once_and_conflicting_ones_exclude(units):
    arms = as_arms(units)
    result = analyze(source("arms", pd.concat([arms, arms[cell(arms, "e02")], arms[cell(arms)].assign(mean=9)])))
    assert reasons(result) == {("e01", "b", "mrr"): "conflicting_rows"}
    assert note(result, "identical_rows").count == 1
    expected = as_effects(units)
    assert_same_effects(result, expected[~cell(expected)])


def test_sources_of_different_kinds_must_agree(units):
    effects = as_effects(units)
    effects.loc[cell(effects), "effect"] += 0.1
    result = analyze(source("units", units), source("arms", as_arms(units)), source("effects", effects))
    assert reasons(result) == {("e01", "b", "mrr"): "conflicting_rows"}


def test_an_impossible_covariance(units):
    given = pd.DataFrame([{"experiment": "e01", "arm": "b", "metric": "gmv", "other_metric": "mrr", "covariance": 99}])
    result = analyze(source("arms", pd.concat([as_arms(units), given])))
    assert reasons(result) == {("e01", "b", "mrr"): "impossible_covariance"}


def test_covariances_that_are_checked_in_parts_all_count(units, monkeypatch):
    monkeypatch.setattr("cmma.store.queries._VECTORS_AT_ONCE", 1)
    names = [f"m{index:02}" for index in range(12)]
    arms = as_arms(units.assign(**{name: units.mrr + units.unit % (2 + i) for i, name in enumerate(names)}), names)
    pairs = pd.DataFrame(combinations(names, 2), columns=["metric", "other_metric"])
    given = arms[["experiment", "arm"]].drop_duplicates().merge(pairs, how="cross")
    is_wrong = (given.arm == "b") & (given.metric == "m00") & (given.other_metric == "m11")
    rows = pd.concat([arms, given.assign(covariance=999 * is_wrong)])
    result = analyze(source("arms", rows), kpi="m00", candidates=names[1:])
    (check,) = (one for one in result.quality.checks if "possible correlation" in one.expectation)
    assert (check.checked, check.failed) == (30 * 2 * len(pairs), 24)  # 30 trials fill more than one part
    assert reasons(result) == {(name, "b", "m11"): "impossible_covariance" for name in units.experiment.unique()}


@pytest.mark.parametrize("moments", [100, 1])
def test_arms_that_are_paired_in_turns_keep_their_controls(units, clean, monkeypatch, moments):
    monkeypatch.setattr("cmma.quality.pairing._MOMENTS_AT_ONCE", moments)
    result = analyze(source("units", units), covariates=["team"])
    assert_same_effects(result, clean)
    assert result.quality == clean.quality


def test_faults_of_whole_experiments(units):
    units.loc[(units.experiment == "e01") & (units.arm == "control"), "arm"] = "old"
    units = units[(units.experiment != "e02") | (units.arm == "control")]
    units.loc[units.experiment == "e03", "team"] = None
    units.loc[(units.experiment == "e05") & (units.arm == "b"), "team"] = "other"
    result = analyze(source("units", units), covariates=["team"])
    expected = {"e01": "no_control", "e02": "no_treatment", "e03": "missing_covariate", "e05": "inconsistent_covariate"}
    assert reasons(result) == {(name, None, None): reason for name, reason in expected.items()}
    assert (result.quality.trials, result.quality.kept, result.quality.faulty) == (30, 26, 4)


@pytest.mark.slow
def test_a_word_in_a_numeric_covariate_does_not_make_it_a_category(units):
    weeks = pd.DataFrame({"experiment": units.experiment.unique(), "weeks": ["two", "NA", *map(str, range(22))]})
    result = analyze(source("units", units), source("experiments", weeks), covariates=["weeks"])
    assert reasons(result) == {("e00", None, None): "unreadable_value", ("e01", None, None): "missing_covariate"}
    assert list(result.candidates["mrr"].evidence.direct_effects) == ["intercept", "weeks"]


@pytest.mark.parametrize(("text", "reason"), [("inf", "infinite_value"), ("12..5", "unreadable_value")])
def test_a_bad_cell_in_unit_rows_is_located(units, tmp_path, text, reason):
    units = units.astype({"mrr": object})
    units.loc[700, "mrr"] = text
    path = write(units, tmp_path / "units.csv")
    path.write_text("A title\n\n" + path.read_text().replace("\ne01,", "\n\ne01,", 1))
    result = analyze(source("units", path))
    assert reasons(result) == {("e01", "b", "mrr"): reason}
    row = next(number for number, line in enumerate(path.read_text().splitlines(), 1) if text in line)
    assert f'units.csv, row {row}, column "mrr": "{text}"' in result.excluded[0]["detail"]


def test_infinity_in_parquet_is_not_hidden_by_a_cap_or_a_setting(units, tmp_path):
    path = tmp_path / "units.parquet"
    duckdb.from_df(units).query(
        "u", "select * replace (if(experiment = 'e01' and unit = 3, 'inf', gmv)::double as gmv) from u"
    ).write_parquet(str(path))
    result = analyze(source("units", path, empty_cells="zero"), caps={"gmv": 25})
    assert reasons(result) == {("e01", "b", "gmv"): "infinite_value"}


@pytest.mark.slow
def test_an_empty_cell_is_never_quietly_a_zero(units):
    units.loc[[700, 701, 702], "mrr"] = np.nan
    default = analyze(source("units", units), max_degree=1)
    assert reasons(default) == {("e01", "b", "mrr"): "empty_cells"}
    assert "3 of 150 cells" in default.excluded[0]["detail"]
    assert any("Empty cells of mrr: 3" in text and 'empty_cells = "zero"' in text for text in default.warnings)
    for setting, expected in (("zero", units.fillna(0)), ("drop", units.dropna())):
        result = analyze(source("units", units, empty_cells=setting), max_degree=1)
        assert_same_effects(result, as_effects(expected))
        assert (note(result, f"empty_cells_{setting}").count, note(result, f"empty_cells_{setting}").share) == (3, 0.01)


def test_a_metric_that_an_experiment_never_measured_is_not_zero(units):
    units.loc[units.experiment == "e01", "mrr"] = np.nan
    assert reasons(analyze(source("units", units, empty_cells="zero"))) == {("e01", "b", "mrr"): "missing_metric"}


def test_repeated_units_are_dropped_from_that_experiment_alone(units):
    own = units[units.experiment == "e01"]
    result = analyze(source("units", pd.concat([units, own[:3], own[3:9].assign(arm="b")])), max_degree=1)
    assert_same_effects(result, as_effects(units.drop(own.index[:9])))
    assert (note(result, "unit_repeated").share, note(result, "unit_in_two_arms").share) == (0.01, 0.02)
    assert any("2% of the units in e01" in warning for warning in result.warnings)


def test_an_arm_that_loses_all_its_units_is_reported(units):
    result = analyze(source("units", pd.concat([units, units[(units.experiment == "e01") & (units.arm == "b")]])))
    assert reasons(result) == {("e01", "b", metric): "too_few_units" for metric in METRICS}


def test_rows_without_ids_are_counted(units):
    units = units.astype({"unit": "Int64"})
    units.loc[[0, 1], "arm"], units.loc[[2, 3, 4], "unit"] = None, None
    result = analyze(source("units", units), max_degree=1)
    assert (note(result, "row_without_id").count, note(result, "unit_without_id").count) == (2, 3)
    assert_same_effects(result, as_effects(units[2:]))


@pytest.mark.parametrize(
    ("plan", "reason"),
    [
        *((plan, "sample_ratio_mismatch") for plan in ("0.5", "even", "50/50", "25:75")),
        *((plan, None) for plan in ("0.25", "25%", "75/25", "b=1, control=3", '{"control": 0.75, "b": 0.25}')),
        *((plan, "unreadable_value") for plan in ("half", "1/1/1", "50")),
    ],
)
def test_sample_ratio_against_the_plan(units, plan, reason):
    units = units[(units.experiment != "e01") | (units.unit < 100_050)]
    result = analyze(source("units", units), facts(planned_split=[plan]))
    assert reasons(result) == ({("e01", "b", None): reason} if reason else {})
    assert not result.quality.notes


def test_without_a_plan_an_uneven_split_only_warns(units):
    result = analyze(source("units", units[(units.experiment != "e01") | (units.unit < 100_050)]))
    assert result.excluded == []
    assert "(e01)" in note(result, "uneven_split").message


def test_the_split_test_is_the_exact_binomial():
    assert _p_values(np.array([4840.0]), np.array([5160.0]), np.array([0.5]))[0] == pytest.approx(
        stats.binomtest(4840, 10_000).pvalue
    )


def test_an_experiment_that_ends_in_the_future_is_still_running(units):
    result = analyze(source("units", units), facts(end=[date.today() - timedelta(2), date.today() + timedelta(2)]))
    assert reasons(result) == {("e01", None, None): "still_running"}
    assert (result.quality.trials, result.quality.faulty) == (29, 0)


def test_a_date_range_and_a_list_select_experiments(units):
    days = pd.date_range("2025-01-01", periods=23, freq="10D")
    dates = pd.DataFrame(
        {"experiment": units.experiment.unique()[:23], "start": days, "end": days + pd.Timedelta(days=5)}
    )
    dates.loc[22, "start"] = None
    result = analyze(
        source("units", units),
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
        analyze(source("units", units, control="baseline"))


def test_a_check_that_crashes_does_not_pass_for_clean_data():
    with pytest.raises(RuntimeError, match="did not run"):
        run_suite("words", pd.DataFrame({"x": ["a", 1]}), [Check("is small", between("x", 0, 1), "big", str)])


def test_suites_in_threads_keep_their_own_results_however_many_rows_fail():
    def failing(bound):
        check = Check("is small", between("x", high=bound), "big", str)
        rows, _ = run_suite("n", pd.DataFrame({"x": range(3000)}), [check])
        return len(rows)

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(failing, range(0, 800, 100))) == [2999 - bound for bound in range(0, 800, 100)]
