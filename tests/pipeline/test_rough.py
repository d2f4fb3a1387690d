"""Rough archives through every stage: what the result and the report say of them."""

import re

import numpy as np
import pandas as pd
import pytest

import cmma
from cmma.report.files import run_files
from cmma.report.model import Report
from cmma.result.candidates import OwnFit
from cmma.result.numbers import with_interval
from helpers import ROOT, analyze, assert_close, source, unit_rows

pytestmark = pytest.mark.xdist_group("rough")
TRUE_LIFT = 0.1 * 3 * 5 / 20


@pytest.fixture(scope="module")
def rough_units():
    """Levels differ severalfold, and in e07 a logging change doubles the treatment's mrr."""
    units, rng = unit_rows(experiments=60), np.random.default_rng(3)
    number = units.experiment.str[1:].astype(int)
    for metric, spread in (("gmv", 1), ("mrr", 0.4), ("ndcg", 0.4)):
        units[metric] *= rng.lognormal(0, spread, 60)[number]
    units.loc[(units.experiment == "e07") & (units.arm == "b"), "mrr"] *= 2.5
    return units


@pytest.fixture(scope="module")
def rough(rough_units):
    return analyze(source("units", rough_units), covariates=["team"])


def test_the_verdict_holds_and_the_broken_trial_is_named(rough):
    winner = rough.candidates["mrr"]
    assert (rough.verdict.north_star, rough.scale, rough.noise_factor) == ("mrr", "relative", 1)
    assert winner.lift.ci[0] < TRUE_LIFT < winner.lift.ci[1]
    assert [(row["experiment"], row["arm"]) for row in rough.discordant] == [("e07", "b")]
    assert re.search(r"mrr \(\+1\d\d%\)", rough.discordant[0]["detail"])
    low, high = rough.candidates["ndcg"].lift_held_fixed.ci
    assert low < 0 < high < rough.candidates["ndcg"].lift.ci[0]


def test_released_keys_keep_their_meaning(rough, rough_units):
    plain = analyze(source("units", rough_units), covariates=["team"], robust=False, scale="absolute")
    assert_close(rough.effects, plain.effects)
    winner = rough.candidates["mrr"]
    assert winner.trials == plain.candidates["mrr"].trials == 75
    assert winner.paper.coef == pytest.approx(plain.candidates["mrr"].paper.coef)
    at_baselines = 0.1 * winner.corrected.coef[0] * rough.baselines["mrr"] / rough.baselines["gmv"]
    assert (winner.corrected.degree, winner.lift.estimate) == (1, pytest.approx(at_baselines))


def test_the_verdict_with_the_broken_trial_is_that_of_robust_false(rough, rough_units):
    unscreened = analyze(source("units", rough_units), covariates=["team"], robust=False)
    assert (unscreened.discordant, unscreened.scale) == ([], "relative")
    with_it = rough.verdict.with_discordant
    assert (with_it.status, with_it.contenders) == (unscreened.verdict.status, unscreened.verdict.contenders)


def test_the_first_screen_and_the_figures_show_what_was_done(rough):
    page = run_files(Report(rough))["report.html"]
    first_screen = page.partition('<section id="worth">')[0]
    for words in ("set aside: e07/b", "the verdict would be", "shares of each experiment", "happen after gmv"):
        assert words in first_screen
    figures = re.findall(r"<svg.*?</svg>", page.split("<details>")[0])
    assert ["others held fixed" in figures[2], "set aside" in figures[3], len(figures)] == [True, True, 4]
    assert 'href="#discordant"' in first_screen
    assert not re.search("held fixed|relevance|F = ", first_screen.partition("<section")[2])


def test_robust_false_on_the_absolute_scale_gives_the_own_fits_of_the_first_release():
    old = cmma.load_result(ROOT / "tests" / "stored" / "0.1.0" / "result.json").to_dict()
    units = unit_rows()
    units["mrr"] = units.mrr.mask((units.experiment == "e07") & (units.arm == "b"), units.mrr * 1.3)
    new = analyze(source("units", units), covariates=["team"], robust=False, scale="absolute").to_dict()
    for name, candidate in old["candidates"].items():
        for own in (candidate, new["candidates"][name]):  # it is now judged in the folds of the replay
            own["evidence"].pop("backtest")
        for key in OwnFit.model_fields:
            assert_close(new["candidates"][name][key], candidate[key])
    assert_close(new["baselines"], old["baselines"])


@pytest.mark.slow
def test_the_verdict_gives_both_lifts_where_they_differ():
    units = unit_rows(experiments=120)
    units["ndcg"] -= 6
    result = analyze(source("units", units.assign(gmv=units.gmv + 1.5 * units.ndcg)), covariates=["team"], max_degree=1)
    winner, level = result.candidates["mrr"], result.baselines["gmv"]
    assert "if the other metrics stay as they are" in result.verdict.explanation
    assert with_interval(winner.lift_held_fixed, percent=True) in result.verdict.headline
    assert winner.lift_held_fixed.ci[0] < 0.1 * 3 * 5 / level < winner.lift_held_fixed.ci[1] < winner.lift.ci[0]


@pytest.mark.slow
def test_reruns_count_once(units):
    once = analyze(source("units", units), max_degree=1).candidates["mrr"].lift
    reruns = pd.concat(units.assign(idea=units.experiment, experiment=units.experiment + run) for run in "abcd")
    result = analyze(source("units", reruns), max_degree=1, family="idea")
    assert result.candidates["mrr"].lift.se == pytest.approx(once.se, rel=0.1)
    assert result.candidates["mrr"].evidence.influence[0].experiment.startswith("family e")
    assert any("only 24 families" in warning for warning in result.warnings)


def test_the_relative_scale_is_refused_without_levels_of_one_sign(units):
    with pytest.raises(cmma.InputError, match=r'levels of gmv .* Set scale = "auto"'):
        analyze(source("units", units.assign(gmv=units.gmv - 20)), scale="relative")
