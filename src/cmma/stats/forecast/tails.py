"""How large past tests' moves and their direct effects on the KPI were."""

from dataclasses import dataclass
from functools import cache
from itertools import product

import numpy as np
from scipy import special

from cmma.stats.forecast.blend import DIRECT_VARIANCES, SIZES, t_mixture
from cmma.stats.forecast.posterior import Moves, Posterior
from cmma.stats.model import priors
from cmma.stats.trials import Floats

# Ordinary direct effects have one of these scales in standard units, and a variance that grows with one of these powers
# of the test's size. Their shape is t's degrees of freedom, and the share of tests that have more than a tenth of one.
_SCALES, _GROWTH, _SHAPES = np.geomspace(0.01, 3, 16), (0, 0.5, 1), ((30, 1), (3, 1), (4, 0.4), (4, 0.15))
# The prior on sizes is Student's t with a variance of 1, and counts as this many tests.
USUAL_SIZES, _PRIOR_TESTS = t_mixture(SIZES, 1 - 2 / priors.EFFECT_DF, priors.EFFECT_DF) + 1e-9, 3


@dataclass(frozen=True)
class Tails:
    """The variance of a direct effect, under H hypotheses about ordinary tests.

    Attributes:
        sizes: (S,), their chances.
        wild: (S, G), its chances in a test that breaks the link, where it is Cauchy and as large as the test.
        wild_share: (S,), of such tests.
        weights: (H,), of the hypotheses.
    """

    sizes: Floats
    wild: Floats
    wild_share: Floats
    weights: Floats

    @classmethod
    def before_the_kpi(cls, moves: Moves, weight: Floats, kpi_variance: float) -> "Tails":
        """The sizes are fitted by EM. Any test may yet break the link, so that none is taken for an outlier."""
        sizes = USUAL_SIZES
        for _ in range(priors.ROUNDS**2):
            sizes = (weight @ moves.sizes(sizes) + _PRIOR_TESTS * USUAL_SIZES) / (weight.sum() + _PRIOR_TESTS)
        wild = t_mixture(DIRECT_VARIANCES, np.maximum(SIZES, 1) * kpi_variance, 1)
        return cls(sizes, wild, _wild_share(0 * sizes, weight @ moves.sizes(sizes)), special.softmax(_hypotheses()[1]))

    @property
    def by_hypothesis(self) -> Floats:
        """(H, S, G), the chances of each variance at each size."""
        return (1 - self.wild_share[:, None]) * _hypotheses()[0] + self.wild_share[:, None] * self.wild

    @property
    def chances(self) -> Floats:
        """(S, G), as in `BlendFit`."""
        return self.sizes[:, None] * np.tensordot(self.weights, self.by_hypothesis, 1)

    def evidence(self, moves: Moves, posterior: Posterior, values: Floats | float = 1.0) -> Floats:
        """(K, H), each test's likelihood under each hypothesis, with its components multiplied by `values`."""
        likelihood = moves.sizes(self.sizes)[..., None] * posterior.likelihood * values
        return np.tensordot(likelihood, self.by_hypothesis, ((1, 2), (1, 2)))

    def updated(self, moves: Moves, posterior: Posterior, weight: Floats) -> "Tails":
        """From the residuals of tests that count for `weight` (K,)."""
        evidence = self.evidence(moves, posterior)
        weights = special.softmax(weight @ np.log(evidence) + _hypotheses()[1])
        sizes = moves.sizes(self.sizes)
        wild = sizes * self.wild_share * np.vecdot(posterior.likelihood, self.wild) / (evidence @ weights)[:, None]
        return Tails(self.sizes, self.wild, _wild_share(weight @ wild, weight @ sizes), weights)


def _wild_share(wild: Floats, tests: Floats) -> Floats:
    """(S,), by the rule of succession among the tests within tenfold of each size. Past all tests it is 1."""
    counted = np.abs(np.log10(SIZES / SIZES[:, None])) < 1
    return np.minimum((counted @ wild + 1) / (counted @ tests + 1), 1)


@cache
def _hypotheses() -> tuple[Floats, Floats]:
    """(H, S, G), the chances of an ordinary direct effect's variance at each size; and (H,), the log prior."""
    grid = list(product(_SCALES, _GROWTH, _SHAPES))
    scales = np.array([scale for scale, _, _ in grid])
    chances = [
        share * t_mixture(DIRECT_VARIANCES, variance, df)
        + (1 - share) * t_mixture(DIRECT_VARIANCES, variance / 100, df)
        for scale, growth, (df, share) in grid
        for variance in [scale**2 * SIZES**growth]
    ]
    return np.array(chances), np.log(scales**0.5 / (1 + scales**2))
