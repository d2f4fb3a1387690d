"""Discordant trials: those whose effect on the KPI is far from what the other trials predict for them."""

from dataclasses import dataclass, replace

import numpy as np

from cmma.common.errors import NotEstimableError
from cmma.stats.archive import Archive
from cmma.stats.covariates import CovariateFit, independent_columns
from cmma.stats.estimators.corrected import fit_corrected
from cmma.stats.estimators.leverage import without_residual
from cmma.stats.screen.search import TUKEY, search
from cmma.stats.screen.spread import Spread, fit_spread
from cmma.stats.trials import Floats, Mask, paule_mandel, without_zeros

# Every trial's scatter is a test of its own, so it takes TUKEY standard deviations to fail. The slopes' error is
# one test that all extreme trials share, so it takes only this many.
_SLOPE_ERRORS = 2.5
_FAR_OUT = 0.25
_MOST_ROUNDS = 6
_LIKELIHOOD_DF = 4


@dataclass(frozen=True)
class Discord:
    """One prediction of the KPI from the candidates. The arrays are (K,).

    Attributes:
        terms: What it predicts from.
        expected: Each trial's predicted effect on the KPI.
        t: How far its measured effect is from that, in standard deviations; 0 for a trial without the KPI.
        growth: The part of its direct variance that grows with its effect.
        log_likelihood: Of the residuals, under a t distribution. A discordant trial costs a fixed amount.
    """

    terms: list[str]
    expected: Floats
    t: Floats
    spread: Spread
    growth: Floats
    log_likelihood: float

    @property
    def discordant(self) -> Mask:
        return np.abs(self.t) > TUKEY


def find_discord(archive: Archive) -> Discord:
    """Start from the robust search, then fit the trials that agree and judge all trials again, until that settles."""
    archive.trials([]).require_enough()
    if not (archive.covariance(archive.kpi, archive.kpi)[archive.rows()] > 0).any():
        raise NotEstimableError("the KPI shows no noise")
    start = search(archive)
    terms, kept, found = start.terms, start.trusted, None
    for _ in range(_MOST_ROUNDS):
        found = _judge(archive, terms, kept, found)
        before, terms, kept = kept, found.terms, archive.rows() & ~found.discordant
        if np.array_equal(before, kept):
            break
    assert found is not None
    return found


def _slopes(archive: Archive, terms: list[str]) -> tuple[list[str], Floats, Floats]:
    """The leading terms that can be fitted together, with their coefficients and covariance."""
    for count in range(len(terms), 0, -1):
        try:
            fit = fit_corrected(archive.trials(terms[:count], archive.correlations[0]))
        except (NotEstimableError, np.linalg.LinAlgError):
            continue
        return terms[:count], fit.coef, fit.cov
    return [], np.zeros(0), np.zeros((0, 0))


def _judge(archive: Archive, terms: list[str], kept: Mask, last: Discord | None) -> Discord:
    agreeing = replace(archive.only(kept), robust=True, growth=last.growth if last else None)
    terms, coef, cov = _slopes(agreeing, terms)
    rows, names, contrast = archive.rows(), [archive.kpi, *terms], np.concatenate([[1], -coef])
    effects = np.column_stack([archive.effect(name)[rows] for name in names])
    unknown = np.isnan(effects)
    fitted = kept[rows] & ~unknown.any(axis=1)
    effects = np.where(unknown, np.median(effects[fitted], axis=0), effects)
    noise = archive.noise_of(names, archive.correlations[0])[rows]
    sampling = without_zeros(noise @ contrast @ contrast)

    centred, fit_variance, variance = _around_covariates(archive, effects, contrast, sampling, fitted)
    residuals = centred @ contrast
    predicted = without_residual(centred, noise, contrast, variance)[:, 1:] @ coef
    # A fitted trial's residual is smaller than its error, and that of a trial left out is larger.
    inflation = np.where(fitted, 1 - fit_variance / variance, 1 + fit_variance / variance)
    # Growth is learnt and trusted only as far as ordinary trials reach, or it would excuse any jump.
    reach = 2 * np.quantile(np.abs(predicted[fitted]), 0.95)
    usual = fitted & (inflation > 0.1) & (np.abs(predicted) <= reach)
    if usual.sum() < 4:
        raise NotEstimableError("the covariates leave too few trials to compare")
    spread = fit_spread(residuals[usual] ** 2 / inflation[usual], sampling[usual], predicted[usual])

    scatter = spread.variance(sampling, np.minimum(np.abs(predicted), reach)) * np.maximum(inflation, 0.1)
    scatter += (_SLOPE_ERRORS / TUKEY) ** 2 * np.einsum("ki,ij,kj->k", centred[:, 1:], cov, centred[:, 1:])
    # A trial that lacks a term is given the benefit of the largest effect that any other had on it.
    scatter += (unknown[:, 1:] @ (np.abs(coef) * np.abs(centred[fitted, 1:]).max(axis=0)) / _SLOPE_ERRORS) ** 2
    t = residuals / np.sqrt(np.maximum(scatter, 1e-300))

    variance = np.maximum(spread.variance(sampling, np.minimum(np.abs(predicted), reach)), 1e-300)
    squares = np.minimum(residuals**2 / variance, TUKEY**2)
    log_likelihood = -np.sum(np.log(variance) + (_LIKELIHOOD_DF + 1) * np.log1p(squares / _LIKELIHOOD_DF)) / 2

    def by_trial(values: Floats) -> Floats:
        full = np.zeros(len(rows))
        full[rows] = values
        return full

    # An outage can lie near the prediction by chance. So far beyond every ordinary trial, it must not set the slope.
    beyond = np.maximum(np.abs(predicted) - 2 * reach, 0)
    expected, growth = effects[:, 0] - residuals, spread.growth * predicted**2 + (_FAR_OUT * beyond) ** 2
    return Discord(terms, by_trial(expected), by_trial(t), spread, by_trial(growth), float(log_likelihood))


def _around_covariates(
    archive: Archive, effects: Floats, contrast: Floats, sampling: Floats, fitted: Mask
) -> tuple[Floats, Floats, Floats]:
    """The effects less the covariate fit of the `fitted` trials; that fit's variance; and each residual's own."""
    design, level = archive.design(archive.rows())[0], archive.level(archive.rows())
    design = design[:, independent_columns(design[fitted], None if level is None else level[fitted])]
    spent = design.shape[1] + (0 if level is None else len(np.unique(level[fitted])) - 1)
    variance = sampling + np.var(effects[fitted] @ contrast) + 1e-300
    df = max(fitted.sum() - spent - len(contrast) + 1, 1)
    for turn in range(2):
        fit = CovariateFit(effects, design, level, fitted / variance)
        centred = effects - fit.predicted
        if not turn:
            variance = sampling + paule_mandel(centred[fitted] @ contrast, sampling[fitted], df)
    return centred, fit.predicted_variance, variance
