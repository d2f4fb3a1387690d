"""The next steps for ties and for no north star, from tables of effects with a planted truth."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from cmma.stats.verdict.preposterior import Question
from helpers import analyze, source, unit_rows


def moves(count, tests=60, seed=0):
    return np.random.default_rng(seed).normal(0, 0.01, (count, tests))


def table(true, se=0.002, spread=0.5):
    """Every metric has a level of 1. A NaN in `true` is a gap."""
    rng, tests = np.random.default_rng(99), len(true["gmv"])
    names, sizes = [f"e{number:03}" for number in range(tests)], se * rng.lognormal(0, spread, tests)
    shared = rng.normal(size=tests)
    frames = [
        pd.DataFrame({"experiment": names, "metric": metric, "effect": effects + noise, "se": sizes})
        for metric, effects in true.items()
        for noise in [sizes * (shared + rng.normal(size=tests)) / 2**0.5]
    ]
    return pd.concat(frames).dropna()


def result_of(frame, **settings):
    settings = {"baselines": dict.fromkeys(frame["metric"], 1), "candidates": ["*"]} | settings
    return analyze(source("effects", frame), **settings)


def copies(tests=60):
    clicks, own, direct = moves(3, tests)
    return table({"gmv": 0.6 * clicks + 0.1 * direct, "clicks": clicks, "views": clicks + 0.03 * own})


@pytest.fixture(scope="module")
def tied():
    return result_of(copies())


def test_the_chance_of_ranking_two_known_causes_is_the_power_of_a_z_test():
    question = Question(
        names=("a", "b"),
        columns=np.arange(2),
        members=np.eye(2, dtype=bool),
        worth=np.ones(2),
        weights=np.ones(1),
        holds=np.ones((1, 2), bool),
        mean=np.ones((1, 2)),
        cov=np.eye(2)[None],
        df=1e6,
    )
    # The lead is N(0, 2). With 24 more units of information, its posterior mean has 24 times its posterior variance.
    assert question.chance(24 * np.eye(2)) == pytest.approx(2 * stats.norm.sf(1.96 / 24**0.5), abs=0.04)
    assert question.chance(np.zeros((2, 2))) == 0


def test_a_clear_winner_has_nothing_to_do():
    clicks, views, direct = moves(3)
    result = result_of(table({"gmv": 0.6 * clicks + 0.1 * direct, "clicks": clicks, "views": views}))
    assert result.next_steps == []


def test_metrics_that_moved_as_one_are_moved_apart_by_sizes_that_tests_have_reached(tied):
    step, frame = tied.next_steps[0], copies()
    assert (step.kind, step.metrics) == ("experiment", ["clicks", "views"])
    assert 6 <= step.tests <= 40
    assert all(0.01 < move < frame["effect"].abs().max() for move in step.moves.values())
    assert frame["se"].min() < step.kpi_se < frame["se"].median()
    assert f"Run {step.tests} tests" in step.detail
    assert "without moving views" in step.detail


def test_the_order_of_the_rows_does_not_matter(tied):
    frame = copies().sample(frac=1, random_state=0)
    step = result_of(frame.assign(experiment=frame["experiment"].str[::-1])).next_steps[0]
    assert step.detail == tied.next_steps[0].detail


def test_a_metric_for_which_lower_is_better_is_cut():
    frame = copies()
    frame.loc[frame["metric"] == "views", "effect"] *= -1
    step = result_of(frame, lower_is_better=["views"]).next_steps[0]
    assert step.moves["views"] < 0 < step.moves["clicks"]
    assert "cut views" in step.detail


def test_without_baselines_moves_are_in_the_metrics_own_units(tied):
    step = result_of(copies(), baselines={}).next_steps[0]
    assert step.moves is None
    assert step.absolute_moves == pytest.approx(tied.next_steps[0].absolute_moves)


def test_a_long_history_of_moving_as_one_takes_more_tests_than_are_within_reason():
    either, tests = result_of(copies(300)).next_steps
    assert (either.kind, tests.kind) == ("either", "experiment")
    assert f"it would take {tests.tests} large tests" in either.detail


def test_a_gap_is_filled_before_any_test_is_run():
    clicks, own, direct = moves(3)
    views, is_early = clicks + 0.4 * own, np.arange(60) < 30
    true = {"gmv": 0.6 * clicks + 0.1 * direct, "clicks": np.where(is_early, np.nan, clicks)}
    step = result_of(table(true | {"views": np.where(is_early, views, np.nan)})).next_steps[0]
    assert (step.kind, step.metrics, step.tests) == ("backfill", ["clicks", "views"], 60)
    assert sorted(step.experiments) == [f"e{number:03}" for number in range(60)]


def test_covariances_are_asked_for_where_tests_of_one_size_hide_the_noise_correlation():
    clicks, own = moves(2, 600)
    frame = table({"gmv": 0.6 * clicks, "clicks": clicks, "views": clicks + 0.5 * own}, se=0.008, spread=0)
    assert result_of(frame).next_steps[0].kind == "covariances"


@pytest.mark.parametrize(("settings", "words"), [({}, "the larger lift"), ({"baselines": {}}, "[baselines]")])
def test_either_of_two_equal_causes_will_do(settings, words):
    clicks, carts, direct = moves(3, 200)
    frame = table({"gmv": 0.5 * (clicks + carts) + 0.1 * direct, "clicks": clicks, "carts": carts})
    (step,) = result_of(frame, **settings).next_steps
    assert (step.kind, sorted(step.metrics)) == ("either", ["carts", "clicks"])
    assert words in step.detail


def test_followers_of_an_unlisted_cause_ask_for_a_candidate():
    cause, direct, *own = moves(6, 200)
    followers = {f"m{number}": 0.7 * cause + 0.5 * each for number, each in enumerate(own)}
    (step,) = result_of(table({"gmv": 0.6 * cause + 0.1 * direct} | followers)).next_steps
    assert (step.kind, sorted(step.metrics)) == ("candidate", sorted(followers))


def test_with_no_cause_an_unmoved_metric_is_moved_and_a_candidate_added():
    clicks, direct = moves(2)
    move, add = result_of(table({"gmv": 0.3 * direct, "clicks": clicks, "views": 0 * clicks})).next_steps
    assert (move.kind, move.metrics, add.kind) == ("experiment", ["views"], "candidate")


def test_too_few_tests_for_a_model_ask_for_more():
    clicks, direct = moves(2, 4)
    (step,) = result_of(table({"gmv": clicks + direct, "clicks": clicks})).next_steps
    assert (step.kind, step.tests) == ("experiment", 6)


@pytest.mark.parametrize("se", [np.nan, 0.0])
def test_effects_without_noise_get_steps_without_a_size(se):
    clicks, own, direct = moves(3)
    frame = table({"gmv": 0.6 * clicks + 0.3 * direct, "clicks": clicks, "views": clicks + 0.01 * own}, se=0)
    frame["se"] = np.where(frame["metric"] == "gmv", np.nan, se)
    steps = result_of(frame).next_steps
    assert steps
    assert all(step.kpi_se is None for step in steps)


def test_unit_rows_give_the_size_in_units():
    units = unit_rows()
    twins = units.assign(twin=units["mrr"] + np.random.default_rng(0).normal(0, 0.05 * units["mrr"].std(), len(units)))
    step = next(step for step in analyze(source("units", twins), candidates=["mrr", "twin"]).next_steps if step.moves)
    assert 0 < step.units_per_arm <= 1.05 * units.groupby(["experiment", "arm"]).size().max()
    assert "units an arm" in step.detail
