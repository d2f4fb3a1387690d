"""The default estimator: weighted least squares with the sampling noise subtracted from its moments."""

from dataclasses import dataclass, replace

import numpy as np

from cmma.common.errors import NotEstimableError
from cmma.stats.covariates import ROUNDING, orthonormal, residualize
from cmma.stats.estimators.fit import Fit, jackknife_covariance
from cmma.stats.estimators.leverage import LeverageBound, denoised
from cmma.stats.trials import (
    Floats,
    Ints,
    Trials,
    column_scales,
    excess_variance_ml,
    fill_zero_variances,
    paule_mandel,
    residual_noise,
    weighted_sum,
)

_MAX_ROUNDS = 40
_MIN_DF = 3.0
_SINGULAR = 1e-12


@dataclass(frozen=True)
class Moments:
    """Weighted cross-products of the effects, around their covariate fit.

    Attributes:
        residuals: (K, 1 + p), times the root of the weights.
        basis: (K, c), orthonormal, of the weighted design.
        weights: (K,).
        total: (1 + p, 1 + p), the cross-products of the residuals.
        signal: `total` less what noise alone would put there.
        mass: The sum of weights that turns `total` and `signal` into covariances.
    """

    residuals: Floats
    basis: Floats
    weights: Floats
    total: Floats
    signal: Floats
    mass: float


def weighted_moments(trials: Trials, weights: Floats) -> Moments:
    root = np.sqrt(weights)[:, None]
    residuals, basis = residualize(root * trials.effects, root * trials.design, trials.level)
    # The covariate fit absorbs a trial's leverage h of its noise, and more where a control is shared.
    residual_share = 1 - np.vecdot(basis, basis)
    mass = float(weights @ residual_share)
    if trials.share_controls:
        loading = np.sqrt(trials.control_share)[:, None] * basis
        residual_share -= np.vecdot(loading, trials.experiments.sum(loading)[trials.experiment] - loading)
    total = residuals.T @ residuals
    return Moments(residuals, basis, weights, total, total - weighted_sum(residual_share * weights, trials.noise), mass)


def fit_corrected(trials: Trials) -> Fit:
    """The slopes with sampling noise subtracted, and their jackknife covariance by family."""
    trials.require_enough()
    scales = column_scales(trials.effects)
    unit = replace(trials, effects=trials.effects / scales, noise=trials.noise / np.outer(scales, scales))
    coef, moments, direct_variance = _irls(unit)
    revealed = np.zeros(len(moments.weights))
    if trials.bounded and trials.regressors == 1:
        coef, revealed = _liml_adjustment(unit, moments, coef)
    shifts, leverage = _jackknife(unit, moments, coef, revealed)
    to_units = scales[0] / scales[1:]
    return Fit(
        coef=coef * to_units,
        cov=jackknife_covariance(shifts * to_units, len(trials.families.numbers)),
        df=_degrees_of_freedom(leverage, trials),
        _shifts=shifts * to_units,
        _weights=moments.weights / scales[0] ** 2,
        _direct_variance=direct_variance * float(scales[0]) ** 2,
    )


def _irls(trials: Trials) -> tuple[Floats, Moments, float]:
    """Alternate between the coefficients and the weights 1 / (b′Σb + σ²), from weighted least squares."""
    start = fill_zero_variances(trials.noise[:, 0, 0])
    weights = 1 / start if start.any() else np.ones(len(start))
    moments = weighted_moments(trials, weights)
    raw = weights @ trials.effects[:, 1:] ** 2
    if np.any(np.diag(moments.total)[1:] <= ROUNDING**2 * raw) or not _is_positive_definite(moments.total, moments):
        raise NotEstimableError("its effects do not vary, or the other terms determine them")
    coef = _solve(moments.total)
    df = len(weights) - trials.covariate_count - trials.regressors
    bound = LeverageBound(trials)
    for _ in range(_MAX_ROUNDS):
        contrast = np.concatenate([[1], -coef])
        variance = _residual_variance(trials, moments, contrast)
        direct_variance = paule_mandel(moments.residuals @ contrast / np.sqrt(weights), variance, df)
        before, weights = weights, 1 / (variance + direct_variance)
        if trials.bounded:
            weights = bound.tighten(weights, moments.residuals / np.sqrt(before)[:, None], contrast)
        moments = weighted_moments(trials, weights)
        if not _is_positive_definite(moments.signal, moments):
            raise NotEstimableError(
                "sampling noise explains all the variation in its effects (the corrected matrix is not positive "
                "definite)"
            )
        coef = _solve(moments.signal)
        if np.abs(weights / before - 1).max() < 1e-5:
            break
    return coef, moments, direct_variance


def _residual_variance(trials: Trials, moments: Moments, contrast: Floats) -> Floats:
    """(K,), each residual's variance but for the direct part that all trials share.

    Growth follows this fit's own prediction. Another candidate's may hold the direct effect itself, as a consequence
    of the KPI does, and weights that follow the residual would flatten the slope.
    """
    variance = residual_noise(trials.noise, contrast)
    if trials.growth:
        centred = moments.residuals / np.sqrt(moments.weights)[:, None]
        predicted = denoised(centred, trials.noise, contrast, 1 / moments.weights)[:, 1:] @ contrast[1:]
        variance = variance + trials.growth * predicted**2
    return variance


def _liml_adjustment(trials: Trials, moments: Moments, coef: Floats) -> tuple[Floats, Floats]:
    """Subtract the noise that each residual reveals, in place of its expectation, as LIML and RAPS do.

    That is far more precise for a noisy candidate, but it leans on the model of the residuals' variance. So it is
    done only for a slope beyond that of the noise, where it can't make a link out of nothing.

    Returns:
        The slope (1,), and what each trial adds to its numerator (K,).
    """
    weights = moments.weights
    moment_coef, revealed = coef, np.zeros(len(weights))
    residual_share, noise = 1 - (moments.basis**2).sum(axis=1), weights[:, None] * trials.noise[:, 1]
    for _ in range(_MAX_ROUNDS):
        contrast = np.concatenate([[1], -coef])
        shared = noise @ contrast
        if coef[0] * noise[:, 0].sum() < 0 or coef[0] * shared.sum() >= 0:
            break
        variance = _residual_variance(trials, moments, contrast)
        squares = (moments.residuals @ contrast) ** 2 / weights
        revealed = shared * (
            residual_share - squares / (variance + excess_variance_ml(squares, variance, residual_share))
        )
        before, coef = coef, (coef + moment_coef + revealed.sum() / moments.signal[1, 1]) / 2
        if np.abs(coef / before - 1).max() < 1e-7:
            break
    return moment_coef + revealed.sum() / moments.signal[1, 1], revealed


def _is_positive_definite(matrix: Floats, moments: Moments) -> bool:
    """Whether the regressors' block of `matrix` is, on the scale of the total moments."""
    if len(moments.total) == 2:  # most fits have one regressor, and then LAPACK's overhead would be all of the time
        return bool((matrix[..., 1, 1] > _SINGULAR * moments.total[1, 1]).all())
    lengths = np.sqrt(moments.total.diagonal()[1:])
    margin = matrix[..., 1:, 1:] / (lengths[:, None] * lengths) - _SINGULAR * np.eye(len(lengths))
    try:  # it has a factor if no eigenvalue is too small, and that is far quicker to find than they are
        return bool(np.isfinite(np.linalg.cholesky(margin)[..., -1, -1]).all())
    except np.linalg.LinAlgError:
        return False


def _solve(matrix: Floats) -> Floats:
    """The slopes from cross-products (…, 1 + p, 1 + p) that have the outcome first."""
    if matrix.shape[-1] == 2:
        return matrix[..., 1:, 0] / matrix[..., 1:, 1]
    return np.linalg.solve(matrix[..., 1:, 1:], matrix[..., 1:, :1])[..., 0].astype(float)


def _jackknife(trials: Trials, moments: Moments, coef: Floats, revealed: Floats) -> tuple[Floats, Floats]:
    """By family number: the shift in the coefficients when it is left out, and its leverage on them."""
    shifts = np.zeros((trials.families.number.max() + 1, trials.regressors))
    for rows in trials.families.blocks:
        without = moments.signal - _family_moments(trials, moments, rows)
        without[:, 1, 0] += revealed.sum() - revealed[rows].sum(axis=1)
        if not _is_positive_definite(without, moments):
            raise NotEstimableError("the variation in its effects rests on a single experiment")
        shifts[trials.families.number[rows[:, 0]]] = _solve(without) - coef
    spread = orthonormal(moments.residuals[:, 1:])
    return shifts, trials.families.sum((spread**2).sum(axis=1))


def _family_moments(trials: Trials, moments: Moments, rows: Ints) -> Floats:
    """What each family in `rows` (families, trials) adds to the signal, its pull on the covariates too."""
    basis, identity = moments.basis[rows], np.eye(rows.shape[1])
    pull = basis @ basis.mT
    if trials.level is not None:
        apart = trials.level[rows][:, :, None] != trials.level[rows][:, None, :]
        pull -= apart * (basis[..., :1] @ basis[..., :1].mT)
    rest = identity - pull
    values, vectors = np.linalg.eigh(rest) if len(identity) > 1 else (rest[:, 0], np.ones_like(rest))
    # An eigenvalue of 0 is a covariate level that only this experiment has: the level leaves with it.
    free = values > 1e-9
    rotated = vectors.mT @ moments.residuals[rows] * (free / np.sqrt(np.where(free, values, 1)))[..., None]
    loading = np.sqrt(trials.control_share[rows])
    same_control = trials.experiment[rows][:, :, None] == trials.experiment[rows][:, None, :]
    correlation = np.maximum(loading[:, :, None] * loading[:, None, :] * same_control, identity)
    residual_share = (((vectors * free[:, None, :]) @ vectors.mT) * correlation).sum(axis=2)
    return rotated.mT @ rotated - np.einsum("ea,eaij->eij", residual_share * moments.weights[rows], trials.noise[rows])


def _degrees_of_freedom(leverage: Floats, trials: Trials) -> float:
    """Satterthwaite's count: when a few experiments carry the fit, its variance is known from those few."""
    effective = leverage.sum() ** 2 / (leverage**2).sum()
    return float(min(max(effective, _MIN_DF), trials.spare_families))
