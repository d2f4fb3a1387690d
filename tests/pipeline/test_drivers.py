"""What the result says of drivers, ties, unlisted causes and drift, from tables of effects with a planted truth."""

from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest

import cmma
from helpers import ROOT, analyze, source

TESTS = 200
DAYS = [date(2024, 1, 1) + timedelta(days=3 * number) for number in range(TESTS)]


def moves(count, seed=0):
    return np.random.default_rng(seed).normal(0, 0.01, (count, TESTS))


def planted(true, *, exact=(), dated=False, **settings):
    """Every metric has a level of 1, so a slope is an elasticity, and a tenth of it is the lift."""
    rng = np.random.default_rng(99)
    names, sizes = [f"e{number:03}" for number in range(TESTS)], 0.002 * rng.lognormal(0, 0.5, TESTS)
    shared, frames = rng.normal(size=TESTS), []
    for metric, effects in true.items():
        noise = 0 if metric in exact else sizes * (shared + rng.normal(size=TESTS)) / 2**0.5
        se = dict(exact).get(metric, sizes)
        frames.append(pd.DataFrame({"experiment": names, "metric": metric, "effect": effects + noise, "se": se}))
    dates = [source("experiments", pd.DataFrame({"experiment": names, "start": DAYS}))] if dated else []
    settings = {"baselines": dict.fromkeys(true, 1), "candidates": ["*"]} | settings
    return analyze(source("effects", pd.concat(frames)), *dates, **settings)


def holds(quantity, truth):
    """With the interval half as wide again, as these tests make dozens of such checks."""
    return abs(quantity.estimate - truth) < 0.75 * (quantity.ci[1] - quantity.ci[0])


@pytest.fixture(scope="module")
def trade_off():
    clicks, own, views = moves(3)
    latency = 2 * clicks + own
    true = {"gmv": 0.6 * clicks - 0.2 * latency, "clicks": clicks, "latency": latency, "views": 0.5 * (clicks + views)}
    return planted(true | {"gmv": true["gmv"] + 0.1 * moves(1, 1)[0]}, lower_is_better=["latency"])


def test_a_trade_off_has_two_drivers_whose_lifts_alone_mislead(trade_off):
    clicks, latency = trade_off.drivers
    assert (clicks.metrics, latency.metrics, trade_off.verdict.north_star) == (["clicks"], ["latency"], "clicks")
    assert holds(clicks.lift, 0.06)
    assert holds(latency.lift, 0.02)
    assert holds(latency.exchange_rate, 1 / 3)
    assert trade_off.candidates["latency"].lift.estimate < 0 < trade_off.candidates["clicks"].lift.ci[1] < 0.03
    assert [one.outcome for one in trade_off.candidates.values()] == ["winner", "smaller_lift", "explained_away"]
    assert [one.probability > 0.9 for one in trade_off.candidates.values()] == [True, True, False]
    assert trade_off.candidates["clicks"].lift_held_fixed == clicks.lift
    assert list(trade_off.drivers_table()["lift"]) == [clicks.lift.estimate, latency.lift.estimate]
    assert (trade_off.unlisted_cause, trade_off.drift) == (None, [])


def test_a_typical_gain_is_the_slope_times_a_typical_move(trade_off):
    gains = [driver.typical_gain for driver in trade_off.drivers]
    assert gains == pytest.approx([0.6 * 0.01, 0.2 * 0.01 * 5**0.5], rel=0.25)


def test_a_plan_adds_up_changes_with_the_others_held_fixed(trade_off, tmp_path):
    (tmp_path / "result.json").write_text(trade_off.to_json())
    stored = cmma.load_result(tmp_path)
    both, slower = stored.plan({"clicks": 0.02, "latency": 0.01}), stored.plan("latency", 0.01)
    assert slower.kpi_change.ci[1] < 0
    assert holds(both.kpi_change_relative, 0.6 * 0.02 - 0.2 * 0.01)
    assert (both.changes, both.candidate, both.warnings) == ({"clicks": 0.02, "latency": 0.01}, None, [])
    # The two slopes' errors are opposed, so moving both as tests did is surer than moving one.
    assert np.ptp(stored.plan({"clicks": 0.01, "latency": 0.02}).kpi_change.ci) < np.ptp(
        stored.plan("clicks", 0.01).kpi_change.ci
    )


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (({},), "at least one"),
        (("clicks",), "finite number"),
        (({"clicks": 0.1}, 0.1), "either"),
        (({"clicks": "a"},), "finite"),
    ],
)
def test_a_faulty_plan_is_refused(trade_off, arguments, words):
    with pytest.raises(cmma.InputError, match=words):
        trade_off.plan(*arguments)


def test_a_result_without_the_model_still_plans_one_change():
    old = cmma.load_result(ROOT / "tests" / "stored" / "0.1.0")
    assert old.plan("mrr", 0.1).kpi_change_relative.estimate == pytest.approx(old.candidates["mrr"].lift.estimate)
    with pytest.raises(cmma.InputError, match="Run the analysis again"):
        old.plan({"mrr": 0.1, "ndcg": 0.1})


def test_a_cause_that_tests_trade_for_a_larger_one_is_not_harmful():
    shift, own = moves(2)
    ads = -shift + 0.5 * own
    result = planted({"gmv": 0.6 * shift + 0.3 * ads, "organic": shift, "ads": ads})
    assert result.candidates["ads"].lift.ci[1] < 0
    assert (result.candidates["ads"].outcome, result.verdict.north_star) == ("smaller_lift", "organic")


@pytest.mark.parametrize(
    ("reason", "words"),
    [("both_drivers", "Both are drivers"), ("not_moved_apart", "as one"), ("not_measured_together", "measured both")],
)
def test_a_tie_gives_its_true_reason(reason, words):
    a, own = moves(2)
    early = np.arange(TESTS) < TESTS / 2
    true = {
        "both_drivers": {"gmv": 0.5 * (a + own), "a": a, "b": own},
        "not_moved_apart": {"gmv": 0.5 * a, "a": a, "b": a + 0.01 * own},
        "not_measured_together": {
            "gmv": 0.5 * a,
            "a": np.where(early, a, np.nan),
            "b": np.where(early, np.nan, a + own / 2),
        },
    }[reason]
    result = planted(true)
    assert (result.verdict.status, [tie.reason for tie in result.verdict.ties]) == ("tie", [reason])
    assert words in result.verdict.explanation
    assert len(result.drivers) == (2 if reason == "both_drivers" else 1)
    assert (result.candidates["a"].lift_held_fixed is None) == (reason != "both_drivers")
    assert result.quality.kept == TESTS


def test_a_lone_candidate_has_no_lift_held_fixed():
    (a,) = moves(1)
    result = planted({"gmv": 0.5 * a, "a": a})
    assert (result.candidates["a"].lift_held_fixed, result.candidates["a"].held_fixed) == (None, [])
    assert holds(result.drivers[0].lift, 0.05)


def test_followers_of_an_unlisted_cause_do_not_win():
    cause, *own = moves(5)
    followers = {f"follower {number}": cause + 0.7 * part for number, part in enumerate(own)}
    hidden, listed = (planted({"gmv": 0.6 * cause, **followers, **more}) for more in ({}, {"cause": cause}))
    assert (hidden.verdict.status, hidden.drivers, hidden.unlisted_cause.near) == ("none", [], list(followers))
    assert "not among them" in hidden.verdict.headline
    assert (listed.verdict.north_star, listed.unlisted_cause) == ("cause", None)


def test_after_a_drift_the_headline_goes_by_recent_tests():
    old, new = moves(2)
    result = planted({"gmv": 0.6 * np.where(np.arange(TESTS) < 130, old, new), "old": old, "new": new}, dated=True)
    drift = {one.metric: one for one in result.drift}
    assert abs((drift["old"].since - DAYS[130]).days) <= 30
    assert holds(drift["old"].earlier, 0.06)
    assert holds(drift["old"].recent, 0)
    assert (result.verdict.north_star, result.discordant) == ("new", [])
    assert holds(result.drivers[0].lift, 0.06)
    assert "going by tests since 2025-" in result.verdict.headline


@pytest.mark.parametrize("se", [np.nan, 0])
@pytest.mark.parametrize("others", [False, True])
def test_a_candidate_without_noise_is_exact_and_named(se, others):
    clicks, views = moves(2)
    result = planted(
        {"gmv": 0.7 * clicks, "clicks": clicks} | ({"views": views} if others else {}), exact={"clicks": se}
    )
    assert (result.estimator, result.verdict.north_star) == ("corrected", "clicks")
    assert holds(result.drivers[0].lift, 0.07)
    assert any("for clicks, so it is taken as exact" in warning for warning in result.warnings)
    assert not any("give no standard errors" in warning for warning in result.warnings)
