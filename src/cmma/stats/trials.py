"""The input of one regression, and the linear algebra that every estimator shares."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy import optimize

from cmma.common.errors import NotEstimableError
from cmma.stats.covariates import ROUNDING, independent_columns
from cmma.stats.covariates import Floats as Floats
from cmma.stats.covariates import Ints as Ints

Mask = NDArray[np.bool_]

MIN_SPARE_FAMILIES = 4


class Groups:
    """Rows that belong together. `number` (K,) is each row's group."""

    def __init__(self, number: Ints) -> None:
        self.number = number
        self.numbers = np.flatnonzero(np.bincount(number))

    @cached_property
    def blocks(self) -> list[Ints]:
        """Row numbers by group: one (groups, rows) array for each size of group."""
        order = np.argsort(self.number, kind="stable")
        _, starts, sizes = np.unique(self.number[order], return_index=True, return_counts=True)
        return [order[starts[sizes == size, None] + np.arange(size)] for size in np.unique(sizes)]

    def sum(self, values: Floats) -> Floats:
        """Sum the rows of `values` within groups; the result is indexed by group number."""
        if values.ndim == 1:
            return np.bincount(self.number, values).astype(float)
        if values.shape[1:] == (1,):
            return self.sum(values[:, 0])[:, None]
        totals = np.zeros((self.numbers[-1] + 1, *values.shape[1:]))
        for rows in self.blocks:
            totals[self.number[rows[:, 0]]] = values[rows].sum(axis=1)
        return totals


@lru_cache(maxsize=16)
def _groups(number: bytes) -> Groups:
    """Most fits of an archive group the same few sets of trials."""
    return Groups(np.frombuffer(number, np.intp))


@dataclass(frozen=True)
class Trials:
    """K trials with effects on the KPI and on p regressors.

    Attributes:
        effects: (K, 1 + p), the KPI first.
        noise: (K, 1 + p, 1 + p), each trial's sampling covariance.
        design: (K, c), the intercept and the covariates, of full rank.
        experiment: (K,), a number shared by trials with one control.
        control_share: (K,), the share of a trial's noise that comes from its control.
        family: (K,), a number shared by reruns of one idea. Without it, each experiment is its own family.
        growth: The variance of a direct effect grows by this much of the square of the effect that a fit predicts.
        bounded: Whether a fit limits how much leverage one family may hold.
        level: (K,), each trial's level of a covariate with too many to spell out in `design`.
    """

    effects: Floats
    noise: Floats
    design: Floats
    experiment: Ints
    control_share: Floats
    family: Ints | None = None
    growth: float = 0.0
    bounded: bool = False
    level: Ints | None = None

    @cached_property
    def covariate_count(self) -> int:
        """The coefficients that the intercept and the covariates take."""
        return self.design.shape[1] + (0 if self.level is None else int(np.count_nonzero(np.bincount(self.level))) - 1)

    @property
    def regressors(self) -> int:
        return self.effects.shape[1] - 1

    @cached_property
    def experiments(self) -> Groups:
        """Trials whose noise is related."""
        return _groups(self.experiment.astype(np.intp).tobytes())

    @property
    def share_controls(self) -> bool:
        return len(self.experiments.numbers) < len(self.effects)

    @cached_property
    def families(self) -> Groups:
        """Trials that count as one piece of evidence."""
        return self.experiments if self.family is None else _groups(self.family.astype(np.intp).tobytes())

    @property
    def spare_families(self) -> int:
        """Families beyond the number of coefficients."""
        return len(self.families.numbers) - self.covariate_count - self.regressors

    def up_to(self, degree: int) -> "Trials":
        """The regression on the first `degree` regressors alone."""
        if degree >= self.regressors:
            return self
        keep = slice(degree + 1)
        return replace(self, effects=self.effects[:, keep], noise=self.noise[:, keep, keep])

    def take(self, rows: Mask) -> "Trials":
        """These trials alone, without the covariates that they leave redundant."""
        design, level = self.design[rows], None if self.level is None else self.level[rows]
        return Trials(
            self.effects[rows],
            self.noise[rows],
            design[:, independent_columns(design, level)],
            self.experiment[rows],
            self.control_share[rows],
            None if self.family is None else self.family[rows],
            self.growth,
            self.bounded,
            level,
        )

    def require_enough(self) -> None:
        """Raises NotEstimableError unless enough families are left over to estimate a variance."""
        if self.spare_families < MIN_SPARE_FAMILIES:
            have, what = len(self.families.numbers), "experiments" if self.family is None else "families"
            need = max(self.covariate_count, 1) + self.regressors + MIN_SPARE_FAMILIES
            raise NotEstimableError(f"there are too few {what}: {have}, where this fit needs {need}")


def column_scales(values: Floats) -> Floats:
    """Each column's root mean square, or 1 for a column of zeros."""
    scales = np.sqrt(np.vecdot(values.T, values.T) / len(values))
    return np.where(scales > 0, scales, 1.0)


def weighted_sum(weights: Floats, matrices: Floats) -> Floats:
    """Of `matrices` (K, p, p). `tensordot` takes several times as long on small ones."""
    return (weights @ matrices.reshape(len(weights), -1)).reshape(matrices.shape[1:])


def whiten(values: Floats, variance: Floats, trials: Trials) -> Floats:
    """Make rows (K, m) uncorrelated with variance 1, given that trials of one experiment share a control."""
    treatment_sd = np.sqrt(1 - trials.control_share)
    scaled = values / (np.sqrt(variance) * treatment_sd)[:, None]
    # Within an experiment the covariance is now I + uu′, whose inverse root has a closed form.
    u = np.sqrt(trials.control_share) / treatment_sd
    root = np.sqrt(1 + trials.experiments.sum(u**2)[trials.experiment])
    shared = trials.experiments.sum(u[:, None] * scaled)[trials.experiment]
    return scaled - (u / (root * (1 + root)))[:, None] * shared


def fill_zero_variances(variance: Floats) -> Floats:
    """A trial that shows no variance is not infinitely precise: it weighs as a typical one."""
    least = 1e-14 * max(variance.max(), 0)
    if variance.min() > least:
        return variance
    positive = variance > least
    return np.where(positive, variance, np.median(variance[positive]) if positive.any() else 0.0)


def noise_covariance(noise: Floats, contrast: Floats) -> Floats:
    """(K, T), each term's noise covariance with `contrast` of the terms. `noise @ contrast` would take K products."""
    return (noise.reshape(-1, len(contrast)) @ contrast).reshape(noise.shape[:-1])


def residual_noise(noise: Floats, contrast: Floats) -> Floats:
    """(K,), the sampling variance of `contrast` of the terms, with no zeros."""
    return fill_zero_variances(noise_covariance(noise, contrast) @ contrast)


def paule_mandel(residuals: Floats, variance: Floats, df: float) -> float:
    """The extra variance s ≥ 0 at which sum(residuals² / (variance + s)) equals `df`."""
    squares = residuals**2
    extra = max(float(squares.sum() / df - variance.max()), 0.0)
    if extra == 0 and variance.min() <= 0:
        extra = float(squares[variance <= 0].sum() / df) or np.finfo(float).eps ** 2
    # The reciprocal of the sum is concave in s, so Newton's method climbs to the root from below.
    for _ in range(100):
        weights = 1 / (variance + extra)
        total = float(squares @ weights)
        if total <= df * (1 + 1e-10):
            break
        extra += (total - df) * total / (df * float((squares * weights) @ weights))
    return float(extra)


def excess_variance_ml(squares: Floats, variance: Floats, left: Floats) -> float:
    """The extra variance s ≥ 0 by maximum likelihood, where `squares` have the mean `left` · (variance + s)."""

    def score(extra: float) -> float:
        return float(np.sum((squares / (variance + extra) - left) / (variance + extra)))

    high = float((squares / np.maximum(left, 0.01)).max())
    low = ROUNDING * high
    return float(optimize.brentq(score, low, high, xtol=low)) if score(low) > 0 > score(high) else low
