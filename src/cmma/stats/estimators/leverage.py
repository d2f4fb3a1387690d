"""Bounded leverage: no family of trials may carry a fit, however far it moved the regressors."""

import numpy as np

from cmma.stats.covariates import orthonormal
from cmma.stats.estimators.relevance import MIN_STRENGTH
from cmma.stats.trials import Floats, Trials, noise_covariance, weighted_sum

_MOST_STEPS = 12
_LARGEST_STEP = 0.1
_CLOSE_ENOUGH = 1.05


def denoised(effects: Floats, noise: Floats, contrast: Floats, variance: Floats) -> Floats:
    """The effects (K, 1 + p) less the noise that their residual reveals.

    What is left is independent of the residual, so weights that depend on it add no bias.
    """
    return effects - noise_covariance(noise, contrast) * (effects @ contrast / variance)[:, None]


class LeverageBound:
    """Shrinks weights, a step in each round of a fit, until no family of G holds over 2 / √G of the leverage.

    That is 16% among 150, and it loosens slowly enough that a large archive loses no precision.
    """

    def __init__(self, trials: Trials) -> None:
        self._trials, self._shrink, self._steps = trials, np.ones(len(trials.effects)), 0
        families, regressors = len(trials.families.numbers), trials.regressors
        self._limit = max(min(2 * regressors / np.sqrt(families), 0.5), 3 * regressors / families)

    def tighten(self, weights: Floats, centred: Floats, contrast: Floats) -> Floats:
        """`weights` (K,) are inverse variances, and `centred` (K, 1 + p) the effects around their covariate fit."""
        if self._steps < _MOST_STEPS and self._limit < 1:
            self._steps += 1
            families = self._trials.families
            moved = denoised(centred, self._trials.noise, contrast, 1 / weights)[:, 1:]
            basis = orthonormal(np.sqrt(weights * self._shrink)[:, None] * moved)
            leverage = families.sum(np.vecdot(basis, basis))[families.number].clip(1e-12, 1 - 1e-9)
            step = self._limit / (1 - self._limit) * (1 - leverage) / leverage
            proposed = np.minimum(self._shrink * np.maximum(step, _LARGEST_STEP), 1)
            settled = np.abs(np.log(proposed / self._shrink)).max() < np.log(_CLOSE_ENOUGH)
            if settled or not self._keeps_relevance(weights * proposed, centred):
                self._steps = _MOST_STEPS
            else:
                self._shrink = proposed
        return weights * self._shrink

    def _keeps_relevance(self, weights: Floats, centred: Floats) -> bool:
        """Where a few trials hold all the information, shrinking them further would leave only noise."""
        noise = weighted_sum(weights, self._trials.noise)[1:, 1:]
        total = (weights[:, None] * centred[:, 1:]).T @ centred[:, 1:]
        margin = total - (1 + MIN_STRENGTH / np.sqrt(len(weights))) * noise
        lengths = np.sqrt(np.diag(total))
        return bool(np.linalg.eigvalsh(margin / np.outer(lengths, lengths))[0] > 0)
