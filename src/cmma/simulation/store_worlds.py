"""Archives as a company's metric store has them: trade-offs, gaps, near-copies, drift and families of metrics.

They are at the scale of `rough_worlds`, and can have all its faults too.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.random import Generator

from cmma.simulation.arms import KPI, with_covariances, with_gaps
from cmma.simulation.rough_worlds import Drawn, World, heavy_tailed
from cmma.stats.trials import Floats

_FAMILY = 5
_FIRST_DAY, _DAYS_APART = 19_000, 5


@dataclass(frozen=True)
class Store(World):
    """A `World` with more that can go wrong.

    Attributes:
        covariances: The share of trials that give covariances between metrics.
        gaps: The share of candidates' cells that are empty. Half of those go by family.
        measured: The last share of the trials that measure the cause.
        stopped: The last share of the trials in which the cause does nothing.
        movers: If set, only this many trials move the cause, each by 1% to 3% either way.
        together: If set, the second cause's effects correlate this much with the cause's. Where its elasticity is
            negative, lower is better for it.
        copies: Near-copies of the cause, in their true effects and in their noise.
        is_listed: Whether the cause is a candidate.
    """

    covariances: float = 1.0
    gaps: float = 0.0
    measured: float = 1.0
    stopped: float = 0.0
    movers: int = 0
    together: float = 0.0
    copies: int = 0
    is_listed: bool = True

    def true_effects(self, rng: Generator, count: int) -> dict[str, Floats]:
        heavy, cause = partial(heavy_tailed, rng, count), heavy_tailed(rng, count, self.effect)
        if self.movers:
            cause = rng.choice([-1, 1], count) * rng.uniform(0.01, 0.03, count) * (rng.permutation(count) < self.movers)
        works = np.arange(count) < (1 - self.stopped) * count
        true = {KPI: self.elasticity * cause * works + rng.normal(0, self.direct, count), "cause": cause}
        true |= {f"bystander {n + 1}": 0.7 * cause + heavy(self.own) for n in range(self.bystanders)}
        true |= {f"copy {n + 1}": cause + heavy(0.05 * self.effect) for n in range(self.copies)}
        if self.second_cause:
            true["second cause"] = self.together * cause + heavy((1 - self.together**2) ** 0.5 * self.effect)
            true[KPI] += self.second_cause * true["second cause"]
        return true | {"unrelated": heavy(self.effect)}

    def noise_correlation(self, names: list[str]) -> Floats:
        alike = np.array([name == "cause" or name.startswith("copy") for name in names])
        return np.maximum(super().noise_correlation(names), 0.98 * np.outer(alike, alike))

    def draw(self, rng: Generator) -> Drawn:
        drawn = super().draw(rng)
        archive, lifts, count = drawn.archive, drawn.lifts, len(drawn.true_effects)
        gaps, family_gaps = {}, rng.random((len(archive.candidates), count)) < self.gaps / 2
        for index, name in enumerate(archive.candidates):
            gaps[name] = family_gaps[index // _FAMILY] | (rng.random(count) < self.gaps / (2 - self.gaps))
        gaps["cause"] |= np.arange(count) < (1 - self.measured) * count
        archive = replace(
            with_gaps(with_covariances(archive, rng.random(count) < self.covariances), gaps),
            candidates=tuple(name for name in archive.candidates if self.is_listed or name != "cause"),
            day=_FIRST_DAY + _DAYS_APART * archive.experiment.astype(float),
        )
        if self.second_cause < 0:
            archive = replace(archive, lower_is_better=frozenset({"second cause"}))
            lifts = lifts | {"second cause": -lifts["second cause"]}
        return replace(drawn, archive=archive, lifts=lifts)


@dataclass(frozen=True)
class Families(Store):
    """`candidates` metrics in families of five, which share true effects and noise. Each cause leads its own family.

    Noise correlates 0.7 within a family, and 0.3 between families. The KPI's noise goes with the first family's.
    """

    candidates: int = 40
    third_cause: float = 0.0

    @property
    def elasticities(self) -> dict[str, float]:
        return super().elasticities | {"third cause": self.third_cause}

    def true_effects(self, rng: Generator, count: int) -> dict[str, Floats]:
        heavy, true = partial(heavy_tailed, rng, count), {KPI: rng.normal(0, self.direct, count)}
        names = {_FAMILY * index: name for index, name in enumerate(self.elasticities)} | {3 * _FAMILY: "unrelated"}
        overall = heavy(self.effect / 3)
        for index in range(self.candidates):
            if index % _FAMILY == 0:
                shared = overall + heavy(self.effect)
            true[names.get(index, f"metric {index}")] = rng.uniform(0.6, 1) * shared + heavy(self.own)
        true[KPI] += sum(elasticity * true[name] for name, elasticity in self.elasticities.items())
        return true

    def noise_correlation(self, names: list[str]) -> Floats:
        family = np.maximum(np.arange(len(names)) - 1, 0) // _FAMILY
        return 0.3 + 0.4 * (family[:, None] == family) + 0.3 * np.eye(len(names))
