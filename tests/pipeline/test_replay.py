"""The replay, the score and a plan's traffic, on simulated archives whose true effects are known."""

import json
from datetime import date, timedelta

import duckdb
import numpy as np
import pandas as pd
import pytest
import sqlglot

import cmma
from cmma.cli import main
from cmma.report.html import render_html
from cmma.report.model import Report
from cmma.result.wording import replay_in_words
from helpers import project, source, stored_run, unit_rows, write

ERRORS, UNITS = {"gmv": 0.02, "mrr": 0.003, "ndcg": 0.003}, 10_000


def simulate(count=200, slope=lambda index: 0.6, direct=0.001):
    """Arms, the list of tests, which ships on gmv, and each one's true effect on it."""
    rng, arms, tests, truth = np.random.default_rng(0), [], [], {}
    for index in range(count):
        name, (mrr, ndcg) = f"e{index:03}", rng.normal(0, 0.025, 2)
        truth[name] = slope(index) * mrr + rng.normal(0, direct)
        measured = rng.normal([truth[name], mrr, ndcg], list(ERRORS.values()))
        arms += [
            {"experiment": name, "arm": arm, "metric": metric, "n": UNITS, "mean": 1 + effect * side, "se": se / 2**0.5}
            for (metric, se), effect in zip(ERRORS.items(), measured, strict=True)
            for side, arm in enumerate(("control", "b"))
        ]
        end = date(2023, 1, 1) + timedelta(days=4 * index)
        tests.append({"experiment": name, "end": str(end), "shipped": "b" if measured[0] > 0.03 else None})
    return pd.DataFrame(arms), pd.DataFrame(tests), pd.Series(truth)


ARMS, TESTS, TRUTH = simulate()


def run(arms=ARMS, tests=TESTS, **settings):
    sources = [source("arms", arms), source("experiments", tests)]
    return cmma.analyze(
        {"kpi": "gmv", "candidates": ["mrr", "ndcg"], "noise_correlation": 0, "sources": sources} | settings
    )


@pytest.fixture(scope="module")
def result():
    return run()


def test_each_rule_gets_its_ships_and_an_interval_that_holds_its_true_gain(result):
    replay, table = result.replay, result.replay_table().set_index("rule")
    judged = TESTS[TESTS.end >= str(replay.since)].set_index("experiment")
    z = (ARMS[ARMS.arm == "b"].pivot(index="experiment", columns="metric", values="mean") - 1) / pd.Series(ERRORS)
    by_hand = {"kpi": z.gmv > 1.96, "north_star": z.mrr > 1.96, "shipped": judged.shipped.notna()}
    assert (list(table.index), replay.trials) == (["cmma", *by_hand], len(judged))
    for rule, ships in by_hand.items():
        assert table.ships[rule] == ships[judged.index].sum()
        assert table.gain_ci_lower[rule] < TRUTH[judged.index] @ ships[judged.index] < table.gain_ci_upper[rule]
    assert table.over_kpi["cmma"] == pytest.approx(table.gain["cmma"] - table.gain["kpi"])
    assert [one.contenders for one in replay.verdicts] == [["mrr"]] * 3
    assert [one.trials for one in replay.verdicts] == [(TESTS.end < str(one.day)).sum() for one in replay.verdicts]
    assert np.all(np.diff([one.ships for one in replay.thresholds]) <= 0)
    assert 0.89 < replay.coverage <= 1
    assert result.blend.backtest.gain.estimate * replay.trials == pytest.approx(table.gain["cmma"], rel=0.01)
    page = render_html(Report(result))
    assert page.count("by gmv alone, which is") == 2
    assert all(words in page for words in ("What the team shipped", "ship_z", "A score for your platform"))


def test_a_tests_results_change_no_decision_on_the_tests_before_it(result):
    """The last tests are made to ship under no rule, in two ways that would teach opposite lessons."""
    last = (ARMS.experiment >= "e160") & (ARMS.arm == "b")
    lessons = [
        run(ARMS.assign(mean=ARMS["mean"].mask(last, ARMS.metric.map({"gmv": gmv, "mrr": 0.93, "ndcg": ndcg}))))
        for gmv, ndcg in ((0.95, 1), (0.8, 0.9))
    ]
    first, second = ([[one.ships for one in own.replay.rules[:3]], own.replay.verdicts] for own in lessons)
    assert first == second
    assert first[1] == result.replay.verdicts


def test_without_dates_it_goes_by_folds_and_with_few_tests_it_says_so():
    undated = run(tests=TESTS.drop(columns="end"))
    assert (undated.replay.since, undated.replay.trials) == (None, len(TESTS))
    assert "in folds" in replay_in_words(undated)
    few = run(ARMS[ARMS.experiment < "e020"], TESTS[:20])
    assert (few.replay, few.replay_table().empty) == (None, True)
    assert "20 tests are too few" in render_html(Report(few))


def test_where_it_did_clearly_worse_its_decisions_go_by_the_kpi_alone():
    """The link turns round just after each date at which the replay learns it."""
    arms, tests, _ = simulate(300, lambda index: 1.5 if index < 120 or 180 <= index < 240 else -1.5)
    found = run(arms, tests)
    assert found.replay.is_worse
    assert "its decisions go by gmv alone" in render_html(Report(found))
    errors = {"gmv": 0.02, "mrr": 0.003}
    for gmv, decision in ((0.041, "ship"), (0.038, "wait"), (-0.041, "stop")):
        forecast = found.forecast({"gmv": gmv * found.noise_factor**0.5, "mrr": 0.05}, errors)
        assert (forecast.decision, "goes by gmv alone" in forecast.why) == (decision, True)
        assert forecast.estimate == pytest.approx(forecast.measured.estimate, rel=1e-3)


def test_a_plan_gives_the_traffic_that_decides_four_tests_in_five(result):
    plan, rng = result.plan("mrr", 0.02), np.random.default_rng(0)
    by_hand = UNITS * (ERRORS["gmv"] * (1.96 + 0.8416) / plan.kpi_change.estimate) ** 2
    assert plan.units_on_kpi == pytest.approx(by_hand, rel=0.05)
    assert plan.units_with_forecast < plan.units_on_kpi / 3
    errors = pd.Series(ERRORS) * (UNITS / plan.units_with_forecast) ** 0.5
    tests = (errors * rng.normal(size=3) + [plan.kpi_change.estimate, 0.02, 0] for _ in range(150))
    assert 0.7 < np.mean([result.forecast(effects, errors).ship for effects in tests]) < 0.9
    assert result.plan("mrr", 0).units_on_kpi is None


@pytest.mark.slow
def test_the_scores_sql_gives_the_effect_through_the_drivers_and_is_renewed_when_it_moves(tmp_path, capsys):
    units = unit_rows(experiments=36).rename(columns={"mrr": "Reciprocal Rank"})
    config = project(tmp_path, units, "max_degree = 1", 'columns = { mrr = "Reciprocal Rank" }')
    first = stored_run(config)
    assert first.score.weights == {"mrr": pytest.approx(3, abs=0.15)}
    for dialect in ("duckdb", "postgres", "bigquery"):
        assert main(["score", str(config), "--dialect", dialect]) == 0
        printed = capsys.readouterr().out
        assert "no rule for shipping" in " ".join(printed.replace("-- ", "").split())
        scores = duckdb.sql(f"select {sqlglot.transpile(printed, dialect, 'duckdb')[0]} as score from units").df().score
        np.testing.assert_allclose(scores, first.score.weights["mrr"] * units["Reciprocal Rank"], rtol=1e-5)
    spread = units.assign(score=scores).groupby(["experiment", "arm"])[["gmv", "score"]].var().mean()
    assert first.score.traffic == pytest.approx(spread.gmv / spread.score, rel=0.05)
    assert main(["replay", str(config), "--json"]) == 0
    assert json.loads(capsys.readouterr().out) == first.to_dict()["replay"]
    assert main(["replay", str(config)]) == main(["plan", str(config), "--change", "5%"]) == 0
    assert "units an arm" in capsys.readouterr().out

    for slope, is_renewed in ((0.01, False), (1, True)):
        for name, rows in units.assign(gmv=units.gmv + slope * units["Reciprocal Rank"]).groupby("experiment"):
            write(rows, tmp_path / "units" / f"{name}.parquet")
        run = stored_run(config).run
        assert any("renew" in change for change in run.changes) == (run.score != first.run.score) == is_renewed


def test_where_there_is_no_driver_there_is_no_score():
    found = run(*simulate(60, lambda index: 0, direct=0.03)[:2])
    assert (found.score, found.score_reason) == (None, "no candidate is shown to cause gmv directly")
