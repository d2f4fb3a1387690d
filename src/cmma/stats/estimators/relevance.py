"""The relevance condition: do effects on a candidate vary by more than noise, given the covariates?"""

import numpy as np
from pydantic import Field
from scipy import linalg, special

from cmma.common.errors import NotEstimableError
from cmma.stats.archive import Archive
from cmma.stats.covariates import ROUNDING, residualize
from cmma.stats.parts import Array, Part
from cmma.stats.trials import Floats, Trials, weighted_sum, whiten

LEVEL = 0.01
MIN_STRENGTH = 5.0


class Relevance(Part):
    """Cochran's Q test of a candidate's effects around their covariate fit.

    Attributes:
        passed: Whether the candidate may be ranked.
        reason: Why not, or None.
        f: Q / df, about 1 under noise alone. None where there is no noise to test against.
        df: Degrees of freedom of Q.
        p_value: Of Q, which must be under 0.01.
        strength: (F − 1)·√df, which must be over 5.
        signal_share: The share of the effects' variance that is not noise.
    """

    passed: bool
    reason: str | None = None
    f: float | None = None
    df: int = 0
    p_value: float | None = None
    strength: float | None = None
    signal_share: float | None = None
    # Not stored: the reason without its figure, and each family's share of Q.
    plain_reason: str | None = Field(default=None, exclude=True, repr=False)
    q_shares: Array = Field(default=np.zeros(0), exclude=True, repr=False)


def gate(archive: Archive, name: str) -> Relevance:
    """The relevance condition: whether experiments move this candidate beyond noise."""
    trials = archive.trials([name])
    if archive.noiseless or name not in archive.null_variance:
        return check_relevance(trials)
    null_variance = archive.null_variance[name][archive.rows(name)]
    return check_relevance(trials, np.fmax(null_variance, trials.noise[:, 1, 1]))


def check_relevance(trials: Trials, null_variance: Floats | None = None) -> Relevance:
    """Test the first regressor. `null_variance` (K,) is its effects' variance if no arm differed at all."""
    linear = trials.up_to(1)
    try:
        linear.require_enough()
    except NotEstimableError as error:
        return Relevance(passed=False, reason=str(error))
    effects = linear.effects[:, 1]
    if np.linalg.norm(residualize(effects, linear.design, linear.level)[0]) <= ROUNDING * np.linalg.norm(effects):
        return Relevance(passed=False, reason="its effects do not vary among experiments with the same covariates")
    variance = linear.noise[:, 1, 1] if null_variance is None else null_variance
    return _cochran(linear, effects, variance, spent=0) if variance.any() else Relevance(passed=True)


def supported_degree(trials: Trials) -> int:
    """The highest power whose effects vary beyond the lower powers' and beyond noise."""
    for degree in range(2, trials.regressors + 1):
        if not adds_variation(trials.up_to(degree)):
            return degree - 1
    return trials.regressors


def adds_variation(trials: Trials) -> bool:
    """Test the combination of the regressors that experiments move least."""
    effects, noise = trials.effects[:, 1:], trials.noise[:, 1:, 1:]
    noisy = noise[:, 0, 0] > 0
    if not noisy.any():
        return True
    weights = np.where(noisy, 1 / np.where(noisy, noise[:, 0, 0], 1), 0)
    pooled = weighted_sum(weights, noise)
    scales = np.sqrt(np.diag(pooled))
    # A 0/1 metric equals its powers; far from zero, a metric's powers differ from it only by rounding.
    if not scales.all() or np.linalg.eigvalsh(pooled / np.outer(scales, scales))[0] < ROUNDING:
        return False
    root = np.sqrt(weights)[:, None]
    residuals, _ = residualize(root * effects / scales, root * trials.design, trials.level)
    weakest = linalg.eigh(residuals.T @ residuals, pooled / np.outer(scales, scales))[1][:, 0] / scales
    return _cochran(trials, effects @ weakest, noise @ weakest @ weakest, trials.regressors - 1).passed


def _cochran(trials: Trials, effects: Floats, variance: Floats, spent: int) -> Relevance:
    """Cochran's Q test that `effects` vary beyond their `variance`, with `spent` degrees of freedom already used."""
    informative = variance > 1e-14 * variance.max()
    if not informative.all():
        trials, effects, variance = trials.take(informative), effects[informative], variance[informative]
    df = len(effects) - trials.covariate_count - spent
    if df < 1:
        return Relevance(passed=False, reason="it varies among units in too few experiments")
    # Sources don't always show how far trials share a control, and assuming too much sharing inflates Q
    # as surely as ignoring it does. So Q is taken both ways, and the smaller counts.
    values = np.column_stack([effects, trials.design])
    ways = [whiten(values, variance, trials)] if trials.share_controls else []
    ways.append(values / np.sqrt(variance)[:, None])
    squares = min((residualize(white[:, 0], white[:, 1:], trials.level)[0] ** 2 for white in ways), key=np.sum)
    q = float(squares.sum())
    f, p_value = q / df, float(special.chdtrc(df, q))
    strength = (f - 1) * df**0.5
    reason = None
    if p_value >= LEVEL:
        reason = "experiments move it no more than noise would"
    elif strength <= MIN_STRENGTH:
        reason = "experiments move it too little to learn from"
    return Relevance(
        passed=reason is None,
        reason=reason and f"{reason} (F = {f:.2f})",
        f=f,
        df=df,
        p_value=p_value,
        strength=strength,
        signal_share=1 - 1 / f if f > 1 else 0.0,
        plain_reason=reason,
        q_shares=trials.families.sum(squares) / max(q, 1e-300),
    )
