"""The direct drivers' weighted sum, as one metric for the team's own platform. docs/replay.md describes it."""

from collections.abc import Mapping, Sequence
from datetime import date

import numpy as np

from cmma.result.causes import Area
from cmma.result.forecasts import Blend
from cmma.stats.parts import Interval, Part, Quantity


class Weighted(Part):
    """`weights` are in the KPI's units for one unit of each metric.

    `traffic` is how many times the units the KPI needs, to show an effect through these metrics as clearly.
    """

    weights: dict[str, float]
    ci: dict[str, Interval]
    traffic: float | None

    def allows(self, weights: Mapping[str, float]) -> bool:
        """Whether these are for the same metrics, and each lies within its interval."""
        return weights.keys() == self.ci.keys() and all(low <= weights[m] <= high for m, (low, high) in self.ci.items())


class Score(Weighted):
    """`areas` has the score of each area with a driver, where areas differ."""

    areas: dict[str, Weighted] = {}

    @property
    def offered(self) -> Mapping[str, Weighted]:
        """The scores to use, by area. The name is empty where one serves all."""
        return self.areas or {"": self}


class ScoreInUse(Part):
    """The `weights` by area as they were when they last moved enough to renew the score, `since` which they stand."""

    since: date
    weights: dict[str, dict[str, float]]


def score_of(weights: Mapping[str, Quantity], areas: Sequence[Area], blend: Blend | None) -> Score | None:
    """None where there is no driver."""
    by_area = {area.level: _weighted(area.weights, blend) for area in areas if area.weights}
    return Score(**dict(_weighted(weights, blend)), areas=by_area) if by_area or (weights and not areas) else None


def score_in_use(score: Score | None, before: ScoreInUse | None, today: date) -> ScoreInUse | None:
    """That of the run `before`, as long as today's score allows it."""
    if not score:
        return None
    offered = score.offered
    if (
        before
        and before.weights.keys() == offered.keys()
        and all(offered[area].allows(own) for area, own in before.weights.items())
    ):
        return before
    return ScoreInUse(since=today, weights={area: own.weights for area, own in offered.items()})


def _weighted(weights: Mapping[str, Quantity], blend: Blend | None) -> Weighted:
    plain, traffic = {name: weight.estimate for name, weight in weights.items()}, None
    if blend and plain and plain.keys() <= set(blend.metrics):
        noise, vector = blend.fits[0].noise, np.array([plain.get(name, 0) for name in blend.metrics])
        traffic = float(noise[0, 0] / (vector @ noise @ vector))
    return Weighted(weights=plain, ci={name: own.ci for name, own in weights.items()}, traffic=traffic)
