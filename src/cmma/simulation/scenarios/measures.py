"""What a scenario of the study is: a replicate that takes measures, and the targets that their means must meet."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from cmma.stats.estimators.fit import Estimate

Measures = dict[str, float]


@dataclass(frozen=True)
class Target:
    """`unscreened` names the same measure with `robust = false` and `scale = "absolute"`, if that is taken."""

    measure: str
    label: str
    low: float = -np.inf
    high: float = np.inf
    unscreened: str | None = None


@dataclass(frozen=True)
class Scenario:
    """`share` is the part of the study's replicates that it runs."""

    name: str
    replicate: Callable[[Generator], Measures]
    targets: tuple[Target, ...] = ()
    share: float = 1.0


def score(name: str, estimate: Estimate, truth: float) -> Measures:
    """An estimate's error, squared error, coverage and significance, under this name."""
    low, high = estimate.ci
    return {
        f"{name} bias": estimate.value - truth,
        f"{name} squared error": (estimate.value - truth) ** 2,
        f"{name} coverage": low <= truth <= high,
        f"{name} significant": estimate.significant,
    }
