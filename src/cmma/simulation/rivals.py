"""Three published estimators of one slope, for the study to race against. They share no code with ours.

Each takes effects (K, 2), on the KPI and on the cause, and their sampling covariances (K, 2, 2).
"""

import numpy as np
from scipy import optimize

from cmma.stats.trials import Floats

_K = 4.685


def total_covariance(effects: Floats, noise: Floats) -> float:
    """Bibaut, Chou, Ejdemyr and Kallus (2024): the covariance of the effects less their mean noise."""
    true = np.cov(effects.T) - noise.mean(axis=0)
    return float(true[0, 1] / true[1, 1])


def weighted_median(effects: Floats, noise: Floats) -> float:
    """Bowden, Davey Smith, Haycock and Burgess (2016): the median of the trials' ratios, by inverse variance."""
    ratios, weights = effects[:, 0] / effects[:, 1], effects[:, 1] ** 2 / noise[:, 0, 0]
    order = np.argsort(ratios)
    below = (np.cumsum(weights[order]) - weights[order] / 2) / weights.sum()
    return float(np.interp(0.5, below, ratios[order]))


def raps(effects: Floats, noise: Floats) -> float:
    """Zhao, Wang, Hemani, Bowden and Small (2020), with Tukey's loss, overdispersion and correlated noise.

    The loss has local minima, so every trial's own ratio is tried as the slope before the best is refined.
    """
    y, x = effects.T
    delta = 1 - 6 / _K**2 + 15 / _K**4

    def variance(slope: Floats | float, direct: float) -> Floats:
        return noise[:, 0, 0] - 2 * slope * noise[:, 0, 1] + slope**2 * noise[:, 1, 1] + direct

    def room(slope: Floats | float, direct: float) -> Floats:
        return np.maximum(1 - (y - slope * x) ** 2 / variance(slope, direct) / _K**2, 0)

    def excess(direct: float) -> float:
        left = room(slope, direct)
        return float(np.sum(((1 - left) * _K**2 * left**2 - delta) / variance(slope, direct)))

    starts, direct = np.sort(y / x), 0.0
    for _ in range(4):
        best = int(np.argmax((room(starts[:, None], direct) ** 3).sum(axis=1)))
        bounds = starts[max(best - 2, 0)], starts[min(best + 2, len(starts) - 1)]
        slope = optimize.minimize_scalar(
            lambda b, d=direct: -np.sum(room(b, d) ** 3), bounds=bounds, method="bounded"
        ).x
        grid = 10 * np.median((y - slope * x) ** 2) * 0.5 ** np.arange(12)
        low = next((value for value in grid[1:] if excess(value) > 0), None)
        direct = optimize.brentq(excess, low, grid[0], xtol=1e-4 * low) if low and excess(grid[0]) < 0 else 0.0
    return float(slope)
