"""The candidates' true effects, by empirical Bayes. Nothing here looks at the KPI.

Trial k's measured effects have the covariance scale[k] · Λ + diag(jumps[k]) + noise[k]. The scale makes true effects
multivariate t. A jump is the extra variance of one cell that the trial's other cells don't predict. It may be a real
move or a logging change, and only the KPI can tell.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from cmma.stats.model import priors
from cmma.stats.model.correlations import nearest_correlation, principal_axes, to_correlation
from cmma.stats.model.observations import Observations
from cmma.stats.trials import Floats, Mask, weighted_sum

# From this many columns on, one Cholesky inverse at a time is quicker than NumPy's inverse of them all.
_MANY_COLUMNS = 16


@dataclass(frozen=True)
class TrueEffects:
    """For K trials and p columns.

    Attributes:
        covariance: (p, p), Λ.
        noise_correlation: (p, p), as given on average, or as learnt.
        scale: (K,).
        jumps: (K, p).
        precision: (K, p, p), the inverse covariance of the measured effects, with 0 for cells not seen.
        scores: (K, p), `precision` times the measured effects.
        weight: (K,), what each trial counts for.
    """

    covariance: Floats
    noise_correlation: Floats
    scale: Floats
    jumps: Floats
    precision: Floats
    scores: Floats
    weight: Floats

    @cached_property
    def covariance_error(self) -> Floats:
        """(p, p), E such that the error of Λ has about the covariance K · E ⊗ E."""
        information = weighted_sum(self.weight * self.scale, self.precision)
        return np.linalg.inv(information + priors.RIDGE * np.eye(len(information))).astype(float)

    @property
    def covariance_z(self) -> Floats:
        """(p, p), Λ over its standard errors."""
        error = self.covariance_error
        return self.covariance / np.sqrt(self.weight.sum() * (np.outer(*[error.diagonal()] * 2) + error**2))

    def with_measured(self, loadings: Floats, jumping: Floats) -> Floats:
        """(2, K, p, T), the covariance of measured effects with T combinations of true ones.

        The first is with real jumps, which enter by the loadings `jumping`, and the second with false ones.
        """
        smooth = self.scale[:, None, None] * (self.covariance @ loadings)
        return np.stack([smooth + self.jumps[:, :, None] * jumping, smooth])

    @property
    def means(self) -> Floats:
        """(2, K, p), the posterior means of true effects if each trial's jumps are real, and if they are false."""
        smooth = self.scale[:, None] * (self.scores @ self.covariance)
        return np.stack([smooth + self.jumps * self.scores, smooth])


def fit_true_effects(data: Observations, counted: Floats) -> TrueEffects:
    """Maximum likelihood with a weak prior, by the MM algorithm of Zhou, Hu, Zhou and Lange (2019).

    `counted` (K,) is what each trial counts for in Λ.
    """
    effects, se, seen, given = data.effects[:, 1:], data.se[:, 1:], data.seen[:, 1:], data.correlation[:, 1:, 1:]
    count, size = effects.shape
    covariance, is_learnt = _starting_covariance(effects, seen, counted), np.isnan(given).any()
    correlation = _with_given(0.6 * to_correlation(covariance) + 0.4 * np.eye(size), given) if is_learnt else given
    scale, jumps = np.ones(count), np.zeros((count, size))

    def invert(scale: Floats, jumps: Floats) -> tuple[Floats, Floats]:
        precision = _precision(scale, covariance, se, correlation, jumps, seen)
        return precision, (precision @ effects[..., None])[..., 0]

    for step in range(priors.ROUNDS**2):
        if step % priors.ROUNDS == 0:
            jumps = _find_jumps(effects, seen, covariance, *invert(np.minimum(scale, 1), 0 * jumps))
        precision, scores = invert(scale, jumps)
        # The scale of each trial is MacKay's fixed point. Λ waits for it at first, as an outage would swamp Λ.
        explained = scale**2 * np.vecdot(scores @ covariance, scores)
        rescaled = (priors.EFFECT_DF + explained) / (
            priors.EFFECT_DF + scale * (precision.reshape(count, -1) @ covariance.ravel())
        )
        if step:
            weight = counted * np.minimum(2 * scale / rescaled, 1) ** 2
            root = np.sqrt(weight * scale)[:, None] * scores
            covariance = _mm_step(covariance, root.T @ root, weighted_sum(weight * scale, precision))
            if is_learnt:
                root = np.sqrt(weight)[:, None] * se * scores
                expected = np.einsum("ki,kij,kj->ij", weight[:, None] * se, precision, se)
                correlation = _with_given(to_correlation(_mm_step(correlation[0], root.T @ root, expected)), given)
        centre = np.average(1 / rescaled, weights=counted)
        scale, covariance = rescaled * centre, covariance / centre
    return TrueEffects(covariance, correlation.mean(axis=0), scale, jumps, *invert(scale, jumps), data.weight)


def _starting_covariance(effects: Floats, seen: Mask, weight: Floats) -> Floats:
    """Of the winsorised measured effects, pair by pair. It is too large, and the first steps shrink it."""
    clipped = np.clip(effects, -2, 2)
    products = (weight * clipped.T) @ clipped / np.maximum((weight * seen.T) @ seen, 1)
    values, vectors = np.linalg.eigh(products)
    return (vectors * np.maximum(values, 0.1 * np.median(np.abs(values)) + priors.RIDGE)) @ vectors.T


def _with_given(learnt: Floats, given: Floats) -> Floats:
    """The `learnt` correlations with the `given` ones in their places, made positive definite."""
    return nearest_correlation(np.where(np.isnan(given), learnt, given))


def _precision(scale: Floats, covariance: Floats, se: Floats, correlation: Floats, jumps: Floats, seen: Mask) -> Floats:
    """(K, p, p), the inverse covariance of each trial's measured effects, with 0 for cells not seen."""
    total = np.multiply(se[:, :, None], correlation, order="C")
    total *= se[:, None, :]
    diagonal = np.einsum("kii->ki", total)
    diagonal += jumps + priors.RIDGE * (1 + se**2)
    if len(covariance) < _MANY_COLUMNS:
        both = seen[:, :, None] & seen[:, None, :]
        diagonal += ~seen
        return np.linalg.inv(total + scale[:, None, None] * covariance * both) * both
    for matrix, factor, cells in zip(total, scale, map(np.flatnonzero, seen), strict=True):
        block = (matrix + factor * covariance).take(cells, 0).take(cells, 1)
        matrix[:] = 0
        if len(cells):
            root = lapack.dtrtri(lapack.dpotrf(block.T, overwrite_a=True)[0], overwrite_c=True)[0]
            matrix.put(cells[:, None] * len(matrix) + cells, root @ root.T)
    return total


def _find_jumps(effects: Floats, seen: Mask, covariance: Floats, precision: Floats, scores: Floats) -> Floats:
    """(K, p), the extra variance of cells whose studentised leave-one-out residual is past the limit, oddest first."""
    jumps, trials = np.zeros_like(effects), np.arange(len(effects))
    for _ in range(priors.MOST_JUMPS):
        diagonal = np.maximum(np.einsum("kii->ki", precision), 1e-300)
        squares = scores**2 / diagonal * (jumps[trials] == 0)
        oddest = np.arange(len(trials)), squares.argmax(axis=1)
        rest = np.maximum(np.vecdot(scores, effects[trials]) - squares[oddest], 0)
        limit = priors.JUMP_T**2 * (priors.EFFECT_DF + rest) / (priors.EFFECT_DF - 1 + seen[trials].sum(axis=1))
        # Where the other cells are too noisy or empty to show that they did not follow, it is just a large test.
        along = covariance[oddest[1]]
        followed = np.vecdot(along, scores) ** 2 / (np.vecdot(along, (precision @ along[..., None])[..., 0]) + 1e-300)
        is_alone = (squares[oddest] > followed + priors.JUMP_LEAD) | (
            squares[oddest] > (priors.EXTREME_T / priors.JUMP_T) ** 2 * limit
        )
        odd = np.flatnonzero((squares[oddest] > limit) & is_alone)
        cells, trials, oddest = oddest[1][odd], trials[odd], (odd, oddest[1][odd])
        jumps[trials, cells] = extra = (squares[oddest] - limit[odd]) / diagonal[oddest]
        # Sherman and Morrison's update, for the next oddest cell.
        column, gain = precision[oddest], extra / (1 + extra * diagonal[oddest])
        scores = scores[odd] - column * (gain * scores[oddest])[:, None]
        precision = precision[odd]
        precision -= column[:, :, None] * (gain[:, None] * column)[:, None, :]
    return jumps


def _mm_step(current: Floats, observed: Floats, expected: Floats) -> Floats:
    """The X with X · expected · X = current · observed · current, once an inverse-Wishart prior is added to both sides.

    At the maximum, the scores' `observed` cross-products equal their `expected` ones.
    """
    trials = priors.PRIOR_TRIALS_A_COLUMN * len(current)
    root = np.linalg.cholesky(expected + trials * np.linalg.inv(current + priors.RIDGE * np.eye(len(current))))
    values, vectors = np.linalg.eigh(root.T @ (current @ observed @ current + trials * _factor_part(current)) @ root)
    half = np.linalg.solve(root.T, vectors) * np.maximum(values, 0) ** 0.25
    return half @ half.T


def _factor_part(covariance: Floats) -> Floats:
    """The same variances, with the correlations that its main factors give."""
    correlation = to_correlation(covariance)
    loadings = principal_axes(correlation, int(np.sum(np.linalg.eigvalsh(correlation) > priors.FACTOR_EIGENVALUE)))
    common = loadings @ loadings.T
    np.fill_diagonal(common, 1)
    return common * np.sqrt(np.outer(np.diag(covariance), np.diag(covariance)))
