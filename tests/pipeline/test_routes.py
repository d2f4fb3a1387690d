"""What the result says of funnels, followers and areas, from tables of effects with a planted truth."""

import numpy as np
import pandas as pd
import pytest
from pipeline.test_drivers import TESTS, holds, moves, planted

import cmma
from cmma.config import load_config
from cmma.report.markdown import render_markdown
from cmma.report.model import Report
from helpers import BASE, analyze, source

STEPS = ["clicks", "carts", "orders"]


def aimed(count, idle=0.4):
    """Each test moves one of `count` metrics, or nothing."""
    rng = np.random.default_rng(0)
    aims = np.where(rng.random(TESTS) < idle, -1, rng.integers(count, size=TESTS))
    return (aims == np.arange(count)[:, None]) * 0.02 * rng.standard_t(4, TESTS)


def shop(direct):
    """Each step passes on 80% of its move, so the total lifts are 5.12%, 6.4% and 8%."""
    true, passed = {}, 0
    for name, own in zip([*STEPS, "gmv"], direct, strict=False):
        true[name] = passed = 0.8 * passed + own
    return true


def routes(result):
    return {name: candidate.route for name, candidate in result.candidates.items()}


def codes(result):
    return [notice.code for notice in result.notices]


@pytest.fixture(scope="module")
def learnt():
    direct = aimed(6)
    true = shop(direct)
    return planted(true | {"wishes": 0.8 * true["clicks"] + direct[4], "reviews": true["gmv"] + direct[5]})


def test_aimed_tests_show_the_steps_and_the_followers(learnt):
    assert routes(learnt) == {
        "orders": "direct",
        "carts": "upstream",
        "clicks": "upstream",
        "wishes": "follower",
        "reviews": "follower",
    }
    clicks = learnt.candidates["clicks"]
    assert (clicks.outcome, clicks.through, clicks.probability < 0.5) == ("acts_through", ["carts", "orders"], True)
    for name, truth in zip(STEPS, (0.0512, 0.064, 0.08), strict=True):
        assert holds(learnt.candidates[name].total_lift, truth)
    assert learnt.candidates["reviews"].total_lift is None
    assert "The steps that lead to orders are clicks and carts" in learnt.verdict.explanation
    assert "may_follow_kpi" not in codes(learnt)


def test_a_plan_lets_the_later_steps_follow_unless_they_are_named(learnt, tmp_path):
    (tmp_path / "result.json").write_text(learnt.to_json())
    stored = cmma.load_result(tmp_path)
    total, planned = stored.candidates["clicks"].total_lift, stored.plan("clicks", 0.1).kpi_change_relative
    assert (planned.estimate, *planned.ci) == pytest.approx((total.estimate, *total.ci))
    assert holds(stored.plan({"clicks": 0.02, "carts": 0.01}).kpi_change_relative, 0.0064)
    assert stored.plan({"clicks": 0.02, "orders": 0}).kpi_change.estimate == 0


def test_the_first_screen_draws_a_step_with_its_total_lift(learnt):
    (figure,) = next(block.figures for block in Report(learnt).worth[0].blocks if hasattr(block, "figures"))
    assert f"clicks, {100 * learnt.candidates['clicks'].total_lift.estimate:.1f}%" in figure.alt


def test_normal_moves_leave_the_order_open_until_it_is_declared():
    true = shop(moves(4) * [[1], [1], [1], [0.2]])
    unknown, declared = planted(true), planted(true, funnel=[*STEPS, "gmv"])
    assert routes(unknown) == {"orders": "direct", "carts": "unclear", "clicks": "unclear"}
    assert 'or ["clicks", "orders"] where it comes first' in unknown.candidates["clicks"].explanation
    low, high = unknown.plan("clicks", 0.1).kpi_change_relative.ci
    assert low < 0 < 0.0512 < high
    assert holds(declared.candidates["clicks"].total_lift, 0.0512)
    assert ("may_follow_kpi" in codes(unknown), "may_follow_kpi" in codes(declared)) == (True, False)
    assert "funnel_contradicted" not in codes(declared)


def test_a_funnel_in_the_wrong_order_is_believed_and_contradicted():
    result = planted(shop(aimed(4)), funnel=["carts", "clicks", "orders"])
    (told,) = (notice for notice in result.notices if notice.code == "funnel_contradicted")
    assert told.values == {"first": "carts", "second": "clicks"}
    assert "carts" not in result.candidates["clicks"].through


def test_what_is_declared_after_the_kpi_can_not_win():
    cause, direct, own = moves(3)
    true = {"gmv": 0.6 * cause + direct, "cause": cause, "returns": 0.6 * cause + direct + own / 50}
    result = planted(true, funnel=["gmv", "returns"])
    assert (result.verdict.north_star, routes(result)["returns"]) == ("cause", "follower")
    assert planted(true).verdict.north_star != "cause"


def test_a_harmful_side_effect_is_no_step():
    clicks, own, direct = aimed(3)
    true = {"clicks": clicks, "latency": clicks + own, "gmv": 0.6 * clicks - 0.2 * (clicks + own) + direct / 4}
    result = planted(true, lower_is_better=["latency"])
    assert (routes(result), result.steps) == ({"clicks": "direct", "latency": "direct"}, {})
    assert holds(result.candidates["clicks"].total_lift, 0.06)


def test_a_follower_does_not_win_and_its_tests_are_named():
    cause, direct, own = aimed(3)
    result = planted({"gmv": cause + direct, "reviews": cause + direct + own})
    assert (result.verdict.status, routes(result)) == ("none", {"reviews": "follower"})
    named = [int(trial[1:4]) for trial in result.followers.trials]
    assert (len(named) > 15, np.mean(own[named] != 0) > 0.85) == (True, True)
    assert result.followers.without_trials.contenders == ["reviews"]
    assert result.followers.trials[0] in result.verdict.explanation


def test_a_few_logging_changes_stay_faults():
    cause, direct = aimed(2)
    result = planted({"gmv": 0.6 * cause + direct / 4, "clicks": cause + 0.2 * (np.arange(TESTS) % 40 == 0)})
    assert (result.verdict.north_star, result.followers) == ("clicks", None)


def test_a_metric_that_nobody_can_move_ties():
    auc, recall = moves(2) * [[0.3], [3]]
    result = planted({"gmv": 1.5 * auc + 0.5 * recall, "auc": auc, "recall": recall}, exact={"auc": np.nan})
    assert result.drivers[0].metrics == ["auc"]
    assert [(tie.metrics, tie.reason) for tie in result.verdict.ties] == [(["auc", "recall"], "hard_to_move")]
    assert result.next_steps[0].detail.startswith("Steer by recall")


def test_a_sure_cause_does_not_tie_with_an_unlikely_near_copy():
    orders, own = 3 * moves(2)
    result = planted({"gmv": orders, "orders": orders, "carts": orders + 0.28 * own})
    assert result.verdict.north_star == "orders"


def test_none_names_what_is_probably_a_cause():
    cause, direct = moves(2)
    for slope in np.arange(0.3, 0.6, 0.02):
        result = planted({"gmv": slope * cause + direct, "clicks": cause})
        if result.candidates["clicks"].probability > 0.5:
            break
    assert result.verdict.status == "none"
    assert "The chance that clicks is a direct cause is" in result.verdict.explanation


@pytest.mark.parametrize("in_email", [0, -0.4, 0.6])
def test_areas_that_differ_get_their_own_verdicts(in_email):
    clicks, direct = moves(2)
    names, surface = [f"e{n:03}" for n in range(TESTS)], np.array(["search", "home", "cart", "e-mail"] * (TESTS // 4))
    true = {"gmv": np.where(surface == "e-mail", in_email, 0.6) * clicks + direct / 10, "clicks": clicks}
    noise = dict(zip(true, moves(2, 1) / 5, strict=True))
    rows = [pd.DataFrame({"experiment": names, "metric": name, "effect": true[name] + noise[name]}) for name in true]
    result = analyze(
        source("effects", pd.concat(rows).assign(se=0.002)),
        source("experiments", pd.DataFrame({"experiment": names, "surface": surface})),
        candidates=["clicks"],
        covariates=["surface"],
        baselines={"gmv": 1, "clicks": 1},
    )
    if in_email == 0.6:
        assert (result.areas, result.verdict.north_star) == ([], "clicks")
        return
    areas = {area.level: area for area in result.areas}
    assert {level: area.contenders for level, area in areas.items()} == {
        "cart": ["clicks"],
        "e-mail": [],
        "home": ["clicks"],
        "search": ["clicks"],
    }
    assert holds(areas["search"].drivers[0].lift, 0.06)
    assert [holds(driver.lift, in_email / 10) for driver in areas["e-mail"].drivers] == [True] * bool(in_email)
    assert (result.verdict.headline, result.followers) == ("What to steer by differs by surface.", None)
    assert len(result.discordant) < 3
    report = Report(result)
    assert "| search | steer by clicks |" in render_markdown(*report.worth)
    assert len(report.answer.blocks[1].figures) == len(result.areas)


@pytest.mark.parametrize(
    ("funnel", "words"),
    [
        (["mrr", "ndgc"], 'funnel: unknown name "ndgc". Did you mean "ndcg"'),
        ([["mrr", "ndcg"], ["ndcg", "gmv", "mrr"]], "in a circle"),
        (["mrr"], "two steps or more"),
    ],
)
def test_a_faulty_funnel_is_refused(funnel, words):
    with pytest.raises(cmma.InputError, match=words):
        load_config({**BASE, "funnel": funnel, "sources": [source("units", "units.csv")]})


def test_a_cause_that_was_renamed_ties_with_its_old_name():
    clicks, direct, views = moves(3)
    is_old = np.arange(TESTS) < 120
    names = {"clicks": np.where(is_old, clicks, np.nan), "clicks_v2": np.where(is_old, np.nan, clicks)}
    result = planted({"gmv": 0.8 * clicks + direct / 3, **names, "views": views})
    assert [(sorted(tie.metrics), tie.reason) for tie in result.verdict.ties] == [
        (list(names), "not_measured_together")
    ]
    assert holds(result.drivers[0].lift, 0.08)
