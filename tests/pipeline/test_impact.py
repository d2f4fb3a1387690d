"""The impact of launches, on simulated archives whose true effects are known."""

import json

import numpy as np
import pandas as pd
import pytest
from launches import product, simulate

import cmma
from cmma.cli import main
from cmma.report.html import render_html
from cmma.report.model import Report
from helpers import assert_close, source, stored_run, write

ARMS, TESTS, TRUTH = simulate()
SHIPPED = list(TESTS.dropna().experiment)


def run(arms=ARMS, tests=TESTS, **settings):
    sources = [source("arms", arms), source("experiments", tests)]
    return cmma.analyze(
        {"kpi": "gmv", "candidates": ["mrr"], "covariates": ["team"], "sources": sources, "impact": {"reach": 1}}
        | settings
    )


@pytest.fixture(scope="module")
def result():
    return run()


def test_the_total_holds_the_truth_and_its_parts_add_up_to_it(result):
    impact, means = result.impact, ARMS[ARMS.metric == "gmv"].pivot(index="experiment", columns="arm", values="mean")
    assert impact.trials == len(SHIPPED)
    assert impact.raw == pytest.approx(product((means.b / means.control - 1)[SHIPPED]))
    assert impact.ci[0] < product(TRUTH[SHIPPED]) < impact.ci[1]
    assert impact.estimate == pytest.approx(product(one.effect.estimate for one in impact.launches))
    assert impact.estimate == pytest.approx(product(one.estimate for one in impact.by_covariate.values()))
    assert impact.estimate == pytest.approx(impact.company.estimate)
    assert impact.by_driver["mrr"] > 3 * abs(impact.other_routes)
    errors = [(one.effect.estimate - TRUTH[one.experiment], one.raw - TRUTH[one.experiment]) for one in impact.launches]
    assert np.divide(*np.linalg.norm(errors, axis=0)) < 0.4
    # The doubt about the model is shared, so it does not average out.
    assert np.ptp(impact.ci) > 1.5 * np.linalg.norm([np.ptp(one.effect.ci) for one in impact.launches])
    page = render_html(Report(result))
    assert all(
        words in page
        for words in ("effects last", "Through mrr", "By year and team", f"{SHIPPED[0]}/b", "running total")
    )


def test_the_order_of_rows_and_the_spelling_of_an_arm_change_nothing(result):
    numbered = ARMS.replace({"arm": {"b": "1"}}).sample(frac=1, random_state=0)
    found = run(numbered, TESTS.assign(shipped=TESTS.shipped.map({"b": 1.0}))[::-1]).impact
    assert_close(found.model_dump(include={"estimate", "raw"}), result.impact.model_dump(include={"estimate", "raw"}))


def test_any_period_from_a_stored_run(result, tmp_path, capsys):
    write(ARMS, tmp_path / "arms.csv"), write(TESTS, tmp_path / "tests.csv")
    (config := tmp_path / "cmma.toml").write_text(
        'kpi = "gmv"\ncandidates = ["mrr"]\ncovariates = ["team"]\nimpact = { reach = "100%" }\n'
        '[[sources]]\nkind = "arms"\npath = "arms.csv"\n'
        '[[sources]]\nkind = "experiments"\npath = "tests.csv"\n'
    )
    stored_run(config)
    assert main(["impact", str(config), "--since", "2025-01-01", "--json"]) == 0
    late, early = json.loads(capsys.readouterr().out), result.impact_between(until="2024-12-31")
    assert late["trials"] == (TESTS.dropna().end >= "2025").sum()
    assert product([late["estimate"], early.estimate]) == pytest.approx(result.impact.estimate)
    assert main(["impact", str(config)]) == 0
    assert "Through mrr" in capsys.readouterr().out
    assert main(["impact", str(config), "--since", "2030-01-01"]) == 0
    assert "No launch" in capsys.readouterr().out


def test_a_launch_that_is_not_counted_is_listed_with_its_reason(result):
    faulty, odd, omitted, undated = SHIPPED[:4]
    arms, tests = ARMS.copy(), pd.concat([TESTS, pd.DataFrame([{"experiment": "unknown", "shipped": "b"}])])
    is_kpi = (arms.metric == "gmv") & (arms.arm == "b")
    arms.loc[is_kpi & (arms.experiment == faulty), "mean"] = np.nan
    arms.loc[is_kpi & (arms.experiment == odd), "mean"] *= 1.4
    found = run(arms, tests[tests.experiment != undated], leave_out=[omitted])
    reasons = {one.experiment: one.reason for one in found.impact.left_out}
    assert reasons.keys() == {faulty, odd, omitted, "unknown"}
    assert ("are left out" in reasons[faulty], "set aside" in reasons[odd]) == (True, True)
    assert found.impact.raw < result.impact.raw
    assert f"{odd}/b" in render_html(Report(found))


@pytest.mark.parametrize("shipped", [None, "yes"])
def test_without_the_role_nothing_is_guessed(shipped):
    tests = TESTS.replace({"shipped": {"b": shipped}}) if shipped else TESTS.drop(columns="shipped")
    found = run(tests=tests)
    assert found.impact is None
    assert "Add a column" in render_html(Report(found))
    with pytest.raises(cmma.InputError, match='column "shipped"'):
        found.impact_between()


def test_an_arm_that_the_experiment_lacks_is_an_error_and_its_control_is_no_launch():
    with pytest.raises(cmma.InputError, match='"c" for e007, whose arms are "b" and "control"'):
        run(tests=TESTS.assign(shipped=TESTS.shipped.mask(TESTS.experiment == "e007", "c")))
    assert run(tests=TESTS.fillna({"shipped": "Control"})).impact.trials == len(SHIPPED)


def test_an_archive_of_winners_gets_a_warning(result):
    assert not result.impact.warnings
    assert any("only winners" in text for text in run(ARMS[ARMS.experiment.isin(SHIPPED)]).impact.warnings)


def test_after_a_drift_each_launch_goes_by_the_link_of_its_own_time():
    arms, tests, truth = simulate(200, lambda index: 2.0 * (index < 130))
    found = run(arms, tests)
    assert found.drift
    for since, until in ((None, "2025-10-10"), ("2025-10-11", None)):
        part = found.impact_between(since, until)
        assert part.ci[0] < product(truth[one.experiment] for one in part.launches) < part.ci[1]
