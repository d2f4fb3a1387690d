"""What a scenario of the study is: a replicate that takes measures, and the targets that their means must meet."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import numpy as np
from numpy.random import Generator

from cmma.stats.archive import Archive
from cmma.stats.estimators.fit import Estimate
from cmma.stats.estimators.relevance import gate
from cmma.stats.screen.screening import Screening, screen
from cmma.stats.verdict.candidate import Assessment, assess
from cmma.stats.verdict.decision import Decision, fit_and_decide

W = TypeVar("W")
Measures = dict[str, float]


@dataclass(frozen=True)
class Mean:
    """The mean of a measure that is a plain number."""

    measure: str


@dataclass(frozen=True)
class Ratio:
    """A measure's mean over that of the best of its `rivals`. With `rmse`, they name estimators, and less is better."""

    measure: str
    rivals: tuple[str, ...]
    rmse: bool = False


# A measure's name alone stands for its mean, as a share.
Statistic = str | Mean | Ratio


@dataclass(frozen=True)
class Target:
    """`unscreened` names the same measure with `robust = false` and `scale = "absolute"`, if that is taken."""

    statistic: Statistic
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


def scenario(
    replicate: Callable[[W, Generator], Measures], name: str, world: W, *targets: Target, share: float = 1.0
) -> Scenario:
    return Scenario(name, partial(replicate, world), targets, share)


def screen_and_assess(archive: Archive, candidate: str) -> Assessment:
    screened = screen(archive).archive
    return assess(screened, candidate, gate(screened, candidate))


def screen_and_decide(archive: Archive) -> tuple[Screening, Decision]:
    screening = screen(archive)
    return screening, fit_and_decide(screening.archive, screening.model)[1]


def judge(decision: Decision, causes: Collection[str]) -> Measures:
    """A verdict against the true causes, of which the main one is named "cause"."""
    return {
        "wrong": bool(decision.contenders) and set(causes).isdisjoint(decision.contenders),
        "cause wins": decision.status == "winner" and decision.contenders == ("cause",),
        "none": decision.status == "none",
    }


def score(name: str, estimate: Estimate, truth: float) -> Measures:
    """An estimate's error, squared error, coverage and significance, under this name."""
    low, high = estimate.ci
    return {
        f"{name} bias": estimate.value - truth,
        f"{name} squared error": (estimate.value - truth) ** 2,
        f"{name} coverage": low <= truth <= high,
        f"{name} significant": estimate.significant,
    }
