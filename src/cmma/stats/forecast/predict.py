"""A blend applied to new tests: the forecast, the shipping rule, and the signs that neither can be trusted."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from cmma.stats.forecast.blend import Blend, standardised
from cmma.stats.trials import Floats, Mask

# A test is unlike the past ones if it lies this many times as far out as any did, and further than noise explains.
_FAR, _BY_CHANCE = 1.5, 0.001
# In standard deviations, how far the measured KPI may lie from what the candidates predict.
_CONTRADICTION = 3.0


@dataclass(frozen=True)
class Prediction:
    """Each is (K,). `margin` is the blend's z-score, above 0 where the KPI rises."""

    estimate: Floats
    se: Floats
    margin: Floats
    is_unusual: Mask
    is_contradicted: Mask


def shipping_weights(blend: Blend, noise: Floats, seen: Mask, z: float) -> Floats:
    """(K, m), in proportion to (Λ + (1 + z²) V)⁻¹ Γ, which gains the most when shipping needs a z-score above z."""
    units = blend.units
    noise = standardised(np.where(seen & _used(blend), 0, np.nan), noise, units, blend.mean)[1]
    covariance = blend.covariance / np.outer(units, units)
    weights = np.linalg.solve(covariance + (1 + z**2) * noise, covariance[:, 0])
    return np.where(seen & _used(blend), weights * units[0] / units, 0)


def predict(blend: Blend, effects: Floats, noise: Floats, z: float) -> Prediction:
    """`effects` is (K, m), with NaN for a metric that a test lacks, and `noise` is (K, m, m)."""
    units, seen = blend.units, np.isfinite(effects)
    covariance, doubt = (
        blend.covariance / np.outer(units, units),
        blend.doubt * np.outer(*[np.append(1, units[1:]) / units[0]] * 2),
    )
    given, given_noise = standardised(effects, noise, units, blend.mean)
    centred = given - blend.mean / units

    precision = np.linalg.inv(covariance[1:, 1:] + given_noise[:, 1:, 1:])
    scores = np.einsum("kij,kj->ki", precision, centred[:, 1:])
    guesses = np.column_stack([np.ones(len(effects)), scores @ covariance[1:, 1:]])
    unsure = np.einsum("ki,ij,kj->k", guesses, doubt, guesses)
    distance = np.sqrt(np.sum(scores * centred[:, 1:], axis=1))
    limit = np.maximum(_FAR * blend.reach, np.sqrt(special.chdtri(np.maximum(seen[:, 1:].sum(axis=1), 1), _BY_CHANCE)))
    through = covariance[0, 1:] + given_noise[:, 0, 1:]
    rest = covariance[0, 0] + given_noise[:, 0, 0] + unsure - np.einsum("ki,kij,kj->k", through, precision, through)
    surprise = np.abs(centred[:, 0] - np.sum(through * scores, axis=1)) / np.sqrt(np.maximum(rest, 1e-300))

    # What is not known of the slopes acts like more direct variance, the more so the further the candidates moved.
    prior = covariance + unsure[:, None, None] * np.diag(np.eye(len(units))[0])
    used_noise = standardised(np.where(_used(blend), effects, np.nan), noise, units, blend.mean)[1]
    weights = np.linalg.solve(prior + used_noise, prior[:, :, :1])[..., 0]
    variance = np.maximum(prior[:, 0, 0] - np.sum(weights * prior[:, 0], axis=1), 0)

    rule = shipping_weights(blend, noise, seen, z)
    spread = np.sqrt(np.maximum(np.einsum("ki,kij,kj->k", rule, np.nan_to_num(noise), rule), 1e-300))
    return Prediction(
        blend.mean[0] + units[0] * np.sum(weights * centred, axis=1),
        units[0] * np.sqrt(variance),
        np.sum(rule * np.nan_to_num(effects), axis=1) / spread,
        distance > limit,
        (surprise > _CONTRADICTION) & seen[:, 1:].any(axis=1) & blend.is_linked,
    )


def ships(found: Prediction, kpi_margin: Floats, sign: int, z: float) -> tuple[Mask, Mask]:
    """Whether to ship, and whether the KPI contradicts its candidates. A flagged test has only its KPI to go by.

    `kpi_margin` is the measured KPI's z-score, or NaN. `sign` is −1 if a lower KPI is better.
    """
    by_blend, by_kpi = sign * found.margin > z, sign * kpi_margin > z
    is_contradicted = found.is_contradicted | (by_blend & (sign * kpi_margin < -special.ndtri(0.975)))
    return by_blend & (by_kpi | ~(found.is_unusual | is_contradicted)), is_contradicted


def traffic_multiple(blend: Blend, noise: Floats) -> float:
    """How many times the units the KPI alone needs, for a forecast as precise as the blend's at this (m, m) noise."""
    if not blend.is_linked:
        return 1.0
    # A test of usual size, so that the doubt about the slopes counts.
    moved = blend.mean + np.append(0, np.sqrt(np.diag(blend.covariance)[1:]))
    variance = predict(blend, moved[None], noise[None], 0).se[0] ** 2
    return float(max(noise[0, 0] * (1 / max(variance, 1e-300) - 1 / blend.covariance[0, 0]), 1))


def _used(blend: Blend) -> Mask:
    return (np.arange(len(blend.mean)) == 0) | blend.is_linked
