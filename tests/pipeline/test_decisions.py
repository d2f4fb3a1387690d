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
        arms("uneven", GOOD, treated=12_500),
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
    found = run(*tests, guardrails={"mrr": 0.01}, lower_is_better=[], higher_is_better=["m*"])[1]
    assert (found["dip"].decision, found["rise"].decision) == ("stop", "ship")
    with pytest.raises(cmma.InputError, match="latency can't be in both"):
        run(higher_is_better=["latency"])


def test_a_guardrail_with_no_direction_has_to_hold_on_both_sides():
    moves = {"up": 0.25, "down": -0.05, "near": 0.018, "still": 0}
    found = run(*(arms(name, [0.03, 0.03, move]) for name, move in moves.items()), lower_is_better=[])[1]
    assert [found[name].decision for name in moves] == ["stop", "stop", "wait", "ship"]
    assert all("higher_is_better or lower_is_better" in found[name].why for name in ("up", "down", "near"))


@pytest.mark.parametrize("silent", [["b"], ["control"], ["b", "control"]])
def test_a_guardrail_that_was_not_logged_makes_the_test_wait(silent):
    rows = arms("new", GOOD)
    rows.loc[(rows.metric == "latency") & rows.arm.isin(silent), ["mean", "sd"]] = 0.0
    found = run(rows)[1]["new"]
    assert (found.decision, found.guardrails[0].status) == ("wait", "missing")
    assert "not to have been logged" in found.why


@pytest.mark.parametrize("candidates", [["mrr"], ["mrr", "latency"]])
def test_a_guardrail_that_comes_late_is_forecast_from_the_candidates(candidates, tmp_path):
    """Here latency follows mrr by half, so its margin of 2% is reached where mrr rises by 4%."""
    rng = np.random.default_rng(1)
    past = pd.concat(
        arms(f"e{i}", true + np.array([0, 0, true[1] / 2]), n=10**6, noise=rng.normal(size=(2, 3)))
        for i in range(80)
        for true in [true_effects(rng)]
    )
    moves = {"safe": 0.02, "at the margin": 0.04, "beyond": 0.055}
    tests = [without(arms(name, [move, move, 0], n=10**6), "latency") for name, move in moves.items()]
    result, found = run(*tests, past=past, candidates=candidates)
    assert [found[name].decision for name in moves] == ["ship", "wait", "stop"]
    assert all("forecast from the candidates" in one.why and one.guardrails[0].is_forecast for one in found.values())
    assert found["safe"].guardrails[0].harm.estimate == pytest.approx(0.01, abs=0.002)
    (tmp_path / "result.json").write_text(result.to_json())
    assert cmma.load_result(tmp_path).forecast({"mrr": 0.01}, {"mrr": 0.0005}).ship
    # Where a test of the same age has it, it is not late but missing.
    assert run(tests[0], arms("whole", GOOD), past=past)[1]["safe"].guardrails[0].status == "missing"


def test_only_the_best_arm_of_a_test_ships():
    moves = {"b": 0.015, "c": 0.04, "d": 0.039, "e": -0.03}
    rows = [arms("multi", [move, move, 0]).replace({"arm": {"b": arm}}) for arm, move in moves.items()]
    found = {one.arm: one for one in run(pd.concat(rows).drop_duplicates())[0].forecasts}
    assert [found[arm].decision for arm in moves] == ["wait", "ship", "wait", "stop"]
    assert ("beaten by c" in found["b"].why, "as good as c" in found["d"].why) == (True, True)


def test_a_split_that_fits_no_round_one_makes_a_test_wait_until_it_is_planned():
    treated = {"bots": 48_500, "more bots": 44_000, "a tenth": 5_556, "a third": 25_000, "planned": 35_000}
    tests = [arms(name, GOOD, treated=size) for name, size in treated.items()]
    tests += [arms("thirds", GOOD, n=340_000, treated=330_000).replace({"arm": {"b": arm}}) for arm in "bc"]
    times = dates(pd.concat([PAST, *tests]))
    times["planned_split"] = times["experiment"].map({"planned": 35 / 85})
    found = run(pd.concat(tests).drop_duplicates(), times=times, guardrails={}, lower_is_better=[])[1]
    assert {name for name, one in found.items() if one.reason} == {"bots", "more bots"}
    assert (found["bots"].decision, "planned_split" in found["bots"].why) == ("wait", True)


@pytest.mark.parametrize("rows", ["cumulative", "additive"])
def test_totals_over_a_split_that_changed_make_a_test_wait(rows):
    def daily(name, treated):
        sizes = np.array([20_000 - np.array(treated), treated])
        sizes = sizes.cumsum(axis=1) if rows == "cumulative" else sizes
        return [arms(name, GOOD, n=n, treated=t).assign(snapshot=day) for day, (n, t) in enumerate(sizes.T, 1)]

    tests = [*daily("there and back", [4000, 4000, 16_000, 16_000]), *daily("steady", [10_050, 9_980, 10_010, 9_900])]
    sources = [source("arms", PAST), source("arms", pd.concat(tests), rows=rows, columns={"snapshot": "snapshot"})]
    result = cmma.analyze(
        SETTINGS
        | {"lower_is_better": [], "sources": [*sources, source("experiments", dates(pd.concat([PAST, *tests])))]}
    )
    steady, changed = result.forecasts
    assert (steady.decision, changed.decision, changed.reason) == ("ship", "wait", "split_changed")
    assert "from 20% to 80%" in changed.why


def test_running_differences_beside_past_shares_need_their_level():
    past = pd.DataFrame(
        {"experiment": f"e{i}", "metric": metric, "effect": effect, "se": 0.004}
        for i, mrr in enumerate(np.random.default_rng(0).normal(0, 0.03, 40))
        for metric, effect in zip(METRICS, (mrr + 0.004 * (-1) ** i, mrr, 0.001 * (-1) ** i), strict=True)
    )
    new = pd.DataFrame(
        {"experiment": "new", "metric": METRICS, "effect": LEVELS * [0.03, 0.03, 0.1], "se": LEVELS / 250}
    )
    times = source("experiments", dates(pd.concat([past, new])))

    def forecast(running, **settings):
        sources = [source("effects", past, relative=True), running, times]
        return cmma.analyze(SETTINGS | {"guardrails": {"latency": 0.02}, "sources": sources} | settings).forecasts[0]

    for known in (METRICS[:0], METRICS[:2]):
        with pytest.raises(cmma.InputError, match=f"on {METRICS[len(known)]} are shares"):
            forecast(source("effects", new, relative=False), baselines=dict(zip(known, LEVELS, strict=False)))
    with_baselines = forecast(source("effects", new, relative=False), baselines=dict(zip(METRICS, LEVELS, strict=True)))
    for found in (with_baselines, forecast(source("arms", arms("new", [0.03, 0.03, 0.1])))):
        assert (found.decision, found.estimate) == ("stop", pytest.approx(0.6, abs=0.1))


def test_the_traffic_that_a_wait_asks_for_settles_it(decided):
    found = decided[1]
    assert found["flat"].traffic is None
    assert all(words in found["flat"].why for words in ("it can be ended", "no more than about 1", "at stake"))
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


def test_without_snapshots_a_test_waits_until_a_quarter_of_the_past_ones_had_ended():
    ages = {"young": 3, "nearly": 13, "old enough": 14, "undated": None}
    tests = [arms(name, GOOD) for name in ages]
    times = dates(pd.concat([PAST, *tests]))
    ran = [7] * 10 + [14] * 20 + [28] * 30
    times["start"] = [day(-199 - days) for days in ran] + [age and day(-age) for age in ages.values()]
    result, found = run(*tests, times=times)
    assert [found[name].decision for name in ages] == ["wait", "wait", "ship", "wait"]
    assert ("waits until day 14" in found["young"].why, "give its start" in found["undated"].why) == (True, True)
    assert not result.forecast_warnings
    figures = {"mrr": 0.015, "latency": 0}, {"mrr": 0.002, "latency": 1}
    assert [result.forecast(*figures, age=age).decision for age in (3, 14, None)] == ["wait", "ship", "ship"]


def test_age_is_that_of_the_data():
    """Each test has three days of data. One export repeats itself, one pauses, and one test began late."""
    rng, snapshots = (
        np.random.default_rng(0),
        {"honest": [1, 2, 3], "late": [28, 29, 30], "serial": [46_001, 46_002, 46_003]},
    )
    days = {name: dict(zip(own, (1, 2, 3), strict=True)) for name, own in snapshots.items()}
    days |= {"stalled": {age: min(age, 3) for age in range(1, 28)}, "paused": {1: 1, 2: 2, 3: 2, 9: 2, 10: 3}}
    tests = [
        arms(name, GOOD, n=10_000 * grown).assign(snapshot=age)
        for name, own in days.items()
        for age, grown in own.items()
    ]
    found = run(*tests, past=pd.concat(weekly(f"e{i}", rng)[0] for i in range(30)))[1]
    assert {(one.age, one.decision) for one in found.values()} == {(3, "wait")}


@pytest.mark.parametrize(
    "written", [lambda age: 24 * age, lambda age: pd.Timestamp("2001-01-01") + pd.to_timedelta(age, "D")]
)
def test_snapshots_that_are_no_ages_are_named_as_the_cause(written):
    rng = np.random.default_rng(0)
    past = pd.concat(weekly(f"e{i}", rng)[0] for i in range(30))
    past["snapshot"], new = written(past["snapshot"]), arms("new", GOOD).assign(snapshot=written(7))
    times = dates(pd.concat([past, arms("new", GOOD)])).assign(start=[day(-227)] * 30 + [day(-7)])
    result, found = run(new, past=past, times=times)
    assert [text[:48] for text in result.forecast_warnings] == ["The snapshots of 30 experiments (e0, e1, e10 and"]
    assert "waits until day 28" in found["new"].why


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


def test_a_result_of_release_0_5_0_still_forecasts():
    stored = cmma.load_result(ROOT / "tests" / "stored" / "v3")
    (fit,), (kpi, *candidates) = stored.blend.fits, stored.blend.metrics
    moved = fit.mean[1:] + np.sqrt(fit.covariance.diagonal()[1:])
    found = stored.forecast(dict(zip(candidates, moved, strict=True)), dict.fromkeys(candidates, 1e-4))
    by_hand = fit.mean[0] + fit.covariance[0, 1:] @ np.linalg.solve(fit.covariance[1:, 1:], moved - fit.mean[1:])
    assert (kpi, found.estimate) == (stored.kpi, pytest.approx(by_hand, rel=1e-3))
