"""The variance of the KPI's residual, in four parts.

They are direct effects, the sampling variance, and direct effects that grow with the predicted effect and with the
trial's scale. Without the last, a false cause could win by predicting which trials scatter most.
"""

import numpy as np

from cmma.stats.model import priors
from cmma.stats.model.observations import MEDIAN_CHI2
from cmma.stats.trials import Floats

# The weights of a t regression overstate its curvature by this factor, and its scale understates a normal variance so.
CURVATURE = (priors.RESIDUAL_DF + 3) / (priors.RESIDUAL_DF + 1)


class VarianceComponents:
    """The four sizes for each of n sets of causes. The arrays that go in and out are (n, 2, K)."""

    def __init__(self, squares: Floats, sampling: Floats, scale: Floats, *, is_noise_given: bool) -> None:
        noise_prior = priors.GIVEN_NOISE_SHAPE if is_noise_given else priors.LEARNT_NOISE_SHAPE, 1 / CURVATURE
        self._shape, self._mode = np.array(
            [priors.DIRECT_PRIOR, noise_prior, priors.GROWTH_PRIOR, priors.GROWTH_PRIOR]
        ).T
        self._scale, self._sizes = scale, np.tile(self._mode, (len(squares), 1))
        excess = np.median(squares.min(axis=1) / MEDIAN_CHI2 - sampling[:, 1], axis=1)
        self._sizes[:, 0] = np.maximum(excess, np.median(sampling[:, 1], axis=1) / 5 + priors.RIDGE**2)

    def variance(self, sampling: Floats, predicted: Floats, scale: Floats | float) -> Floats:
        """The residual's squared scale: the four parts added up."""
        direct, factor, growth, large = self._sizes.T[..., None, None]
        return direct + factor * sampling + growth * predicted**2 + large * scale

    def update(self, standardised: Floats, counted: Floats, sampling: Floats, predicted: Floats) -> None:
        """One multiplicative step toward the posterior mode, where `standardised` squares average what is `counted`."""
        parts = np.stack([np.ones_like(sampling), sampling, predicted**2, self._scale + 0 * sampling]) / self.variance(
            sampling, predicted, self._scale
        )
        observed, expected = (np.einsum("cnrk,nrk->nc", parts, each) for each in (standardised, counted))
        self._sizes = (self._sizes * observed + 2 * self._shape) / (expected + 2 * self._shape / self._mode)

    @property
    def log_prior(self) -> Floats:
        relative = self._sizes / self._mode
        return (np.log(relative) - relative) @ self._shape
