"""Archives at the scale of the ASOS data, with what goes wrong in real ones.

Relative standard errors are about 0.2%, with a log spread of 0.6. True effects are heavy-tailed: half of those on the
cause are under 0.3%, and a few reach 3%. One experiment in five has two treatments.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import numpy as np
from numpy.random import Generator

from cmma.simulation.arms import KPI, ArmMoments, pair_arms, to_archive, with_covariances
from cmma.stats.archive import Archive
from cmma.stats.lift import IMPROVEMENT
from cmma.stats.trials import Floats, Ints

# The median of |t| with 3 degrees of freedom.
_MEDIAN_T3 = 0.765


def heavy_tailed(rng: Generator, count: int, median: float) -> Floats:
    """Draws of t with 3 degrees of freedom, half of which are smaller than `median`."""
    return rng.standard_t(3, count) * median / _MEDIAN_T3


@dataclass(frozen=True)
class Drawn:
    """An archive and its truth. `lifts` has each cause's; `true_effects` (K,) are on the KPI, in its units."""

    archive: Archive
    lifts: dict[str, float]
    true_effects: Floats
    is_relative: bool


@dataclass(frozen=True)
class World:
    """A cause, bystanders that follow it, and an unrelated metric. Sizes are shares of a metric's level.

    Attributes:
        elasticity: The KPI's relative change for each relative change in the cause; 0 where nothing causes it.
        effect, own: The median true effect on the cause, and that of a bystander's own part.
        direct, growth: The standard deviation of direct effects, and of their part in proportion to the effect.
        heavy_direct: Whether direct effects have heavy tails too.
        second_cause: The elasticity of a second cause, whose effects correlate 0.7 with the first's.
        consequence: Whether one more candidate follows the KPI.
        kpi_noise, cause_noise: Multiply those metrics' standard errors.
        shared_noise: The correlation of any two metrics' noise.
        logging, outages, discounts: The share of trials with each fault.
        logging_size, outage_size: The range of the cause's false rise, and of every metric's fall.
        level_spread, ratio_spread: The log spread of experiments' levels, and of each metric's around that.
        additive: Whether slopes and effects are the same in absolute terms at every level.
        stated_variance: The share of the true variances that the archive states.
        has_covariances: Whether the archive states covariances between metrics.
        kept_if: Which trials the archive keeps: those significant on the KPI, up on it, or significant on any metric.
        reruns: How often each idea is run, with the same true effects.
    """

    trials: int = 150
    bystanders: int = 1
    elasticity: float = 0.6
    effect: float = 0.003
    own: float = 0.0015
    direct: float = 0.0007
    growth: float = 0.0
    heavy_direct: bool = False
    second_cause: float = 0.0
    consequence: bool = False
    kpi_noise: float = 1.0
    cause_noise: float = 1.0
    shared_noise: float = 0.6
    logging: float = 0.0
    outages: float = 0.0
    discounts: float = 0.0
    logging_size: tuple[float, float] = (0.1, 0.4)
    outage_size: tuple[float, float] = (0.08, 0.25)
    level_spread: float = 0.0
    ratio_spread: float = 0.0
    additive: bool = False
    stated_variance: float = 1.0
    has_covariances: bool = True
    kept_if: Literal["kpi", "kpi up", "any"] | None = None
    reruns: int = 1

    def draw(self, rng: Generator) -> Drawn:
        drawn = self.trials * (25 if self.kept_if else 1)
        arms_each = 2 + (rng.random(drawn) < (0.2 if self.reruns == 1 and not self.kept_if else 0))
        arms_each = arms_each[np.cumsum(arms_each - 1) <= drawn]
        experiment, _, treatment = pair_arms(arms_each)
        true = self.true_effects(rng, -(-len(experiment) // self.reruns))
        names = list(true)
        effects = np.column_stack(list(true.values())).repeat(self.reruns, axis=0)[: len(experiment)]

        usual = self.usual_levels(len(names))
        spreads = rng.normal(0, self.level_spread, (len(arms_each), 1)) + rng.normal(
            0, self.ratio_spread, (len(arms_each), len(names))
        )
        levels = usual * np.exp(spreads)
        changes = effects * (usual if self.additive else levels[experiment])
        means = levels.repeat(arms_each, axis=0)
        means[treatment] += changes
        means[treatment] *= self._faults(rng, names, len(treatment))
        archive = self._measure(rng, names, means, levels.repeat(arms_each, axis=0), arms_each)
        if self.reruns > 1:
            archive = replace(archive, family=experiment // self.reruns)
        if self.kept_if:
            archive = self._keep_significant(archive)

        lifts = {}
        for name, elasticity in self.elasticities.items():
            if elasticity:
                shift = archive.baselines[name] / usual[names.index(name)] * usual[0] / archive.baselines[KPI]
                lifts[name] = IMPROVEMENT * elasticity * (shift if self.additive else 1)
        return Drawn(archive, lifts, changes[:, 0], not self.additive)

    @property
    def elasticities(self) -> dict[str, float]:
        return {"cause": self.elasticity, "second cause": self.second_cause}

    def noise_correlation(self, names: list[str]) -> Floats:
        return self.shared_noise + (1 - self.shared_noise) * np.eye(len(names))

    def unit_sd(self, names: list[str]) -> Floats:
        """Each metric's standard deviation among units, as a multiple of its level."""
        errors = {KPI: 0.0025 * self.kpi_noise, "cause": 0.0017 * self.cause_noise}
        return 1000 * np.array([errors.get(name, 0.0017) for name in names])

    @staticmethod
    def usual_levels(metrics: int) -> Floats:
        return np.array([20.0, *range(1, metrics)])

    def true_effects(self, rng: Generator, count: int) -> dict[str, Floats]:
        heavy = partial(heavy_tailed, rng, count)

        def direct(sd: float | Floats) -> Floats:
            return sd * (rng.standard_t(3, count) / np.sqrt(3) if self.heavy_direct else rng.normal(size=count))

        cause = heavy(self.effect)
        true = {
            KPI: self.elasticity * cause + direct(self.direct) + direct(self.growth * np.abs(cause)),
            "cause": cause,
        }
        for index in range(self.bystanders):
            true["bystander" + (f" {index + 1}" if index else "")] = 0.7 * cause + heavy(self.own)
        true["unrelated"] = heavy(self.effect)
        if self.second_cause:
            true["second cause"] = 0.7 * cause + heavy(0.71 * self.effect)
            true[KPI] += self.second_cause * true["second cause"]
        if self.consequence:
            true["consequence"] = true[KPI] + heavy(self.own / 3)
        return true

    def _faults(self, rng: Generator, names: list[str], count: int) -> Floats:
        """(K, metrics), what each treatment's measured means are multiplied by."""
        factors = np.ones((count, len(names)))
        logged, out, discounted = rng.random((3, count)) < [[self.logging], [self.outages], [self.discounts]]
        if self.logging:
            factors[logged, names.index("cause")] *= 1 + rng.uniform(*self.logging_size, logged.sum())
        drop = rng.uniform(*self.outage_size, (out.sum(), 1))
        factors[out] *= 1 - drop * rng.uniform(0.85, 1.15, (out.sum(), len(names)))
        depth = rng.uniform(0.01, 0.05, discounted.sum())
        for name in (KPI, "unrelated") if self.discounts else ():
            factors[discounted, names.index(name)] *= 1 + depth * rng.uniform(0.7, 1.3, len(depth))
        return factors

    def _measure(self, rng: Generator, names: list[str], means: Floats, levels: Floats, arms_each: Ints) -> Archive:
        correlation = self.noise_correlation(names)
        n = (2e6 * np.exp(rng.normal(0, 1.2, len(arms_each)))).round().repeat(arms_each)
        sd = self.unit_sd(names) * levels
        noise = rng.standard_normal(means.shape) @ np.linalg.cholesky(correlation).T * sd / np.sqrt(n)[:, None]
        covariances = self.stated_variance * correlation * sd[:, :, None] * sd[:, None, :]
        archive = to_archive(ArmMoments(names, n, means + noise, covariances), arms_each)
        return archive if self.has_covariances else with_covariances(archive, np.zeros(len(archive.experiment), bool))

    def _keep_significant(self, archive: Archive) -> Archive:
        z = np.array([archive.effect(name) / np.sqrt(archive.covariance(name, name)) for name in archive.metrics])
        score = {"kpi": np.abs(z[0]), "kpi up": z[0], "any": np.abs(z).max(axis=0)}[str(self.kept_if)]
        return archive.take(np.flatnonzero(score > 1.96)[: self.trials])
