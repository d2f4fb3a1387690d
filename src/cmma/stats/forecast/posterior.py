"""The posterior of tests' true effects on the KPI: what their candidates predict, plus a direct effect.

It is a mixture of normals, with one for each of a test's S sizes and G variances of its direct effect. Given those,
the candidates are taken in first, along axes that make their true effects independent, and then the KPI.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from cmma.common.limits import Z_95
from cmma.stats.forecast.ageing import Ageing
from cmma.stats.forecast.blend import DIRECT_VARIANCES, SIZES, BlendFit, matrix_root, standardised
from cmma.stats.trials import Floats

_HALVINGS = 32


@dataclass(frozen=True)
class Posterior:
    """For K tests. Its fields are in standard units, and its methods in the KPI's own `unit`.

    Attributes:
        prior: (K, S, G), each component's chance given the candidates alone.
        residuals, total: (K, S, 1) and (K, S, G), the measured KPI less what the candidates predict, and its variance.
        means, variances: (K, S, G), of the true effect.
        kept: (K, S, G), the share of the residual that is real.
    """

    unit: float
    prior: Floats
    residuals: Floats
    total: Floats
    means: Floats
    variances: Floats
    kept: Floats

    @cached_property
    def likelihood(self) -> Floats:
        """(K, S, G), of the measured KPI, up to a factor for each test."""
        logs = -(self.residuals**2 / self.total + np.log(self.total)) / 2
        return np.exp(np.maximum(logs - logs.max(axis=(1, 2), keepdims=True), -300))

    @cached_property
    def weights(self) -> Floats:
        """(K, S, G), each component's posterior chance."""
        joint = self.prior * self.likelihood
        return joint / joint.sum(axis=(1, 2), keepdims=True)

    def average(self, values: Floats) -> Floats:
        """(K,), the posterior mean of values for each component."""
        return np.sum(self.weights * values, axis=(1, 2))

    @cached_property
    def estimate(self) -> Floats:
        return self.unit * self.average(self.means)

    @property
    def variance(self) -> Floats:
        spread = (self.means - self.estimate[:, None, None] / self.unit) ** 2
        return self.unit**2 * self.average(self.variances + spread)

    def chance_below(self, value: Floats | float, sign: int = 1) -> Floats:
        """(K,), that the true effect is below `value`; or above it, if `sign` is −1."""
        distances = np.reshape(value, (-1, 1, 1)) / self.unit - self.means
        return self.average(special.ndtr(sign * distances / np.sqrt(self.variances)))

    def z_score(self, sign: int = 1) -> Floats:
        """(K,), the z at which a normal estimate would have the same chance of a gain."""
        return -special.ndtri(np.minimum(self.chance_below(0, sign), 1))

    @property
    def rank_of_measured(self) -> Floats:
        """(K,), the chance of a lower measured KPI, given the candidates alone."""
        return np.sum(self.prior * special.ndtr(self.residuals / np.sqrt(self.total)), axis=(1, 2))

    @property
    def interval(self) -> tuple[Floats, Floats]:
        """The ends (K,) of the 95% interval, by bisection. By Cantelli's inequality they are within seven sd."""
        ends = []
        for sign in (1, -1):
            inner, step = self.estimate, 7 * np.sqrt(self.variance)
            for _ in range(_HALVINGS):
                step = step / 2
                inner = inner - sign * step * (self.chance_below(inner - sign * step, sign) > special.ndtr(-Z_95))
            ends.append(inner)
        return ends[0], ends[1]


@dataclass(frozen=True)
class Moves:
    """What K tests' effects on p candidates say at each size, along the tests' axes.

    Attributes:
        means: (K, S, p), of the true effects.
        log_likelihood: (K, S), up to a term for each test.
        kpi: (K,), the measured KPI, less its ageing's offset and the noise that the candidates' raw effects reveal.
        distance: (K,), Mahalanobis's, of the candidates' measured effects from their mean.
    """

    means: Floats
    log_likelihood: Floats
    kpi: Floats
    distance: Floats

    def sizes(self, chances: Floats) -> Floats:
        """(K, S), the posterior of each test's size, from prior `chances` (S,)."""
        return special.softmax(self.log_likelihood + np.log(chances), axis=1)


class Tests:
    """K tests of one age, ready to be given any effects. `effects` (K, m) says by NaN which metrics each lacks.

    Attributes:
        axes: (K, p, p), which turn a position along a test's axes into the candidates' true effects around their mean.
        coef, doubt: (K, m) and (K, m, m), of the link of each test's area.
    """

    def __init__(
        self,
        blend: BlendFit,
        effects: Floats,
        noise: Floats,
        areas: Sequence[str | None] = (None,),
        ageing: Ageing | None = None,
    ) -> None:
        self.blend, self._seen, units, scale = blend, np.isfinite(effects), blend.units, blend.coef_units
        self._aged = aged = (ageing or Ageing.mature(len(units))).in_units(units)
        links = [blend.areas.get(str(area), blend) for area in areas]
        self.coef = np.array([link.coef for link in links]) / scale
        self.doubt = np.array([link.doubt for link in links]) / np.outer(scale, scale)
        self._expected = aged.offset + aged.slopes @ (np.append(blend.coef[0], blend.mean[1:]) / units)
        noise = standardised(effects, blend.filled(noise), units, blend.mean)[1] + aged.novelty
        root = matrix_root((blend.covariance / np.outer(units, units))[1:, 1:])
        shown = (aged.slopes[1:, 1:] + np.outer(aged.slopes[1:, 0], (blend.coef / scale)[1:])) @ root
        self._precision = np.linalg.inv(noise[:, 1:, 1:])
        information, turn = np.linalg.eigh(shown.T @ self._precision @ shown)
        self.axes, self._to_scores = root @ turn, (shown @ turn).mT @ self._precision
        self._variances = 1 / (1 / SIZES[:, None] + np.maximum(information, 0)[:, None, :])
        self._revealed, self._shared = (np.matvec(own, noise[:, 1:, 0]) for own in (self._precision, self._to_scores))
        self._unrevealed = np.maximum(noise[:, 0, 0] - np.vecdot(self._revealed, noise[:, 1:, 0]), 1e-9)

    def moves(self, effects: Floats) -> Moves:
        centred = np.where(self._seen, effects / self.blend.units - self._expected, 0)
        scores = np.matvec(self._to_scores, centred[:, 1:])[:, None, :]
        means = self._variances * scores
        explained = np.vecdot(means, scores)
        raw = np.vecdot(np.matvec(self._precision, centred[:, 1:]), centred[:, 1:])
        return Moves(
            means,
            (explained + np.log(self._variances / SIZES[:, None]).sum(axis=2)) / 2,
            centred[:, 0] + self._expected[0] - self._aged.offset[0] - np.vecdot(self._revealed, centred[:, 1:]),
            np.sqrt(np.maximum(raw - explained[:, SIZES == 1][:, 0], 0)),
        )

    def posterior(self, moves: Moves) -> Posterior:
        """Of new tests. What is not known of their link acts like more direct variance, the more the larger a move."""
        moved = np.insert(moves.means @ self.axes.mT, 0, 1, axis=2)
        along_axes = np.sum(self.axes * (self.doubt[:, 1:, 1:] @ self.axes), axis=1)
        doubt = np.vecdot(moved @ self.doubt, moved) + np.matvec(self._variances, along_axes)
        return self.given_link(moves, self.coef, self.blend.chances, doubt[..., None])

    def given_link(self, moves: Moves, coef: Floats, chances: Floats, doubt: Floats | float = 0.0) -> Posterior:
        """The posterior if each test's link has these `coef` (K, m), in standard units."""
        slopes, shown = np.vecmat(coef[:, 1:], self.axes), self._aged.slopes[0, 0]
        measured = shown * slopes - self._shared

        def covariance(first: Floats, second: Floats) -> Floats:
            return np.matvec(self._variances, first * second)[..., None]

        # A direct effect may fade as past effects did, but it is never scaled up.
        direct, shown_direct = DIRECT_VARIANCES + doubt, max(shown, 1)
        residuals = ((moves.kpi - shown * coef[:, 0])[:, None] - np.matvec(moves.means, measured))[..., None]
        total = self._unrevealed[:, None, None] + covariance(measured, measured) + shown_direct**2 * direct
        kept = (covariance(slopes, measured) + shown_direct * direct) / total
        sizes = chances.sum(axis=1)
        return Posterior(
            unit=float(self.blend.units[0]),
            prior=moves.sizes(sizes)[..., None] * (chances / sizes[:, None]),
            residuals=residuals,
            total=total,
            means=(coef[:, :1] + np.matvec(moves.means, slopes))[..., None] + kept * residuals,
            variances=np.maximum(covariance(slopes, slopes) + direct - kept**2 * total, 1e-18),
            kept=kept,
        )

    def guesses(self, moves: Moves, posterior: Posterior, coef: Floats) -> Floats:
        """(K, m), the posterior means of all final true effects, in the metrics' own units."""
        measured = self._aged.slopes[0, 0] * np.vecmat(coef[:, 1:], self.axes) - self._shared
        pull = np.sum(posterior.weights * posterior.residuals / posterior.total, axis=2)
        along = np.vecmat(posterior.weights.sum(axis=2), moves.means) + np.vecmat(pull, self._variances) * measured
        candidates = self.blend.mean[1:] + np.matvec(self.axes, along) * self.blend.units[1:]
        return np.column_stack([posterior.estimate, candidates])


def predict(
    blend: BlendFit, effects: Floats, noise: Floats, areas: Sequence[str | None] = (None,), ageing: Ageing | None = None
) -> Posterior:
    """`effects` is (K, m), with NaN for a metric that a test lacks, and `noise` is (K, m, m)."""
    tests = Tests(blend, effects, noise, areas, ageing)
    return tests.posterior(tests.moves(effects))
