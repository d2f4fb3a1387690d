"""Which of two linked metrics comes first, as in LiNGAM (Shimizu, Hoyer, Hyvärinen and Kerminen, 2006).

A test's true effects on the pair are the sum of three moves: both together along a line, the first alone, and the
second alone. If the first causes the second, only a fault can move the first alone. If it follows the second, only a
fault can move the second alone. With normal moves these stories fit equally well. They differ because most tests do
little and a few do much, so each move has a heavy-tailed variance, and a test has each lone move with some chance.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy import special

from cmma.stats.model import priors
from cmma.stats.trials import Floats, Mask


def _components() -> Floats:
    """(5, C) by Gauss–Hermite quadrature: each component's log weight, its two scores, and which lone moves it has.

    The first score sets the size of the whole test, and is skewed as a t distribution's log scale is. The second tilts
    the test toward one of the lone moves.
    """
    sizes, tilts = (list(zip(nodes, w / w.sum(), strict=True)) for nodes, w in map(hermegauss, (5, 3)))
    return np.array(
        [
            (np.log(size_weight * tilt_weight), size + 0.15 * size**2, tilt, *lone)
            for lone in product((0, 1), repeat=2)
            for (size, size_weight), (tilt, tilt_weight) in product(sizes, tilts if any(lone) else [(0, 1)])
        ]
    ).T


_LOG_WEIGHT, _SIZE, _TILT, *_LONE = _components()
_HAS_MOVE = np.array([np.ones_like(_SIZE), *_LONE])
# (3, 3, C): a move's log variance is linear in its own three parameters.
_DESIGN = np.array([[np.ones_like(_SIZE), _SIZE, sign * _TILT] for sign in (0, 1, -1)])
_MOST_STEPS, _TOLERANCE = 40, 0.05


@dataclass(frozen=True)
class _Story:
    """The highest chance of each lone move, and a weak normal prior on the parameters of `Direction._scores`.

    If it `has_floor`, every test also moves the second metric a little by other routes.
    """

    most: tuple[float, float]
    has_floor: bool
    mean: Floats
    precision: Floats


_MEAN = np.array([0, 0, 0, 0, -2, 1.5, 0, -2, 0.5, 1, -2, 0.5, 1, -6])
_PRECISION = np.diag(np.array([10, 0.7, 2, 2, 4, 1, 1, 4, 1, 1, 4, 1, 1, 3]) ** -2.0)
_CAUSES = _Story((priors.LOGGING_RATE, 1), True, _MEAN, _PRECISION)
_FOLLOWS = _Story((1, priors.STRAY_RATE), False, _MEAN, _PRECISION)
_SHARED = _Story((1, 1), True, _MEAN, _PRECISION)
# Every test has all three moves, with one size for them all. No order can be learnt from such tests.
_FIXED = np.vstack([np.eye(14)[[2, 3, 9, 12]], np.eye(14)[[8, 11]] - np.eye(14)[5]])
_ELLIPTICAL = _Story(
    (1, 1), False, np.array([0, 0, 6, 6, -2, 1, 0, -3, 1, 0, -3, 1, 0, -6]), _PRECISION + 1e4 * _FIXED.T @ _FIXED
)
# From the prior's mean to a start at which lone moves are few and large.
_FEW = np.array([0, -2.5, -2.5, 0, 0, 0, 2, -0.5, -1, 2, -0.5, -1, 1])


class Direction:
    """The evidence on whether the first of two metrics causes the second.

    Args:
        effects: (K, 2), around their covariate fit.
        noise: (K, 2, 2), with NaN for a covariance that is not known.
        weight: (K,), what each trial counts for. Too few trials neither show nor refute anything.
    """

    def __init__(self, effects: Floats, noise: Floats, weight: Floats) -> None:
        self._used = weight > 0
        self._is_enough = self._used.sum() >= 2 * priors.FEWEST_TOGETHER
        if not self._is_enough:
            return
        effects, noise, weight = effects[self._used], noise[self._used], weight[self._used]
        units = np.quantile(np.abs(effects), priors.REACHED_MOVE, axis=0) + priors.RIDGE
        effects, noise = effects / units, noise / np.outer(units, units)
        effects /= np.maximum(np.abs(effects).max(axis=1, keepdims=True) / priors.FARTHEST_MOVE, 1)
        self._first, self._second = effects.T[..., None]
        self._variances = np.einsum("kii->ik", noise)[..., None] + priors.RIDGE
        self._covariance, self._weight = np.nan_to_num(noise[:, 0, 1:]), weight
        self._unknown = np.isnan(noise[:, 0, 1:]) * np.sqrt(self._variances.prod(axis=0))
        # The fits start from the median ratio of the trials that moved both metrics most clearly.
        clear = np.clip((effects**2 / self._variances[..., 0].T).min(axis=1), 0.01, priors.JUMP_T**2) ** 2
        ratios = effects[:, 1] / np.where(effects[:, 0] == 0, np.inf, effects[:, 0])
        self._slope = np.quantile(ratios, 0.5, weights=clear, method="inverted_cdf")

    @cached_property
    def is_refuted(self) -> bool:
        """Whether tests moved the first alone more often than faults would."""
        is_seen = self._is_enough and self.moved_alone.sum() >= priors.FEWEST_TESTS
        return bool(is_seen and self._has_order and self._causes_lag > priors.REFUTING_LAG)

    @cached_property
    def is_shown(self) -> bool:
        """Whether tests moved the second alone, and no more than a few moved the first alone."""
        if not (self._is_enough and self._has_order) or self._causes_lag > priors.REFUTING_LAG:
            return False
        return self._lag(_FOLLOWS) - self._causes_lag > priors.RULED_OUT

    @cached_property
    def moved_alone(self) -> Mask:
        """(K,), the trials that clearly moved the first metric, and the second by under half of what the line gives."""
        slope, first, second = self._shared[1][0], self._first[:, 0], self._second[:, 0]
        first_noise, second_noise = self._variances[..., 0]
        gap_noise = (
            second_noise + np.exp(self._shared[1][-1]) + slope**2 * first_noise - 2 * slope * self._covariance[:, 0]
        )
        is_clear = (first**2 > 4 * first_noise) & ((second - slope * first) ** 2 > 4 * gap_noise)
        moved = self._used.copy()
        moved[self._used] = is_clear & (second * slope * first < (slope * first) ** 2 / 2)
        return moved

    @cached_property
    def _shared(self) -> tuple[float, Floats]:
        """From two starts: that most tests have each lone move, and that few do."""
        few = np.append(self._slope, _MEAN[1:] + _FEW)
        return max(self._fit(_SHARED), self._fit(_SHARED, few), key=lambda fit: fit[0])

    @cached_property
    def _causes_lag(self) -> float:
        return self._lag(_CAUSES)

    @cached_property
    def _has_order(self) -> bool:
        return self._shared[0] - self._fit(_ELLIPTICAL)[0] > priors.ELLIPTICAL_LAG

    def _lag(self, story: _Story) -> float:
        """Behind the shared story. One that lags gets a second start, lest a poor optimum speak against it."""
        lag = self._shared[0] - self._fit(story, self._shared[1])[0]
        return min(lag, self._shared[0] - self._fit(story)[0]) if lag > priors.REFUTING_LAG else lag

    def _fit(self, story: _Story, start: Floats | None = None) -> tuple[float, Floats]:
        """The highest log posterior and its parameters, by the method of Berndt, Hall, Hall and Hausman (1974)."""
        best, mode = -np.inf, np.append(self._slope, story.mean[1:]) if start is None else start
        step = 0 * mode
        for _ in range(_MOST_STEPS):
            densities, scores = self._scores(parameters := mode + step, story)
            pull = story.precision @ (story.mean - parameters)
            if not (log_posterior := self._weight @ densities - pull @ (story.mean - parameters) / 2) > best:
                step /= 3
                continue
            best, mode, gradient = float(log_posterior), parameters, self._weight @ scores + pull
            scores -= scores.mean(axis=0)
            step = np.linalg.solve((self._weight * scores.T) @ scores + story.precision, gradient)
            if step @ gradient < _TOLERANCE:
                break
            step /= max(np.abs(step).max(), 1)
        return best, mode

    def _scores(self, parameters: Floats, story: _Story) -> tuple[Floats, Floats]:
        """Each trial's log density (K,), and its gradient (K, 14).

        The parameters are the slope, Fisher's z of an unknown noise correlation, the log odds of each lone move as a
        share of its highest chance, those of the three moves' variances, and the log variance of the floor.
        """
        slope, correlation, shares = parameters[0], np.tanh(parameters[1]), special.expit(parameters[2:4])
        chances, lone = (story.most * shares)[:, None], _HAS_MOVE[1:]
        floor = story.has_floor * np.exp(parameters[-1])
        moves = _HAS_MOVE * np.exp(np.einsum("mp,mpc->mc", parameters[4:-1].reshape(3, 3), _DESIGN))
        together, leak = moves[0], 1 + priors.LEAK
        first = self._variances[0] + (leak * together + moves[1])
        second = self._variances[1] + (leak * slope**2 * together + moves[2] + floor)
        shared = self._covariance + correlation * self._unknown + slope * together
        determinant = np.maximum(first * second - shared**2, priors.RIDGE**2)
        for cell in (first, second, shared):
            cell /= determinant
        u, v = second * self._first - shared * self._second, first * self._second - shared * self._first
        joint = _LOG_WEIGHT + np.log(np.where(lone, chances, 1 - chances)).sum(axis=0)
        joint = joint - (np.log(determinant) + u * self._first + v * self._second) / 2
        top = joint.max(axis=1, keepdims=True)
        joint = np.exp(np.maximum(joint - top, -50))
        total = joint.sum(axis=1, keepdims=True)
        joint /= total

        by_first, by_second, by_shared = joint * (u * u - second), joint * (v * v - first), joint * (u * v + shared)
        along = leak / 2 * (by_first + slope**2 * by_second) + slope * by_shared
        scores = [
            leak * slope * (by_second @ together) + by_shared @ together,
            (1 - correlation**2) * self._unknown[:, 0] * by_shared.sum(axis=1),
            joint @ ((lone - chances) / (1 - chances)).T * (1 - shares),
            along @ (together * _DESIGN[0]).T,
            by_first @ (moves[1] * _DESIGN[1]).T / 2,
            by_second @ (moves[2] * _DESIGN[2]).T / 2,
            floor * by_second.sum(axis=1) / 2,
        ]
        return (top + np.log(total))[:, 0], np.column_stack(scores)
