"""A blend applied to new tests: the forecast, the evidence for it, and the signs that a test is unlike past ones."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from cmma.common.limits import Z_95
from cmma.stats.forecast.ageing import Ageing
from cmma.stats.forecast.blend import BlendFit, standardised
from cmma.stats.trials import Floats, Mask

# A test is unlike the past ones if it lies this many times as far out as any did, and further than noise explains.
_FAR, _BY_CHANCE = 1.5, 0.001
# In standard deviations, how far the measured KPI may lie from what the candidates predict.
_CONTRADICTION = 3.0


@dataclass(frozen=True)
class Prediction:
    """For K tests and m metrics.

    Attributes:
        estimate, se: (K,), the posterior mean and standard deviation of the final true effect on the KPI.
        evidence: (2, K), the z-scores of the blend against a past test that did nothing to the KPI, and against a test
            that does nothing at all. They differ where tests move a candidate even without moving the KPI.
        weights: (K, m), of the measured effects in that blend.
        guesses: (K, m), the posterior means of all final true effects.
    """

    estimate: Floats
    se: Floats
    evidence: Floats
    is_unusual: Mask
    is_contradicted: Mask
    weights: Floats
    guesses: Floats
    is_young: bool


def predict(
    blend: BlendFit, effects: Floats, noise: Floats, z: float, sign: int = 1, ageing: Ageing | None = None
) -> Prediction:
    """`effects` is (K, m), with NaN for a metric that a test lacks, and `noise` is (K, m, m).

    The evidence has the weights that gain the most when a call needs a z-score above `z`. `sign` is −1 if a lower KPI
    is better. A test that is unusual or contradicted goes by its KPI alone, and has no evidence without one.
    """
    units, kpi = blend.units, np.eye(len(blend.mean))[0]
    aged = (ageing or Ageing.mature(len(units))).in_units(units)
    mean, covariance = blend.mean / units, blend.covariance / np.outer(units, units)
    cross, expected = aged.slopes @ covariance, aged.offset + aged.slopes @ mean
    given, given_noise = standardised(effects, noise, units, expected * units)
    centred, seen, signal = given - expected, np.isfinite(effects), cross @ aged.slopes.T
    total = signal + aged.novelty + given_noise

    # What is not known of the slopes acts like more direct variance, the more so the further the candidates moved.
    precision = np.linalg.inv(total[:, 1:, 1:])
    scores = np.matvec(precision, centred[:, 1:])
    moved = np.column_stack([np.ones(len(effects)), scores @ cross[1:, 1:] * units[1:]])
    model_variance = np.vecdot(moved @ blend.doubt, moved) / units[0] ** 2
    prior = covariance + model_variance[:, None, None] * np.outer(kpi, kpi)

    used = seen & (blend.is_linked | (kpi > 0))
    used_noise = standardised(np.where(used, effects, np.nan), noise, units, blend.mean)[1] + aged.novelty
    gain = np.linalg.solve(aged.slopes @ prior @ aged.slopes.T + used_noise, aged.slopes @ prior).mT * used[:, None]
    guesses = mean + np.matvec(gain, centred)
    variance = np.maximum(prior[:, 0, 0] - np.vecdot(gain[:, 0] @ aged.slopes, prior[:, 0]), 1e-300)

    weights = np.linalg.solve(signal + (1 + z**2) * used_noise, cross[:, 0]) * used
    departures = np.stack([centred + cross[:, 0] * mean[0] / covariance[0, 0], given - aged.offset])
    evidence = np.vecdot(weights, departures) / np.sqrt(np.vecdot(np.matvec(used_noise, weights), weights) + 1e-300)

    slope = max(aged.slopes[0, 0], 1)  # a KPI that goes alone may fade as others did, but is never scaled up
    alone = (given[:, 0] - aged.offset[0]) / slope
    alone_se = np.sqrt(given_noise[:, 0, 0] + aged.novelty[0, 0]) / slope
    has_candidates, through = used[:, 1:].any(axis=1), total[:, 0, 1:] * blend.is_linked
    rest = total[:, 0, 0] + model_variance * slope**2 - np.vecdot(np.matvec(precision, through), through)
    is_surprise = (centred[:, 0] - np.vecdot(through, scores)) ** 2 > _CONTRADICTION**2 * rest
    is_worse = (sign * evidence[0] > z) & (sign * alone < -Z_95 * alone_se)
    limit = np.maximum((_FAR * blend.reach) ** 2, special.chdtri(np.maximum(seen[:, 1:].sum(axis=1), 1), _BY_CHANCE))
    is_unusual = (np.vecdot(scores, centred[:, 1:]) > limit) | (is_surprise & ~has_candidates)
    is_contradicted = (is_surprise | is_worse) & has_candidates
    is_flagged = is_unusual | is_contradicted
    by_kpi = is_flagged & seen[:, 0]
    return Prediction(
        units[0] * np.where(by_kpi, alone, guesses[:, 0]),
        units[0] * np.where(by_kpi, alone_se, np.sqrt(variance)),
        np.where(is_flagged, by_kpi * alone / alone_se, evidence),
        is_unusual,
        is_contradicted,
        np.where(by_kpi[:, None], kpi, weights * units[0] / units),
        np.where(by_kpi[:, None] * kpi, alone[:, None], guesses) * units,
        aged.is_young,
    )


def traffic_multiple(blend: BlendFit, noise: Floats) -> float:
    """How many times the units the KPI alone needs, for a forecast as precise as the blend's at this (m, m) noise."""
    if not blend.is_linked:
        return 1.0
    variance = predict(blend, usual_test(blend), noise[None], 0).se[0] ** 2
    return float(max(noise[0, 0] * (1 / max(variance, 1e-300) - 1 / blend.covariance[0, 0]), 1))


def usual_test(blend: BlendFit) -> Floats:
    """(1, m), the effects of a test that moves the KPI by one standard deviation, and the candidates along with it."""
    return (blend.mean + blend.covariance[0] / np.sqrt(blend.covariance[0, 0]))[None]
