"""Each piece of evidence, on simulated archives with a planted answer."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import cmma
from cmma.simulation import worlds
from cmma.stats.evidence.proxy import backtest
from cmma.stats.evidence.stability import leave_one_out
from cmma.stats.evidence.thinning import folds_of
from cmma.stats.model.causes import fit_model
from cmma.stats.verdict.decision import fit_and_decide
from helpers import analyze, assert_close, findings, source, unit_rows


def planted(tau, kpi, se=(0.2, 0.2), correlation=0.0, covariates=None, **settings):
    """Analyse trials with true effects `tau` on m and `kpi` on gmv. Both baselines are 10."""
    rng, count = np.random.default_rng(99), len(tau)
    measured = (
        np.column_stack([kpi, tau]) + rng.multivariate_normal([0, 0], [[1, correlation], [correlation, 1]], count) * se
    )
    rows = pd.DataFrame({"experiment": [f"e{index}" for index in range(count)], **(covariates or {})})
    effects = pd.concat(
        [rows.assign(metric=name, effect=measured[:, i], se=se[i]) for i, name in enumerate(["gmv", "m"])]
    )
    return analyze(
        source("effects", effects),
        candidates=["m"],
        covariates=list(covariates or {}),
        noise_correlation=correlation,
        baselines={"gmv": 10, "m": 10},
        **settings,
    )


@pytest.fixture
def rng():
    return np.random.default_rng(7)


def test_influence_finds_the_experiment_that_makes_the_verdict(rng):
    tau = np.append(rng.normal(size=59), 4)
    kpi = np.append(0.07 * tau[:-1], 0.5) + np.append(rng.normal(0, 0.1, 59), 0)
    result = planted(tau, np.append(kpi[:-1], 1.2))
    top = result.candidates["m"].evidence.influence[0]
    refitted = planted(tau, np.append(kpi[:-1], 1.2), leave_out=["e59"]).candidates["m"].lift
    assert top.experiment == "e59"
    assert top.without == pytest.approx(refitted.estimate, abs=0.3 * refitted.se)


@pytest.mark.slow
def test_the_screen_agrees_with_refitting_without_every_experiment():
    fragile = []
    for seed in range(16):
        archive = worlds.two_causes(np.random.default_rng(seed), correlation=0.7, slopes=(0.5, 0)).take(np.arange(50))
        model = fit_model(archive, robust=True)
        assessments, decision = fit_and_decide(archive, model)
        flips = {
            e
            for e in range(50)
            if not decision.agrees_with(fit_and_decide(archive, model.without(archive.experiment == e))[1])
        }
        found = leave_one_out(archive, model, assessments, decision, [str(e) for e in range(50)])
        assert {int(flip.experiment) for flip in found.flips} <= flips
        assert bool(found.flips) == bool(flips)
        fragile.append(bool(flips))
    assert 0 < sum(fragile) < 16


def test_dropping_a_confounding_covariate_shows_its_weight(rng):
    team, size = rng.integers(2, size=400), rng.normal(size=400)
    tau = 2 * team + rng.normal(size=400)
    covariates = {"team": np.array(["ads", "search"])[team], "size": size}
    candidate = planted(tau, tau + 2 * team, covariates=covariates).candidates["m"]
    refits = {tuple(refit.dropped): refit.value.estimate for refit in candidate.evidence.sensitivity.refits}
    # Left out, the team adds 2 · cov(team, τ) / var(τ) = 0.5 to the slope of 1.
    assert refits == pytest.approx({("team", "size"): 0.15, ("team",): 0.15, ("size",): 0.1}, abs=0.01)
    low, high = candidate.evidence.direct_effects["team = search"].ci
    assert 1.8 < low < 2 < high < 2.2
    assert [by.p_value > 0.01 for by in candidate.evidence.sensitivity.agreement] == [True, True]


def test_slopes_that_differ_by_team_are_found(rng):
    team, tau = np.arange(200) % 2, rng.normal(size=200)
    result = planted(tau, tau * (1 + team), covariates={"team": np.array(["ads", "search"])[team]})
    (by_team,) = result.candidates["m"].evidence.sensitivity.agreement
    assert {one.level: one.slope.estimate for one in by_team.levels} == pytest.approx({"ads": 1, "search": 2}, abs=0.15)
    assert by_team.p_value < 0.001
    assert "differs by team" in result.verdict.headline


def test_the_erasing_correlation_is_the_one_planted_where_nothing_is_caused(rng):
    tau = rng.normal(size=1500)
    found = (
        planted(tau, 0.6 * tau + 0.8 * rng.normal(size=1500), se=(0.5, 0.5), correlation=0.7)
        .candidates["m"]
        .evidence.sensitivity
    )
    assert found.erasing_correlation == pytest.approx(0.6, abs=0.05)
    assert 0.45 < found.erasing_correlation_for_significance < found.erasing_correlation


def test_the_backtest_and_usefulness_match_the_truth(rng):
    tau = rng.normal(size=2000)
    kpi = tau + rng.normal(size=2000)
    evidence = planted(tau, kpi, se=(3, 1), correlation=0.8).candidates["m"].evidence

    def true_gain(effects, se):
        seen = effects / se + rng.normal(0, 0.9**-0.5, (300, 2000))
        return np.mean((seen > 1.96 * 0.9**-0.5) * kpi)

    assert evidence.backtest.gain.ci[0] < true_gain(tau, 1) < evidence.backtest.gain.ci[1]
    assert evidence.backtest.gain_on_kpi.ci[0] < true_gain(kpi, 3) < evidence.backtest.gain_on_kpi.ci[1]
    assert evidence.backtest.gain_over_chance.ci[0] > 0
    # Half of the measured effect is signal, and the true one makes half of the KPI's variance.
    assert evidence.backtest.skill == pytest.approx(0.25, abs=0.12)
    assert evidence.usefulness.proxy_correlation == pytest.approx(0.5, abs=0.1)
    assert evidence.usefulness.typical_effect_relative == pytest.approx(0.1, abs=0.01)
    assert evidence.usefulness.detectable == pytest.approx(0.166, abs=0.025)


def test_shared_noise_does_not_flatter_a_decoy():
    gains, blind, skills = [], [], []
    for seed in range(100):
        archive = worlds.one_candidate(np.random.default_rng(seed), experiments=190, f=2, slope=0, direct=1)
        folds = folds_of(archive, np.full(190, np.nan))
        found = backtest(archive, "m", folds)
        gains.append(found.gain_over_chance)
        skills.append(found.skill or 0)
        unaware = replace(archive, noise={**archive.noise, ("kpi", "m"): np.zeros(190)})
        blind.append(backtest(unaware, "m", folds).gain_over_chance.ci[0] > 0)
    values = [gain.estimate for gain in gains]
    assert abs(np.mean(values)) < 3 * np.std(values) / 10
    assert np.mean([gain.ci[0] > 0 for gain in gains]) <= 0.06
    assert np.mean(skills) < 0.01
    assert np.mean(blind) > 0.5


def test_a_great_lift_that_nobody_can_move_is_plain_to_see(rng):
    tau = rng.normal(0, 0.01, 300)
    result = planted(tau, 5 * tau, se=(0.02, 0.005))
    assert result.candidates["m"].lift.estimate == pytest.approx(0.5, abs=0.06)
    assert result.candidates["m"].evidence.usefulness.typical_effect_relative == pytest.approx(0.001, rel=0.15)
    assert any("extrapolation" in caveat for caveat in result.caveats)


def test_planning(clean):
    plan, lift = clean.plan("mrr", 0.1), clean.candidates["mrr"].lift_held_fixed
    assert (plan.kpi_change_relative.estimate, *plan.kpi_change_relative.ci) == pytest.approx((lift.estimate, *lift.ci))
    low, high = clean.plan("mrr", -0.5, relative=False).kpi_change.ci
    assert low < -1.5 < high
    assert plan.warnings == []
    assert "outside the observed range" in clean.plan("mrr", 2.0).warnings[0]
    assert "verdict does not show" in clean.plan("ndcg", 0.01).warnings[0]
    with pytest.raises(cmma.InputError, match='Did you mean "mrr"'):
        clean.plan("mr", 0.1)


def test_planning_follows_a_curve(units):
    units["gmv"] += 2 * units.mrr**2
    control = units.mrr[units.arm == "control"]
    truth = 3 * 0.2 * control.mean() + 2 * (1.2**2 - 1) * (control**2).mean()
    result = analyze(source("units", units), covariates=["team"])
    assert result.candidates["mrr"].corrected.degree == 2
    assert result.plan("mrr", 0.2).kpi_change.estimate == pytest.approx(truth, rel=0.02)


@pytest.mark.slow
def test_a_covariate_with_many_levels_gives_the_result_of_a_dummy_for_each(monkeypatch):
    units = unit_rows(experiments=90, units=40)
    number = units.experiment.str[1:].astype(int)
    units = units.assign(team="team " + (number % 7).astype(str), weeks=number % 4 + number // 30, idea=number // 2)

    def run():
        found = findings(analyze(source("units", units), covariates=["weeks", "team"], family="idea"))
        return {key: found[key] for key in ("verdict", "candidates", "discordant")}

    spelt_out = run()
    monkeypatch.setattr("cmma.stats.archive.MANY_LEVELS", 3)
    assert_close(run(), spelt_out)
