"""Faults. Each trial has three readings: as measured; with its jumps false; or broken, so that its KPI may be anything.

Their prior chances depend on the candidates alone, and the KPI decides among them. No threshold sets a trial aside.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from cmma.common.terms import power_of
from cmma.stats.model import priors
from cmma.stats.model.observations import Observations
from cmma.stats.trials import Floats, Mask


@dataclass(frozen=True)
class Suspicion:
    """Each is (K,).

    Attributes:
        extremity: The trial's largest squared effect on a candidate, over that candidate's usual one.
        outage: The chance that it is an outage, which moves nearly every metric far.
        broken_density: Of its effect on the KPI if it is broken: as in any trial, or as extreme as its candidates.
    """

    extremity: Floats
    outage: Floats
    broken_density: Floats

    @property
    def ordinary(self) -> Floats:
        """What it counts for in a covariance, which a few faults past all ordinary tests would swamp."""
        return (1 - self.outage) / (1 + (self.extremity / priors.EXTREME_T**2) ** 2)

    @property
    def is_odd(self) -> Mask:
        """Whether it moved a candidate unusually far. Such trials have a rate of faults of their own."""
        return self.extremity > priors.JUMP_T**2


def suspect(data: Observations) -> Suspicion:
    """What each trial's candidates alone say about its chance of being faulty."""
    linear = np.array([power_of(name) == 1 for name in data.names[1:]])
    effects, seen = data.effects[:, 1:][:, linear], data.seen[:, 1:][:, linear]
    squares = effects**2 / data.usual_variance[:, 1:][:, linear]
    extremity, count = squares.max(axis=1), seen.sum(axis=1)
    quartile = np.sort(squares, axis=1)[np.arange(len(count)), np.minimum((count - 1) // 4 - count, -1)]
    is_wide = quartile**2 / (quartile**2 + priors.OUTAGE_T**4)
    outage = is_wide * (1 - priors.OUTAGE_DOUBT ** np.clip(count - 1, 0, priors.OUTAGE_METRICS))
    # An outage does harm. Where several such trials did good, they are large tests, and so are as many of the others.
    is_gain = np.sign(effects) @ data.signs[1:][linear] > 0
    gains, losses = outage @ is_gain, outage @ ~is_gain + priors.RIDGE
    outage *= 1 - np.clip((gains - 1) / priors.FEWEST_TESTS, 0, 1) * np.where(is_gain, 1, min(gains / losses, 1))
    kpi, usual = data.effects[:, 0], 1 + data.se[:, 0] ** 2
    broken = (t_density(kpi**2, usual, 1) + t_density(kpi**2, usual * (priors.JUMP_T**2 + extremity), 1)) / 2
    return Suspicion(extremity, outage, broken)


def t_density(squares: Floats, variance: Floats, df: int) -> Floats:
    """Of Student's t with the squared scale `variance`."""
    constant = 1 / (np.sqrt(df) * special.beta(df / 2, 0.5))
    return constant / np.sqrt(variance) * (1 + squares / (df * variance)) ** (-(df + 1) / 2)


class FaultRates:
    """For each of n sets of causes, the chances that an ordinary trial is broken, an odd one is, and a jump is false.

    Args:
        weight: (K,), what each trial counts for.
        has_jump: (n, K), whether one of the set's causes jumps in the trial.
        robust: If false, every trial is as measured.
    """

    _PRIOR = np.array([priors.BROKEN_PRIOR, priors.ODD_BROKEN_PRIOR, priors.FALSE_JUMP_PRIOR])

    def __init__(self, suspicion: Suspicion, weight: Floats, has_jump: Mask, robust: bool) -> None:
        self._suspicion, self._weight, self._has_jump, self._robust = suspicion, weight, has_jump & robust, robust
        self._rates = np.tile([0.01, 0.2, 0.5], (len(has_jump), 1))

    def posterior(self, density: Floats) -> tuple[Floats, Floats]:
        """From the KPI's density in the first two readings (n, 2, K): all readings' chances, and its density."""
        broken = (self._suspicion.outage + self._otherwise_broken) * self._robust
        false = self._rates[:, 2:] * self._has_jump
        sound = (1 - broken)[:, None] * np.stack([1 - false, false], axis=1) * density
        joint = np.concatenate([sound, (broken * self._suspicion.broken_density)[:, None]], axis=1)
        total = joint.sum(axis=1) + 1e-300
        return joint / total[:, None], total

    def update(self, responsibilities: Floats) -> None:
        """One EM step. A trial that is broken as an outage says nothing about the other rates."""
        odd, sound, otherwise = (
            self._suspicion.is_odd,
            responsibilities[:, 0] + responsibilities[:, 1],
            self._otherwise_broken,
        )
        broken = responsibilities[:, 2] * otherwise / (self._suspicion.outage + otherwise)
        classes = (self._weight * [~odd, odd]).T
        faults = np.column_stack([broken @ classes, responsibilities[:, 1] @ self._weight])
        trials = np.column_stack([(broken + sound) @ classes, (sound * self._has_jump) @ self._weight])
        self._rates = (faults + self._PRIOR[:, 0]) / (trials + self._PRIOR.sum(axis=1))

    @property
    def log_prior(self) -> Floats:
        return np.log(self._rates) @ self._PRIOR[:, 0] + np.log1p(-self._rates) @ self._PRIOR[:, 1]

    @property
    def _otherwise_broken(self) -> Floats:
        """(n, K), the prior chance that a trial is broken without being an outage."""
        return (1 - self._suspicion.outage) * self._rates[:, self._suspicion.is_odd.astype(int)]
