"""Archives in which metrics cause each other, and tests aim at one thing.

Each test's direct moves are drawn first, and then passed down a graph of causes. The scale is that of `rough_worlds`.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Literal

import numpy as np
from numpy.random import Generator

from cmma.simulation.arms import KPI, with_copy, with_gaps
from cmma.simulation.rough_worlds import Drawn, World, heavy_tailed
from cmma.stats.lift import IMPROVEMENT
from cmma.stats.trials import Floats, Mask

# The elasticity of each metric in each of its causes. A cause comes before its effects.
Graph = Mapping[tuple[str, str], float]
UNLISTED = "unlisted"


def funnel(*steps: str) -> dict[tuple[str, str], float]:
    """Each step passes most of its move on to the next, and the last to the KPI."""
    return dict.fromkeys(pairwise([*steps, KPI]), 0.8)


@dataclass(frozen=True)
class Company(World):
    """A `World` whose metrics are those of `graph`.

    Attributes:
        moves: "aimed" tests move one metric or the KPI with a heavy tail, and each of the others by `touch` of that.
            "normal" ones move all by normal amounts. "sized" ones do so too, with one heavy-tailed size for a test.
        idle: The share of aimed tests that do nothing.
        effect: The median aimed move. It is twice the standard deviation of the other kinds.
        declared: The funnel that the team declares.
        odd_slope: If set, the last quarter of the tests are in an area where the KPI's slopes are multiplied by it.
        movers: If set, only this many tests move the cause, each by 2% to 5% either way.
        names: The cause goes by this many names in turn.
        unrelated: Whether there is also a candidate outside the graph.
    """

    graph: Graph = field(default_factory=lambda: funnel("cause"), hash=False)
    moves: Literal["aimed", "normal", "sized"] = "aimed"
    idle: float = 0.5
    touch: float = 0.05
    trials: int = 200
    effect: float = 0.01
    declared: tuple[str, ...] = ()
    odd_slope: float | None = None
    movers: int = 0
    names: int = 1
    unrelated: bool = True

    @property
    def metrics(self) -> list[str]:
        return list(
            dict.fromkeys([KPI, *(name for edge in self.graph for name in edge), *["unrelated"] * self.unrelated])
        )

    def total_lift(self, name: str) -> float:
        """Of a 10% improvement, when all that it causes follows."""
        if name == KPI:
            return IMPROVEMENT
        return sum(slope * self.total_lift(effect) for (cause, effect), slope in self.graph.items() if cause == name)

    @property
    def elasticities(self) -> dict[str, float]:
        return {cause: slope for (cause, effect), slope in self.graph.items() if effect == KPI and cause != UNLISTED}

    def true_effects(self, rng: Generator, count: int) -> dict[str, Floats]:
        true = dict(zip(self.metrics, self._direct_moves(rng, count), strict=True))
        if self.movers:
            moved = rng.permutation(count) < self.movers
            true["cause"] = moved * rng.choice([-1, 1], count) * rng.uniform(0.02, 0.05, count)
        factor = np.where(_is_odd(count), 1 if self.odd_slope is None else self.odd_slope, 1)
        for (cause, effect), slope in self.graph.items():
            true[effect] += slope * true[cause] * (factor if effect == KPI else 1)
        return true

    def _direct_moves(self, rng: Generator, count: int) -> Floats:
        """(metrics, count)."""
        normal = rng.normal(size=(len(self.metrics), count))
        if self.moves == "normal":
            return self.effect / 2 * normal
        if self.moves == "sized":
            return self.effect / 2 * normal / np.sqrt(rng.chisquare(3, count) / 3)
        aim = rng.integers(len(normal), size=count) == np.arange(len(normal))[:, None]
        moves = np.where(aim, heavy_tailed(rng, count, self.effect), self.touch * self.effect * normal)
        return moves * (rng.random(count) >= self.idle)

    def draw(self, rng: Generator) -> Drawn:
        drawn = super().draw(rng)
        count = len(drawn.true_effects)
        archive = replace(
            drawn.archive,
            candidates=tuple(name for name in drawn.archive.candidates if name != UNLISTED),
            funnels=(self.declared,),
        )
        if self.odd_slope is not None:
            others = np.array(["search", "home", "cart"])[archive.experiment % 3]
            archive = replace(archive, covariates={"area": np.where(_is_odd(count), "e-mail", others)})
        if self.names > 1:
            names, era = (
                ["cause", *(f"cause {n + 2}" for n in range(self.names - 1))],
                np.arange(count) * self.names // count,
            )
            for name in names[1:]:
                archive = with_copy(archive, "cause", name)
            archive = with_gaps(archive, {name: era != index for index, name in enumerate(names)})
        return replace(drawn, archive=archive)


def _is_odd(count: int) -> Mask:
    return np.arange(count) >= 0.75 * count
