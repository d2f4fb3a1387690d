"""Trials that a team rules out, by its own suite or by name; and each run's suites in Great Expectations' format."""

import json

import great_expectations as gx
import pytest
from great_expectations.core.expectation_validation_result import expectationSuiteValidationResultSchema
from reading import read

import cmma
from helpers import BASE, as_arms, project, reasons, source, stored_run, unit_rows

UNITS = unit_rows(experiments=12, units=40)
ARMS = as_arms(UNITS).merge(UNITS[["experiment", "team"]].drop_duplicates())
E = gx.expectations


def saved(folder, *expectations):
    (folder / "ours.json").write_text(json.dumps(gx.ExpectationSuite("ours", list(expectations)).to_json_dict()))
    return {"suite": str(folder / "ours.json")}


def test_what_fails_a_teams_suite_is_excluded_and_counted(tmp_path):
    means = ARMS[ARMS.metric == "mrr"].set_index(["experiment", "arm"])["mean"]
    high = {(experiment, arm, None) for (experiment, arm), mean in means.items() if arm != "control" and mean > 5.5}
    ads = {
        (e, arm, None) for e, arm in ARMS.query("team == 'ads' and arm != 'control'")[["experiment", "arm"]].to_numpy()
    }
    suite = saved(
        tmp_path,
        E.ExpectColumnValuesToBeBetween(column="mrr_treatment", max_value=5.5),
        E.ExpectColumnValuesToNotBeInSet(column="team", value_set=["ads"]),
        E.ExpectColumnValuesToBeBetween(column="gmv_effect", min_value=0, mostly=0.1),
        E.ExpectColumnPairValuesToBeEqual(column_A="n_control", column_B="n_treatment"),
    )
    found = read(source("arms", ARMS), **BASE, covariates=["team"], quality=suite)
    assert high - ads
    assert found.reasons == dict.fromkeys(high | ads, "failed_expectation")
    assert (found.validation.quality.faulty, found.validation.quality.kept) == (len(high | ads), 15 - len(high | ads))


@pytest.mark.parametrize(
    ("expectation", "words"),
    [
        (E.ExpectColumnValuesToNotBeNull(column="gmv_efect"), 'Did you mean "gmv_effect"'),
        (E.ExpectTableRowCountToBeBetween(min_value=100), "as a whole fails .* with 15"),
        (E.ExpectColumnValuesToBeBetween(column="arm", min_value=0), "did not run"),
    ],
)
def test_a_suite_that_names_no_trial_or_cannot_run_stops_the_run(tmp_path, expectation, words):
    with pytest.raises(cmma.InputError, match=words):
        read(source("arms", ARMS), **BASE, quality=saved(tmp_path, expectation))


def test_great_expectations_reads_a_runs_suites_and_results(tmp_path):
    saved(tmp_path, E.ExpectColumnValuesToNotBeInSet(column="experiment", value_set=["e01"]))
    result = stored_run(project(tmp_path, UNITS, top='quality.suite = "ours.json"'))
    folder = tmp_path / "cmma-output" / "quality" / result.run.id
    suites = [gx.ExpectationSuite(**json.loads(path.read_text())) for path in (folder / "expectations").iterdir()]
    assert sum(len(suite.expectations) for suite in suites) == len(result.quality.checks)
    team, arms = (
        expectationSuiteValidationResultSchema.loads((folder / "validations" / f"{name}.json").read_text())
        for name in ("team", "arms")
    )
    assert (arms.success, team.success, team.results[0].result["unexpected_count"]) == (True, False, 1)


def test_leave_out_takes_a_trial_and_an_override_has_to_match():
    config = BASE | {"sources": [source("arms", ARMS)]}
    result = cmma.analyze(config, leave_out=["e04/c", "e05"])
    assert reasons(result) == {("e04", "c", None): "left_out", ("e05", None, None): "left_out"}
    assert (result.quality.trials, result.quality.kept, result.quality.faulty) == (13, 13, 0)
    for overrides, words in (({"leave_out": ["e04/d"]}, 'Did you mean "e04/'), ({"kpi": "gvm"}, "the override of kpi")):
        with pytest.raises(cmma.InputError, match=words):
            cmma.analyze(config, **overrides)


def test_a_severity_below_critical_only_warns(tmp_path):
    suite = saved(
        tmp_path,
        E.ExpectColumnValuesToNotBeInSet(column="experiment", value_set=["e01"], severity="warning"),
        E.ExpectTableRowCountToBeBetween(min_value=100, severity="info"),
        E.ExpectColumnValuesToNotBeInSet(column="experiment", value_set=["e02"], severity="critical"),
    )
    found = read(source("arms", ARMS), **BASE, quality=suite)
    assert found.reasons == {("e02", "b", None): "failed_expectation"}
    first, second = (note.message for note in found.notes("expectation_warns"))
    assert ("e01/b" in first, "as a whole" in second) == (True, True)


@pytest.mark.parametrize(("mostly", "fails"), [(0.9, False), (0.99, True)])
def test_mostly_judges_a_running_test_among_all_trials(tmp_path, mostly, fails):
    tests = ARMS[["experiment"]].drop_duplicates().assign(end=lambda rows: rows.experiment.map({"e01": "2200-01-01"}))
    suite = saved(tmp_path, E.ExpectColumnValuesToNotBeInSet(column="experiment", value_set=["e01"], mostly=mostly))
    found = read(source("arms", ARMS), source("experiments", tests), **BASE, quality=suite)
    assert [fault.reason for own in found.validation.pending.faults for fault in own] == ["failed_expectation"] * fails
