"""How far each area's link departs from the common one. Areas borrow from each other as far as they have agreed."""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import special

from cmma.stats.model import priors
from cmma.stats.trials import Floats, Mask

# The spread among areas of the intercept and of the slopes, as a share of how much the KPI truly varies. Each is 0
# with the first chance.
_SPREADS, _CHANCES = (0, 0.15, 0.4, 1, 2.5), (0.8, 0.05, 0.05, 0.05, 0.05)


@dataclass(frozen=True)
class Departures:
    """Of q coefficients, the intercept first: for all tests, and then in each of A groups.

    Attributes:
        mean, covariance: ((A + 1) q,) and its square, averaged over the spreads.
        fresh: (q,), their variances in a group that has no tests.
    """

    mean: Floats
    covariance: Floats
    fresh: Floats
    log_evidence: float


def grouped(moves: Floats, groups: Mask) -> Floats:
    """(K, (A + 1) q), the design for `moves` (K, q) in all tests and in each of `groups` (K, A)."""
    return (np.insert(groups, 0, True, axis=1)[:, :, None] * moves[:, None, :]).reshape(len(moves), -1)


def fit_departures(design: Floats, residuals: Floats, precision: Floats, scales: Floats) -> Departures:
    """A normal hierarchical regression. `scales` (q,) are the departures' standard deviations at a spread of 1."""
    information, pull = (design.T * precision) @ design, design.T @ (precision * residuals)
    fits = []
    for (first, chance), (rest, other_chance) in product(zip(_SPREADS, _CHANCES, strict=True), repeat=2):
        fresh = scales * np.append(first, np.full(len(scales) - 1, rest))
        sd = np.tile(fresh, len(pull) // len(scales))
        sd[0] = priors.RIDGE**-0.25  # nothing is known of the common intercept
        inner = np.eye(len(sd)) + information * np.outer(sd, sd)
        covariance = np.linalg.inv(inner) * np.outer(sd, sd)
        mean = covariance @ pull
        evidence = (mean @ pull - np.linalg.slogdet(inner)[1]) / 2 + np.log(chance * other_chance)
        fits.append((evidence, mean, covariance + np.outer(mean, mean), fresh**2))
    evidence, *moments = map(np.array, zip(*fits, strict=True))
    mean, second, fresh = (np.tensordot(special.softmax(evidence), moment, 1) for moment in moments)
    return Departures(mean, second - np.outer(mean, mean), fresh, float(special.logsumexp(evidence)))
