"""Discordant trials: those whose effect on the KPI is far from what the other trials predict for them."""

from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from cmma.common.errors import NotEstimableError
from cmma.stats.archive import Archive
from cmma.stats.covariates import CovariateFit, independent_columns
from cmma.stats.estimators.corrected import fit_corrected
from cmma.stats.estimators.leverage import without_residual
from cmma.stats.screen.search import TUKEY, search
from cmma.stats.screen.spread import Spread, fit_spread
from cmma.stats.trials import Floats, Mask, paule_mandel, residual_noise

# Every trial's scatter is a test of its own, so it takes TUKEY standard deviations to fail. The slopes' error is
# one test that all extreme trials share, so it takes only this many.
_SLOPE_ERRORS = 2.5
_FAR_OUT = 0.5
_MOST_ROUNDS = 6
# Even a small archive may hold this many faults.
_FAULTS = 3
_LIKELIHOOD_DF = 4
# A prediction whose log-likelihood is this far behind another's is beaten.
_BEATEN = 5.0


@dataclass(frozen=True)
class Discord:
    """One prediction of the KPI from the candidates. The arrays are (K,).

    Attributes:
        terms: What it predicts from.
        expected: Each trial's predicted effect on the KPI.
        t: How far its measured effect is from that, in standard deviations; 0 for a trial without the KPI.
        far_out: Extra variance for a trial far beyond all ordinary ones.
        log_likelihoods: Of its residual, under a t distribution. A discordant trial costs a fixed amount.
        rivals: For the trials whose `expected` and `t` come from a candidate outside `terms`, that candidate.
    """

    terms: list[str]
    expected: Floats
    t: Floats
    spread: Spread
    far_out: Floats
    log_likelihoods: Floats
    rivals: dict[int, str] = field(default_factory=dict)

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
    for name, jumps in start.jumps.items():
        if name not in found.terms and (jumps & ~found.discordant).any():
            with suppress(NotEstimableError, np.linalg.LinAlgError):
                found = _judge_jumps(archive, found, name, jumps)
    return found


def _judge_jumps(archive: Archive, found: Discord, rival: str, jumps: Mask) -> Discord:
    """Hold the jumps in a candidate outside `terms` against its own link, if the other trials leave that link open.

    In a small archive a bystander may predict best by chance. A logging change in the cause would then pass unseen,
    and be all that decides between the two.
    """
    others = archive.rows() & ~found.discordant & ~jumps
    own = _judge(archive, [rival], others, None)
    if not own.terms or (found.log_likelihoods - own.log_likelihoods)[others].sum() > _BEATEN:
        return found
    broken = jumps & own.discordant & ~found.discordant
    return replace(
        found,
        expected=np.where(broken, own.expected, found.expected),
        t=np.where(broken, own.t, found.t),
        rivals=found.rivals | dict.fromkeys(np.flatnonzero(broken).tolist(), rival),
    )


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
    weighting = {"growth": last.spread.growth, "far_out": last.far_out} if last else {}
    terms, coef, cov = _slopes(archive.only(kept, robust=True, **weighting), terms)
    rows, names, contrast = archive.rows(), [archive.kpi, *terms], np.concatenate([[1], -coef])
    effects = np.column_stack([archive.effect(name)[rows] for name in names])
    unknown = np.isnan(effects)
    fitted = kept[rows] & ~unknown.any(axis=1)
    effects = np.where(unknown, np.median(effects[fitted], axis=0), effects)
    noise = archive.noise_of(names, archive.correlations[0])[rows]
    sampling = residual_noise(noise, contrast)

    centred, fit_variance, variance = _around_covariates(archive, effects, contrast, sampling, fitted)
    residuals = centred @ contrast
    predicted = without_residual(centred, noise, contrast, variance)[:, 1:] @ coef
    # A fitted trial's residual is smaller than its error, and that of a trial left out is larger.
    inflation = np.where(fitted, 1 - fit_variance / variance, 1 + fit_variance / variance)
    # Growth is learnt and trusted only as far as ordinary trials reach, or it would excuse any jump.
    reach = 2 * np.quantile(np.abs(predicted[fitted]), min(0.95, max(1 - _FAULTS / fitted.sum(), 0.5)))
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
    log_likelihoods = -(np.log(variance) + (_LIKELIHOOD_DF + 1) * np.log1p(squares / _LIKELIHOOD_DF)) / 2

    def by_trial(values: Floats) -> Floats:
        full = np.zeros(len(rows))
        full[rows] = values
        return full

    # An outage can lie near the prediction by chance. So far beyond every ordinary trial, it must not set the slope.
    far_out = (_FAR_OUT * np.maximum(np.abs(predicted) - 2 * reach, 0)) ** 2
    expected = effects[:, 0] - residuals
    return Discord(terms, by_trial(expected), by_trial(t), spread, by_trial(far_out), by_trial(log_likelihoods))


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
