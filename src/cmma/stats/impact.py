"""Adding up past trials' true effects on the KPI, whose errors are partly shared. docs/impact.md has the method."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from cmma.stats.model import priors
from cmma.stats.trials import Floats, Ints, Mask

_FACTORS = 6


@dataclass(frozen=True)
class Shrunk:
    """The posterior of n trials' true effects on the KPI.

    Attributes:
        mean, variance: (n,).
        loadings: (n, r), of the errors that trials have in common, as the model is not known. `variance` includes them.
        routes: (n, p), the part of `mean` that runs through each of p candidates.
    """

    mean: Floats
    variance: Floats
    loadings: Floats
    routes: Floats

    def take(self, chosen: Mask | Ints) -> "Shrunk":
        """These trials alone, with their shared errors as a few principal components."""
        vectors, sizes, _ = np.linalg.svd(self.loadings[chosen], full_matrices=False)
        main = (vectors * sizes)[:, :_FACTORS]
        main *= np.where(main.sum(axis=0) < 0, -1, 1)
        return Shrunk(self.mean[chosen], self.variance[chosen], main, self.routes[chosen])


def compound(effects: Floats, variance: Floats, loadings: Floats | None = None) -> tuple[float, float]:
    """The log of the product of 1 + relative `effects` (n,), and its standard error. The rest is as in `Shrunk`."""
    factors = np.maximum(1 + effects, priors.RIDGE)
    scaled = np.zeros((len(effects), 0)) if loadings is None else loadings / factors[:, None]
    return float(np.log(factors).sum()), variance_of_sum(variance / factors**2, scaled) ** 0.5


def variance_of_sum(variance: Floats, loadings: Floats) -> float:
    """Of n errors that are as in `Shrunk`."""
    return float(np.maximum(variance - np.sum(loadings**2, axis=1), 0).sum() + np.sum(loadings.sum(axis=0) ** 2))


def additive_weights(effects: Floats) -> Floats:
    """(n,), by which relative `effects` add up to their compound total. Each gets its share of its logarithm."""
    logs = np.log(np.maximum(1 + effects, priors.RIDGE))
    return special.exprel(logs.sum()) * np.divide(logs, effects, out=np.ones(len(logs)), where=logs != 0)
