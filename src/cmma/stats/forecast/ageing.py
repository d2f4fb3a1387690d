"""How a test's effects at some age relate to its final ones, as past tests' snapshots show.

Early true effects are offset + slopes · final + novelty. A snapshot's units are part of the final result's, so the
difference between the two has the noise V_early − V_final, and that is independent of the final result's noise.
"""

from collections.abc import Sequence

import numpy as np

from cmma.stats.forecast.blend import FEWEST_FAMILIES, BlendFit, standardised
from cmma.stats.parts import Array, Part
from cmma.stats.trials import Floats

# Prior standard deviations, in standard units: of an offset, of the share by which a metric's own effect fades or
# builds up, and of the part that the final KPI has in another metric's novelty, as clickbait's harm has.
_PRIOR_SD = np.array([10.0, 1.0, 0.5])
_STEPS = 5
# A test is young until it has this share of its final age.
YOUNG = 0.9


class Ageing(Part):
    """For m metrics, the KPI first: `offset` is (m,), and `slopes` and the covariance of `novelty` are (m, m)."""

    age: float
    offset: Array
    slopes: Array
    novelty: Array

    @classmethod
    def mature(cls, size: int, age: float = 1.0) -> "Ageing":
        """Of a test whose effects are its final ones."""
        return cls(age=age, offset=np.zeros(size), slopes=np.eye(size), novelty=np.zeros((size, size)))

    def in_units(self, units: Floats) -> "Ageing":
        """The same for metrics that are divided by `units` (m,)."""
        ratios, products = np.outer(1 / units, units), np.outer(units, units)
        scaled = {"offset": self.offset / units, "slopes": self.slopes * ratios, "novelty": self.novelty / products}
        return self.model_copy(update=scaled)


def at_age(known: Sequence[Ageing], age: float) -> Ageing:
    """Between the two nearest of the `known` ones, which rise in age and end with a mature one; or the nearest."""
    logs = np.log([ageing.age for ageing in known])
    shares = [np.interp(np.log(age), logs, own) for own in np.eye(len(known))]
    parts = zip(*((ageing.offset, ageing.slopes, ageing.novelty) for ageing in known), strict=True)
    offset, slopes, novelty = (np.tensordot(shares, part, 1) for part in parts)
    return Ageing(age=age, offset=offset, slopes=slopes, novelty=novelty)


def fit_ageing(blend: BlendFit, age: float, early: tuple[Floats, Floats], final: tuple[Floats, Floats]) -> Ageing:
    """From K past trials' effects (K, m), with NaN for gaps, and their noise (K, m, m), at that age and at the end.

    Each metric's change is regressed on the best guesses at its own final effect and the KPI's. The novelty is what
    the residuals have beyond their noise, by weighted moments. A metric with too few snapshots is taken
    as measured, with a novelty as large as its usual effects.
    """
    units, size = blend.units, len(blend.mean)
    prior, mean = blend.covariance / np.outer(units, units), blend.mean / units
    seen = np.isfinite(early[0] - final[0])
    seen &= seen.sum(axis=0) >= FEWEST_FAMILIES
    last, last_noise = standardised(*final, units, blend.mean)
    gain = np.linalg.solve(prior + last_noise, prior).mT
    guesses, unknown = mean + np.matvec(gain, last - mean), prior - gain @ prior
    change = np.where(seen, early[0] - final[0], 0) / units
    added = np.where(seen[:, :, None] & seen[:, None, :], early[1] - final[1], 0) / np.outer(units, units)
    # A metric whose snapshot is no noisier than its final result has added nothing.
    grew = np.einsum("kii->ki", added) > 0
    added *= grew[:, :, None] & grew[:, None, :]

    design = np.stack([np.ones_like(guesses), guesses, guesses[:, :1] * (np.arange(size) > 0)], axis=2)
    novelty = np.eye(size)
    for _ in range(_STEPS):
        weights = seen / (novelty.diagonal() + np.einsum("kii->ki", added) + 1e-3)
        information = np.einsum("ki,kia,kib->iab", weights, design, design) + np.diag(_PRIOR_SD**-2)
        coef = np.linalg.solve(information, np.einsum("ki,kia->ia", weights * change, design)[..., None])[..., 0]
        drift = np.diag(coef[:, 1]) + np.outer(coef[:, 2], np.eye(size)[0])
        residuals = change - np.vecdot(design, coef)
        excess = residuals[:, :, None] * residuals[:, None, :] - added - drift @ unknown @ drift.T
        moments = np.einsum("ki,kij,kj->ij", weights, excess, weights) / (weights.T @ weights + 1e-300)
        # The more metrics there are for each trial, the more of their correlation is chance.
        moments *= np.where(np.eye(size), 1, len(seen) / (len(seen) + size))
        values, vectors = np.linalg.eigh(moments)
        novelty = (vectors * np.maximum(values, 0)) @ vectors.T
    # What is not known of the coefficients acts like more novelty.
    coef_variance = np.einsum("kia,iab,kib->i", design, np.linalg.inv(information), design) / len(seen)
    novelty = novelty + np.diag(np.where(seen.any(axis=0), coef_variance, 1))
    return Ageing(age=age, offset=coef[:, 0], slopes=np.eye(size) + drift, novelty=novelty).in_units(1 / units)
