"""Judging a rule for shipping on trials that it was not fitted to, and on noise that it did not see.

A trial's effects x, with noise V, are thinned with draws e from N(0, V). The rule decides on x + e / 3, whose noise is
V / 0.9, and is scored on x − 3e, whose noise is independent of that. docs/replay.md has the method.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cmma.stats.archive import Archive
from cmma.stats.estimators.fit import Estimate
from cmma.stats.forecast.blend import matrix_root
from cmma.stats.trials import Floats, Groups, Ints, Mask

# The rule sees this share of each trial's units.
SEEN = 0.9
_BLUR, _DRAWS = ((1 - SEEN) / SEEN) ** 0.5, 48
# A rule is fitted when these shares of the trials have ended, or on all but one of as many folds.
_CUTS = (0.4, 0.6, 0.8)


@dataclass(frozen=True)
class Fold:
    """A rule that is fitted to the `past` trials (K,) decides the `judged` ones. `day` divides them, if any does."""

    past: Mask
    judged: Mask
    day: float | None = None


def folds_of(archive: Archive, ended: Floats) -> list[Fold]:
    """In order of the days (K,) on which the trials `ended`. If most lack one or share one, by whole families."""
    if np.isfinite(ended).mean() > 0.5:
        days = np.unique(np.nanquantile(ended, _CUTS, method="higher"))
        if (ended < days[0]).mean() > _CUTS[0] / 2:
            spans = zip(days, [*days[1:], np.inf], strict=True)
            return [Fold(ended < day, (day <= ended) & (ended < until), float(day)) for day, until in spans]
    fold = np.unique(archive.family_number, return_inverse=True)[1] % len(_CUTS)
    return [Fold(fold != index, fold == index) for index in np.unique(fold)]


class Thinned:
    """R fixed draws for K trials and m metrics, the KPI first. Trials with one control share its part of each draw.

    Attributes:
        seen: (R, K, m), the effects that a rule decides on.
        z_scores: (R, K, m), of those.
    """

    def __init__(self, effects: Floats, noise: Floats, experiment: Ints, control_share: Floats) -> None:
        self._experiment, self._noise = np.unique(experiment, return_inverse=True)[1], np.nan_to_num(noise)
        own, shared = np.random.default_rng(0).standard_normal((2, _DRAWS // 2, *effects.shape))
        share = control_share[:, None]
        normal = (1 - share) ** 0.5 * own + share**0.5 * shared[:, self._experiment]
        self._sd = np.sqrt(np.einsum("kii->ki", self._noise)) + 1e-300
        self._correlation = self._noise / self._sd[:, :, None] / self._sd[:, None, :]
        self._draws = np.matvec(matrix_root(self._correlation), np.concatenate([normal, -normal]))
        self.seen = effects + _BLUR * self._sd * self._draws
        self._unseen = effects[:, 0] - self._sd[:, 0] * self._draws[..., 0] / _BLUR

    @property
    def z_scores(self) -> Floats:
        with np.errstate(over="ignore"):  # a metric may be exact
            return self.seen / self._sd * SEEN**0.5

    def best_arms(self, ships: Mask, merit: Floats) -> Mask:
        """Of the trials (…, K) that would ship, the one with the most `merit` in each experiment."""
        merit, best = np.where(ships, merit, -np.inf), np.full((*ships.shape[:-1], self._experiment.max() + 1), -np.inf)
        np.maximum.at(best.T, self._experiment, merit.T)
        return ships & (merit == best[..., self._experiment])

    def gains(self, ships: Mask) -> Floats:
        """(K,), unbiased for what each trial adds to the KPI, under a rule that `ships` (R, K) in the draws."""
        return np.mean(ships * self._unseen, axis=0)

    @cached_property
    def _precision(self) -> Floats:
        return np.linalg.pinv(self._correlation, 1e-3, hermitian=True)

    def leaks(self, ships: Mask) -> Floats:
        """(K, m), by Stein's lemma: how far `gains` is too high for each unit of noise correlation that was missed."""
        pull = np.mean(ships[..., None] * self._draws, axis=0) / _BLUR
        return self._sd[:, :1] * np.matvec(self._precision, pull)


def clustered_sum(values: Floats, family: Ints, more_variance: float = 0.0) -> Estimate:
    """The sum of `values` (K,), with a standard error that is clustered by `family`."""
    families = Groups(family)
    count = max(len(families.numbers), 2)
    variance = np.sum(families.sum(values - values.mean()) ** 2) * count / (count - 1)
    return Estimate(float(values.sum()), float(variance + more_variance) ** 0.5, count - 1)
