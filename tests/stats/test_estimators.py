"""The estimators on arrays, against outside implementations and known truths."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from linearmodels.iv import IV2SLS, IVLIML
from scipy import optimize, stats
from statsmodels.stats.multitest import multipletests

import cmma
from cmma.simulation import worlds
from cmma.simulation.arms import to_archive
from cmma.simulation.published import APPLICATION
from cmma.stats.covariates import CovariateFit, independent_columns, residualize
from cmma.stats.estimators.corrected import fit_corrected, weighted_moments
from cmma.stats.lift import elasticity, lift_weights
from cmma.stats.trials import paule_mandel, whiten
from cmma.stats.verdict.decision import holm
from helpers import analyze, as_effects, source


def draw(seed=0, trials=60):
    rng = np.random.default_rng(seed)
    noise = rng.uniform(0.02, 0.3, trials)[:, None, None] * np.array([[1, 0.7], [0.7, 1]])
    errors = np.einsum("kij,kj->ki", np.linalg.cholesky(noise), rng.normal(size=(trials, 2)))
    tau, covariate = rng.normal(size=(2, trials))
    return np.column_stack([2 * tau + covariate + rng.normal(0, 0.3, trials), tau]) + errors, noise, covariate[:, None]


def test_with_zero_noise_the_corrected_fit_is_ols():
    effects, noise, covariates = draw()
    ols = sm.OLS(effects[:, 0], np.column_stack([effects[:, 1], sm.add_constant(covariates)])).fit()
    fit = cmma.fit(effects, 0 * noise, covariates)
    assert fit.coef[0] == pytest.approx(ols.params[0], rel=1e-10)
    # For OLS the jackknife is HC3, up to a factor of (K − 1) / K and the centring of its replicates.
    assert fit.se[0] == pytest.approx(ols.HC3_se[0] * np.sqrt(59 / 60), rel=1e-3)


def test_the_papers_fit_and_wald_tests_are_those_of_the_formula_api(units):
    units["gmv"] += 2 * (units.mrr - 5) ** 3
    paper = analyze(source("units", units), covariates=["team"]).candidates["mrr"].paper
    effects = as_effects(units.assign(m2=units.mrr**2, m3=units.mrr**3), ["gmv", "mrr", "m2", "m3"])
    wide = effects.pivot(index=["experiment", "arm"], columns="metric", values="effect").reset_index()
    ols = smf.ols("gmv ~ mrr + m2 + m3 + C(team)", wide.merge(units[["experiment", "team"]].drop_duplicates())).fit()
    terms = ["mrr", "m2", "m3"]
    assert paper.degree == 3
    np.testing.assert_allclose(paper.coef, ols.params[terms], rtol=1e-7)
    np.testing.assert_allclose(paper.se, ols.bse[terms], rtol=1e-7)
    np.testing.assert_allclose(paper.ci, ols.conf_int().loc[terms], rtol=1e-7)
    for test in paper.wald:
        expected = ols.f_test(", ".join(f"{terms[power - 1]} = 0" for power in test.powers))
        assert (test.statistic, test.p_value) == pytest.approx((expected.fvalue, expected.pvalue), rel=1e-5)
    assert [test.powers for test in paper.wald] == [[3], [2, 3], [1, 2, 3]]


def test_downdating_matches_refitting_without_each_experiment():
    archive = worlds.one_candidate(np.random.default_rng(1), experiments=40, f=10, slope=0.3, most_treatments=3)
    team = np.where(archive.experiment == 7, "alone", (archive.experiment % 2).astype(str))
    trials = replace(archive, covariates={"team": team}).trials(["m"])
    fit, refitted = fit_corrected(trials), []
    for experiment in trials.experiments.numbers:
        rest = trials.experiment != experiment
        signal = weighted_moments(trials.take(rest), fit._weights[rest]).signal
        refitted.append(signal[0, 1] / signal[1, 1] - fit.coef[0])
    # Downdating leaves the other trials' leverages as they are, a second-order effect.
    np.testing.assert_allclose(fit._shifts[:, 0], refitted, atol=0.02 * np.abs(refitted).max())


def test_paule_mandel_solves_its_equation():
    rng = np.random.default_rng(2)
    variance = rng.lognormal(0, 2, 50)
    residuals = rng.normal(0, np.sqrt(variance + 3))
    root = optimize.brentq(lambda s: np.sum(residuals**2 / (variance + s)) - 48, 0, 100)
    assert paule_mandel(residuals, variance, 48) == pytest.approx(root, rel=1e-8)
    assert paule_mandel(0.1 * np.sqrt(variance), variance, 48) == 0


def test_whitening_undoes_a_shared_control():
    trials = worlds.one_candidate(np.random.default_rng(3), experiments=5, f=2, slope=0, most_treatments=4).trials(
        ["m"]
    )
    trials = replace(trials, control_share=np.random.default_rng(3).uniform(0.1, 0.9, len(trials.effects)))
    variance, loading = trials.noise[:, 1, 1], np.sqrt(trials.control_share * trials.noise[:, 1, 1])
    covariance = np.outer(loading, loading) * np.equal.outer(trials.experiment, trials.experiment)
    np.fill_diagonal(covariance, variance)
    matrix = whiten(np.eye(len(variance)), variance, trials)
    np.testing.assert_allclose(matrix @ covariance @ matrix.T, np.eye(len(variance)), atol=1e-10)


def test_relevance_is_cochrans_q():
    effects, noise, covariates = draw()
    wls = sm.WLS(effects[:, 1], sm.add_constant(covariates), weights=1 / noise[:, 1, 1]).fit()
    found = cmma.relevance(effects, noise, covariates)
    assert found.passed
    assert (found.f, found.df) == (pytest.approx(wls.ssr / 58), 58)
    assert found.p_value == pytest.approx(stats.chi2.sf(wls.ssr, 58))
    assert not cmma.relevance(effects, noise * found.f, covariates).passed


def test_unit_counts_keep_tiny_arms_from_passing():
    passes = []
    for seed in range(150):
        trials = worlds.unmoved(np.random.default_rng(seed), units=5).trials(["m"])
        passes.append([cmma.relevance(trials.effects, trials.noise, units=n).passed for n in (None, np.full(100, 10))])
    without, with_counts = np.mean(passes, axis=0)
    assert with_counts <= 0.02 < without


def test_holm_is_statsmodels_holm(monkeypatch):
    monkeypatch.setattr("gc.collect", lambda: 0)  # statsmodels collects on every call, which takes half a second
    for p_values in np.random.default_rng(4).uniform(0, 0.06, (50, 5)):
        assert sorted(holm(dict(enumerate(p_values)))) == list(
            np.flatnonzero(multipletests(p_values, method="holm")[0])
        )


@pytest.mark.parametrize("metric", APPLICATION)
def test_the_appendix_gives_the_papers_elasticities(metric):
    coef, level, _ = APPLICATION[metric]
    assert f"{float(elasticity(coef, level)):.2%}" == {"NDCG": "9.88%", "MAP": "9.87%", "MRR": "9.90%"}[metric]


@pytest.mark.parametrize(("mean", "sign", "factor"), [(3, 1, 1.1), (3, -1, 0.9), (-3, 1, 0.9), (-3, -1, 1.1)])
def test_lift_is_what_improving_every_unit_does(mean, sign, factor):
    m, coef = np.random.default_rng(5).normal(mean, 1, 1000), np.array([2, -0.3, 0.05])
    response = np.polynomial.Polynomial([0, *coef])
    weights = lift_weights([np.mean(m**power) for power in (1, 2, 3)], -20, sign, 1)
    assert weights @ coef == pytest.approx(np.mean(response(factor * m) - response(m)) / 20)


@pytest.mark.slow
def test_comparison_estimators_are_those_of_linearmodels(units):
    units = units.sample(frac=0.8, random_state=0)
    found = analyze(source("units", units), covariates=["team"]).candidates["mrr"].comparison
    treated = (units.arm != "control").astype(float)
    fixed = pd.get_dummies(units.experiment, dtype=float)
    by_team = pd.get_dummies(units.team, dtype=float).mul(treated, axis=0)
    cells = pd.get_dummies(units.experiment + units.arm, dtype=float)
    trials = cells.loc[:, ~cells.columns.str.endswith("control")]
    # One trial's dummy goes for each direct effect, which would otherwise be their sum.
    typed = (units.gmv, fixed.join(by_team), units.mrr, trials.drop(columns=["e00b", "e01b", "e02b"]))
    clustered = {"cov_type": "clustered", "clusters": pd.factorize(units.experiment)[0]}
    expected = {
        "2sls": IV2SLS(*typed).fit(cov_type="unadjusted", debiased=True),
        "liml": IVLIML(*typed).fit(cov_type="unadjusted", debiased=True),
        "sobel": IV2SLS(units.gmv, fixed.assign(t=treated), units.mrr, trials.drop(columns="e00b")).fit(**clustered),
        "lsem": IV2SLS(units.gmv, cells.assign(mrr=units.mrr), None, None).fit(**clustered),
    }
    for name, fit in expected.items():
        assert (found[name].estimate, found[name].se) == pytest.approx(
            (fit.params.mrr, fit.std_errors.mrr), rel=1e-6
        ), name


def test_a_cubic_is_recovered():
    archive = to_archive(*worlds.paper_arms(np.random.default_rng(6), 1000, trials=100, coef=(4, 0, 5), degree=3))
    trials = archive.trials(["m", "m^2", "m^3"])
    fit = cmma.fit(trials.effects, trials.noise, trials.design)
    assert (fit.degree, fit.se.shape, fit.ci.shape) == (3, (3,), (3, 2))
    assert (np.abs(fit.coef - [4, 0, 5]) < 4 * fit.se).all()
    assert fit.se.max() < 0.1


@pytest.mark.parametrize("estimator", ["corrected", "paper"])
def test_redundant_covariates_change_nothing(estimator):
    effects, noise, covariates = draw()
    padded = np.column_stack([covariates, np.ones(60), 1e9 + 2 * np.zeros(60), -3 * covariates])
    plain, other = (cmma.fit(effects, noise, columns, estimator=estimator) for columns in (covariates, padded))
    np.testing.assert_allclose(other.ci, plain.ci)


def test_fits_that_cannot_be_had_say_why():
    effects, noise, _ = draw()
    with pytest.raises(cmma.NotEstimableError, match="too few experiments: 3"):
        cmma.fit(effects, noise, experiments=np.arange(60) % 3)
    with pytest.raises(cmma.NotEstimableError, match="not positive definite"):
        cmma.fit(effects, 100 * noise)
    with pytest.raises(cmma.NotEstimableError, match="do not vary"):
        cmma.fit(effects * [1, 0], noise, estimator="paper")
    with pytest.raises(cmma.NotEstimableError, match="single experiment"):
        cmma.fit(effects * [1, 0.01] + np.eye(60, 2, 1) * 50, noise)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"effects": np.zeros(60)}, "shape"),
        ({"effects": np.full((60, 2), np.nan)}, "NaN"),
        ({"noise": np.zeros((60, 2))}, "shape"),
        ({"noise": -np.ones((60, 2, 2))}, "negative variance"),
        ({"noise": None}, "needs noise"),
        ({"covariates": ["a"] * 60}, "numbers"),
        ({"experiments": [1, 2]}, "shape"),
        ({"estimator": "ols"}, "corrected"),
    ],
)
def test_bad_arguments_are_named(change, message):
    effects, noise, _ = draw()
    with pytest.raises(cmma.InputError, match=message):
        cmma.fit(**{"effects": effects, "noise": noise, **change})


@pytest.mark.parametrize("apart", [1, 1e-7])
def test_many_covariates_are_taken_out_as_least_squares_does(apart):
    rng = np.random.default_rng(0)
    design = rng.normal(size=(200, 1)) + apart * rng.normal(size=(200, 30))
    values = rng.normal(size=(200, 2))
    expected = values - design @ np.linalg.lstsq(design, values)[0]
    np.testing.assert_allclose(residualize(values, design)[0], expected, atol=1e-6)


@pytest.mark.filterwarnings("ignore:The design matrix is rank-deficient")
@pytest.mark.parametrize("nested", [False, True])
@pytest.mark.parametrize("levels", [25, 150])
def test_two_covariates_with_many_levels_are_taken_out_as_their_dummies_would_be(levels, nested):
    """One comes as `level`, and the other as columns. Those may be nearly all zeros, empty, or redundant."""
    rng = np.random.default_rng(0)
    level, weights, values = rng.integers(0, 160, 1500), rng.uniform(0.1, 9, 1500), rng.normal(size=(1500, 1))
    other = np.where(nested & (level < 5), levels - 1, rng.integers(0, levels - 1, 1500))
    design = np.column_stack([np.ones(1500), rng.normal(size=1500), np.eye(levels)[other][:, 1:]])
    spelt_out = np.column_stack([np.eye(160)[level], design[:, 1:]])
    kept = independent_columns(design, level)
    assert len(set(level)) + len(kept) - 1 == np.linalg.matrix_rank(spelt_out)

    root = np.sqrt(weights)[:, None]
    theirs = sm.OLS(root * values, root * spelt_out).fit()
    residuals, basis = residualize(root * values, root * design[:, kept], level)
    leverage = theirs.get_influence().hat_matrix_diag
    np.testing.assert_allclose(residuals[:, 0], theirs.resid, atol=1e-9)
    np.testing.assert_allclose((basis**2).sum(axis=1), leverage, atol=1e-9)
    fit = CovariateFit(values, design, level, weights)
    np.testing.assert_allclose((root * fit.predicted)[:, 0], theirs.fittedvalues, atol=1e-9)
    np.testing.assert_allclose(weights * fit.predicted_variance, leverage, atol=1e-9)
