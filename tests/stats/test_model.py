"""The model's parts, against outside libraries and planted truths. The study has its error rates."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import optimize, stats

from cmma.simulation.company_worlds import Company, funnel
from cmma.simulation.store_worlds import Families, Store
from cmma.stats.model import direction, true_effects
from cmma.stats.model.causes import fit_model
from cmma.stats.model.correlations import principal_axes, to_correlation
from cmma.stats.model.faults import t_density
from cmma.stats.model.search import Quadratic, log_evidence
from cmma.stats.screen.screening import screen
from cmma.stats.verdict.decision import fit_and_decide


def draw(world, seed=0):
    return world.draw(np.random.default_rng(seed)).archive


def decision_on(archive):
    screening = screen(archive)
    return fit_and_decide(screening.archive, screening.model)[1]


def test_the_t_density_is_scipys():
    values = np.array([-30, -1, 0, 2.5])
    np.testing.assert_allclose(t_density(values**2, np.array(4.0), 8), stats.t.pdf(values, 8, scale=2))


def test_principal_axes_recover_planted_loadings():
    planted = np.array([0.9, 0.8, -0.7, 0.6, 0.75])
    correlation = np.outer(planted, planted) + np.diag(1 - planted**2)
    np.testing.assert_allclose(np.abs(principal_axes(correlation, 1)[:, 0]), np.abs(planted), atol=0.02)


def test_unknown_noise_correlations_are_learnt_through_gaps():
    model = fit_model(draw(Store(trials=3000, covariances=0, gaps=0.3)), robust=True)
    assert model.data.names == ["kpi", "bystander 1", "cause", "unrelated"]
    learnt = model.regression.true.noise_correlation[np.triu_indices(3, 1)]
    assert 0.3 < learnt.mean() < 0.8  # the truth is 0.6, and single pairs are hard to learn
    np.testing.assert_allclose(model.regression.kpi_correlation(model.best.nuisance), 0.6, atol=0.2)
    true = to_correlation(model.regression.true.covariance)
    assert (true[0, 1], true[1, 2]) == pytest.approx((0.7 / np.hypot(0.7, 0.5), 0), abs=0.1)


def test_covariances_of_some_tests_stand_for_the_rest():
    whole = draw(Store())
    is_given = np.arange(len(whole.experiment)) < 10
    partly = replace(
        whole, noise={(a, b): np.where(is_given | (a == b), v, np.nan) for (a, b), v in whole.noise.items()}
    )
    assert not partly.lacks_covariances
    assert decision_on(partly).drivers[0].lift.ci == pytest.approx(decision_on(whole).drivers[0].lift.ci, rel=1e-3)


def test_both_ways_of_inverting_agree(monkeypatch):
    archive = draw(Store(bystanders=3, gaps=0.4))
    together = fit_model(archive, robust=True).regression.true.precision
    monkeypatch.setattr(true_effects, "_MANY_COLUMNS", 0)
    np.testing.assert_allclose(fit_model(archive, robust=True).regression.true.precision, together, atol=1e-6)


def test_with_exact_candidates_the_slopes_are_those_of_weighted_least_squares():
    archive = draw(Store(trials=1000, second_cause=0.4, together=0.5, cause_noise=1e-9, bystanders=0))
    rng, kpi_noise = np.random.default_rng(1), archive.variance("kpi")
    x = np.column_stack([archive.effect("cause"), archive.effect("second cause")])
    y = x @ [12, 4] + rng.normal(size=len(x)) * np.sqrt(kpi_noise + 0.02**2)
    exact = replace(archive, effects={**archive.effects, "kpi": y}, noise={("kpi", "kpi"): kpi_noise})
    slopes, by_hand = decision_on(exact).slopes, sm.WLS(y, sm.add_constant(x), 1 / (kpi_noise + 0.02**2)).fit()
    for name, slope, se in zip(("cause", "second cause"), by_hand.params[1:], by_hand.bse[1:], strict=True):
        assert slopes.slope(name).value == pytest.approx(slope, abs=se)
        assert slopes.slope(name).se == pytest.approx(se, rel=0.2)


@pytest.mark.parametrize("seed", range(3))
def test_the_search_gives_the_probabilities_of_trying_every_set(seed):
    model = fit_model(draw(Store(trials=50, bystanders=2, second_cause=0.3, together=0.5), seed), robust=True)
    count, best = len(model.terms.parent), model.best
    sets = [one for size in range(count + 1) for one in combinations(range(count), size)]
    quadratic = Quadratic.at(model.regression, best.weights)
    starts = [(one, quadratic.solve(np.array([one], np.intp))[1][0]) for one in sets]
    fits = model.regression.fit(starts, best.weights, best.nuisance)
    every = replace(model, fits=[fits[index] for index in np.argsort(-log_evidence(fits, count))]).posterior
    for name in every.candidates:
        assert model.posterior.probability(name) == pytest.approx(every.probability(name), abs=0.06)


def test_a_logging_change_in_a_whole_family_leaves_the_cause_standing():
    archive = draw(Store(bystanders=2, copies=0))
    shift = np.where(np.arange(len(archive.experiment)) % 15 == 0, 0.2, 0)
    family = ("cause", "bystander 1", "bystander 2")
    shifted = {name: archive.effect(name) + shift * archive.baselines[name] for name in family}
    screening = screen(replace(archive, effects={**archive.effects, **shifted}))
    decision = fit_and_decide(screening.archive, screening.model)[1]
    assert np.array_equal(screening.discordant, shift > 0)
    assert decision.contenders == ("cause",)
    assert decision.drivers[0].lift.ci[0] < 0.06 < decision.drivers[0].lift.ci[1]


@pytest.mark.slow
def test_the_order_of_trials_and_of_candidates_changes_nothing():
    archive = draw(Families(candidates=20, second_cause=0.4, gaps=0.3, covariances=0, outages=0.03, logging=0.03))
    order = np.random.default_rng(0).permutation(len(archive.experiment))
    one, other = (screen(each) for each in (archive, replace(archive.take(order), candidates=archive.candidates[::-1])))
    assert sorted(one.model.posterior.drivers) == [("cause",), ("second cause",)]
    for name in archive.candidates:
        assert one.probability(name) == pytest.approx(other.probability(name), abs=1e-6)


def test_a_candidate_that_whole_teams_lack_keeps_its_slope():
    archive = draw(Store(trials=300))
    team = archive.experiment % 6
    effects = {
        "kpi": archive.effect("kpi") + 0.2 * team,
        "cause": np.where(team % 3 == 1, np.nan, archive.effect("cause") + 0.01 * team),
    }
    teams = replace(archive, effects={**archive.effects, **effects}, covariates={"team": team.astype(str)})
    (driver,) = decision_on(teams).drivers
    assert driver.metrics == ("cause",)
    assert driver.lift.value == pytest.approx(0.06, abs=0.01)


def test_the_scores_of_a_direction_are_the_gradient_of_its_density():
    rng = np.random.default_rng(0)
    noise = np.tile([[0.3, np.nan], [np.nan, 0.2]], (30, 1, 1))
    pair, point = direction.Direction(rng.standard_t(3, (30, 2)), noise, np.ones(30)), rng.normal(0, 0.5, 14)
    by_differences = optimize.approx_fprime(point, lambda at: pair._scores(at, direction._CAUSES)[0])
    np.testing.assert_allclose(pair._scores(point, direction._CAUSES)[1], by_differences, atol=1e-4)


def test_large_moves_in_every_metric_are_no_outages_if_they_go_both_ways():
    world = Company(graph=funnel("cause") | {("cause", "follower"): 0.7}, idle=0.8, movers=10, unrelated=False)
    assert "cause" in decision_on(draw(world)).contenders
