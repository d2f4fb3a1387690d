"""Ship, wait and stop on simulated summaries: guardrails, faults, late KPIs and a test's age."""

import json
from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest

import cmma
from cmma.report.html import render_html
from cmma.report.model import Report
from helpers import ROOT, assert_close, source, stored_run, write

METRICS, LEVELS, SPREADS = ["gmv", "mrr", "latency"], np.array([20, 0.5, 400]), np.array([40, 0.3, 200])
SETTINGS = {"kpi": "gmv", "candidates": ["mrr"], "lower_is_better": ["latency"], "noise_correlation": 0}


def day(offset):
    return str(date.today() + timedelta(days=offset))


def arms(name, effects, **design):
    return pd.DataFrame(arm_rows(name, effects, **design))


def arm_rows(name, effects, n=50_000, treated=None, share=1.0, noise=(0, 0)):
    """Effects are relative. The metrics add up over time, and have this `share` of their final levels."""
    rows = []
    for arm, moved, size, luck in zip(("control", "b"), (0, np.array(effects)), (n, treated or n), noise, strict=True):
        means = share * LEVELS * (1 + moved) + luck * SPREADS / size**0.5
        rows += [
            {
                "metric": metric,
                "mean": mean,
                "sd": share**0.5 * spread,
                "experiment": name,
                "arm": arm,
                "n": float(size),
            }
            for metric, mean, spread in zip(METRICS, means, SPREADS, strict=True)
        ]
    return rows


def true_effects(rng):
    mrr = rng.normal(0, 0.02)
    return np.array([mrr + rng.normal(0, 0.002), mrr, 0])


_RNG = np.random.default_rng(0)
PAST = pd.concat([arms(f"e{i:02}", true_effects(_RNG), noise=_RNG.normal(size=(2, 3))) for i in range(60)])
GOOD = [0.03, 0.03, 0]


def dates(rows, **ends):
    """Experiments whose names start with e have ended, and the others run."""
    names = rows["experiment"].unique()
    return pd.DataFrame({"experiment": names, "end": [ends.get(x, day(-200 if x[0] == "e" else 7)) for x in names]})


def run(*tests, past=PAST, times=None, **settings):
    rows = pd.concat([past, *tests], ignore_index=True)
    sources = [source("arms", rows), source("experiments", dates(rows) if times is None else times)]
    result = cmma.analyze(SETTINGS | {"guardrails": {"latency": 0.02}, "sources": sources} | settings)
    return result, {one.experiment: one for one in result.forecasts}


def without(rows, metric, arm=None):
    return rows[(rows.metric != metric) | (rows.arm != arm if arm else False)]


def emptied(rows, metric, *columns, arms=("b",)):
    rows.loc[(rows.metric == metric) & rows.arm.isin(arms), list(columns)] = np.nan
    return rows


@pytest.fixture(scope="module")
def decided():
    loser = [-0.2, 0.03, 0]
    return run(
        arms("good", GOOD),
        arms("bad", [-0.03, -0.03, 0]),
        arms("flat", [0, 0, 0]),
        arms("close", [0.005, 0.005, 0]),
        arms("slow", [0.03, 0.03, 0.04]),
        arms("slowish", [0.03, 0.03, 0.016]),
        without(arms("unguarded", GOOD), "latency"),
        emptied(arms("badly guarded", GOOD), "latency", "sd"),
        arms("kpi wins", [0.2, -0.016, 0]),
        emptied(arms("no count", loser), "gmv", "n"),
        emptied(arms("no mean", loser), "gmv", "mean"),
        emptied(arms("no means", loser), "gmv", "mean", arms=("b", "control")),
        without(arms("one arm", loser), "gmv", "b"),
        emptied(arms("faulty and slow", [0, 0, 0.1]), "gmv", "mean"),
        without(arms("no kpi yet", GOOD), "gmv"),
        emptied(arms("blank kpi", GOOD), "gmv", "mean", "sd", arms=("b", "control")),
        arms("tiny", [0.9, 0.9, 0], n=40),
        arms("uneven", GOOD, treated=35_000),
    )


@pytest.fixture(scope="module")
def unusual():
    """Tests whose units, levels or dates are unlike those of the past ones."""
    tests = [arms(name, GOOD) for name in ("new", "old", "undated")]
    tests += [arms("cents", GOOD).eval("mean = mean * 100").eval("sd = sd * 100")]
    times = dates(pd.concat([PAST, *tests]), new=None, old=None, undated=None)
    times["start"] = times["experiment"].map({"new": day(-3), "old": day(-300)})
    return run(*tests, times=times)


def test_each_decision_follows_from_the_forecast_and_the_guardrails(decided):
    result, found = decided
    by_decision = result.forecasts_table().groupby("decision")["experiment"].agg(set)
    assert by_decision["ship"] == {"good", "kpi wins", "no kpi yet", "blank kpi", "uneven"}
    assert by_decision["stop"] == {"bad", "slow", "faulty and slow"}
    assert found["good"].chance_of_harm < 0.01 < found["flat"].chance_of_harm < 0.99 < found["bad"].chance_of_harm
    for one in result.forecasts:
        assert one.ship == (one.decision == "ship")
        assert one.why.endswith(".")
        assert ". " not in one.why
        assert one.decision != "wait" or "traffic" in one.why


def test_a_guardrail_is_held_to_its_margin_by_its_interval(decided):
    result, found = decided
    statuses = [found[name].guardrails[0].status for name in ("good", "slowish", "slow", "unguarded", "badly guarded")]
    assert statuses == ["holds", "open", "broken", "missing", "missing"]
    se = 200 / 400 * (2 / 50_000) ** 0.5
    assert found["slow"].guardrails[0].harm.ci == pytest.approx((0.04 - 1.96 * se, 0.04 + 1.96 * se), rel=1e-4)
    assert all("latency" in found[name].why for name in ("slow", "slowish", "unguarded"))
    effects, errors = {"mrr": 0.015, "latency": 0}, {"mrr": 0.002, "latency": 1}
    assert result.forecast(effects, errors).ship
    assert result.forecast(effects | {"latency": 16}, errors).decision == "stop"
    assert result.forecast({"mrr": 0.015}, errors).decision == "wait"
    assert "Guardrails" in render_html(Report(result))


def test_a_guardrail_that_is_no_candidate_touches_nothing_else(decided):
    gappy = PAST[(PAST.metric != "latency") | (PAST.experiment > "e40")]
    guarded, plain = run(past=gappy, candidates=["*"])[0], run(guardrails={}, lower_is_better=[])[0]
    for key in ("verdict", "candidates", "excluded", "effects", "blend"):
        assert_close(guarded.to_dict()[key], plain.to_dict()[key])
    with pytest.raises(cmma.InputError, match='Did you mean "latency"'):
        run(guardrails={"latncy": 0.02}, lower_is_better=[])


def test_a_guardrail_may_be_a_candidate_and_one_where_higher_is_better():
    tests = arms("dip", [0.2, -0.03, 0]), arms("rise", GOOD)
    found = run(*tests, guardrails={"mrr": 0.01}, lower_is_better=[])[1]
    assert (found["dip"].decision, found["rise"].decision) == ("stop", "ship")


def test_the_traffic_that_a_wait_asks_for_settles_it(decided):
    found = decided[1]
    assert found["flat"].traffic is None
    assert "no traffic within reason" in found["flat"].why
    effects = {"close": [0.005, 0.005, 0], "slowish": [0.03, 0.03, 0.016]}
    grown = (
        arms(f"{name} {share}", own, n=round(50_000 * share * found[name].traffic))
        for name, own in effects.items()
        for share in (0.5, 1.1)
    )
    assert {name for name, one in run(*grown)[1].items() if one.ship} == {"close 1.1", "slowish 1.1"}


def test_a_faulty_kpi_is_a_reason_and_a_tiny_test_has_no_forecast(decided):
    found = decided[1]
    for name in ("no count", "no mean", "no means", "one arm"):
        assert found[name].reason
        assert "gmv" in found[name].why
    assert (found["tiny"].reason, found["tiny"].estimate) == ("too_few_units", None)


def test_a_running_test_gets_the_warnings_of_an_ended_one(decided, unusual):
    result, found = decided
    assert any("differ in size" in text and "uneven" in text for text in result.warnings)
    assert "uneven split" in found["uneven"].why
    assert any("another unit" in text and "cents" in text for text in unusual[0].forecast_warnings)


def test_an_empty_end_is_running_unless_the_test_is_old(unusual):
    result, found = unusual
    assert set(found) == {"new", "undated", "cents"}
    assert any("(old)" in text and "taken as ended" in text for text in result.warnings)


def test_an_ended_test_whose_kpi_is_not_in_yet_gets_a_forecast_and_is_no_fault():
    tests = [without(arms(name, GOOD), "gmv") for name in ("late", "later", "lost")]
    times = dates(pd.concat([PAST, *tests]), late=day(-100), later=day(-5), lost=day(-400))
    result, found = run(*tests, times=times)
    assert [name for name, one in found.items() if one.ship] == ["late", "later"]
    assert {row["experiment"]: row["reason"] for row in result.excluded} == {
        "late": "kpi_not_in_yet",
        "later": "kpi_not_in_yet",
        "lost": "missing_metric",
    }
    assert (result.quality.trials, result.quality.faulty) == (61, 1)


def test_a_young_test_is_forecast_on_the_relative_scale():
    result, found = run(arms("day one", GOOD, n=10**6, share=1 / 14))
    assert found["day one"].estimate / found["day one"].level == pytest.approx(0.03, abs=0.003)
    assert any("age is not allowed for" in text for text in result.warnings)


def weekly(name, rng, weeks=4):
    """Snapshots of a test in which mrr has a bump of about 4% that is gone by the fourth week; and its truth."""
    true, bump, luck = true_effects(rng), rng.normal(0.04, 0.01), rng.normal(size=(weeks, 2, 3)).cumsum(axis=0) / 2
    rows = [
        row | {"snapshot": 7 * week}
        for week in range(1, weeks + 1)
        for row in arm_rows(name, true + np.array([0, bump * (4 - week) / 3, 0]), share=week / 4, noise=luck[week - 1])
    ]
    return pd.DataFrame(rows), true[0]


def test_snapshots_of_past_tests_take_the_novelty_out(tmp_path):
    rng = np.random.default_rng(0)
    past = pd.concat(weekly(f"e{i}", rng)[0] for i in range(80))
    tests, truth = zip(*(weekly(f"r{i:03}", rng, 1 + i % 3) for i in range(150)), strict=True)
    result = run(*tests, past=past, guardrails={}, lower_is_better=[])[0]
    blind = run(*tests, past=past[past.snapshot == 28], guardrails={}, lower_is_better=[])[0]

    def coverage(result):
        return np.mean(
            [one.ci[0] < true * one.level < one.ci[1] for one, true in zip(result.forecasts, truth, strict=True)]
        )

    assert coverage(blind) < 0.6 < 0.88 < coverage(result)
    shipped = np.array(truth)[[one.ship for one in result.forecasts]]
    assert len(shipped) > 15
    assert np.mean(shipped < 0) < 0.05
    assert [one.age for one in result.forecasts[:3]] == [one.age for one in result.blend.hindsight] == [7, 14, 21]
    assert np.all(np.diff([one.settled_early for one in result.blend.hindsight]) > 0)
    assert "How early tests can be called" in render_html(Report(result))
    assert not result.forecast_warnings
    (tmp_path / "result.json").write_text(result.to_json())
    stored, bump, strong = cmma.load_result(tmp_path), ({"mrr": 0.02}, {"mrr": 0.002}), ({"mrr": 0.045}, {"mrr": 0.002})
    assert [stored.forecast(*bump, age=age).decision for age in (7, 10, 28)] == ["wait", "wait", "ship"]
    assert [stored.forecast(*strong, age=age).decision for age in (1, 7)] == ["wait", "ship"]


def test_effects_that_are_given_as_shares_age_as_differences_do():
    rng = np.random.default_rng(0)
    rows = pd.concat(weekly(f"e{i}", rng)[0] for i in range(30)).query("metric != 'latency'")
    control, treatment = (own.reset_index(drop=True) for _, own in rows.groupby(rows.arm == "b"))
    effects = treatment[["experiment", "arm", "metric", "snapshot"]].assign(
        effect=treatment["mean"] - control["mean"], se=control.sd * (2 / control.n) ** 0.5
    )
    levels = {"gmv": 20, "mrr": 0.5}
    level = effects.metric.map(levels)
    shares = effects.assign(effect=effects.effect / level, se=effects.se / level)
    settings = {"kpi": "gmv", "candidates": ["mrr"], "baselines": levels, "scale": "absolute"}
    blends = [
        cmma.analyze(
            settings | {"sources": [source("effects", rows, relative=relative, columns={"snapshot": "snapshot"})]}
        ).to_dict()["blend"]
        for rows, relative in ((effects, False), (shares, True))
    ]
    assert len(blends[0]["ages"]) == 4
    assert_close(blends[1]["ages"], blends[0]["ages"])


def test_a_changed_decision_is_an_alert(tmp_path):
    config = tmp_path / "cmma.toml"
    config.write_text(
        'kpi = "gmv"\ncandidates = ["mrr"]\n[[sources]]\nkind = "arms"\npath = "arms.csv"\n'
        '[[sources]]\nkind = "experiments"\npath = "tests.csv"\n'
    )
    for effects in ([0, 0, 0], GOOD, GOOD):
        rows = pd.concat([PAST, arms("turns", effects), arms("steady", GOOD)])
        write(rows, tmp_path / "arms.csv"), write(dates(rows), tmp_path / "tests.csv")
        stored_run(config)
    (alert,) = (json.loads(path.read_text()) for path in (tmp_path / "cmma-output").rglob("*decision.changed.json"))
    assert alert["payload"]["message"].startswith("turns/b went from wait to ship.")
    assert "steady" not in alert["payload"]["message"]


def test_a_result_of_release_0_2_4_opens_whole_and_asks_for_another_run():
    """It was fitted to the simulated summaries of this file, without their covariances."""
    stored = cmma.load_result(ROOT / "tests" / "stored" / "0.2.4")
    assert len(stored.blend.fits) == 2
    assert {one.experiment: one.decision for one in stored.forecasts} == {"good": "ship", "flat": "wait"}
    with pytest.raises(cmma.InputError, match="Run the analysis again"):
        stored.forecast({"mrr": 0.015}, {"mrr": 0.002})
    assert "good/b" in render_html(Report(stored))
