"""The direct drivers' weighted sum, as one metric for the team's own platform. docs/replay.md describes it."""

from collections.abc import Mapping, Sequence
from datetime import date

import numpy as np

from cmma.result.causes import Area
from cmma.result.forecasts import Blend
from cmma.stats.parts import Interval, Part, Quantity


class Weighted(Part):
    """`weights` are in the KPI's units for one unit of each metric.

    Attributes:
        traffic: How many times the units the KPI needs, to show an effect through these metrics as clearly.
        in_use: The weights when they last moved enough to renew the score.
    """

    weights: dict[str, float]
    ci: dict[str, Interval]
    traffic: float | None
    in_use: dict[str, float]

    def still_allows(self, other: "Weighted") -> bool:
        """Whether the `other`'s weights in use are for the same metrics, and each lies within its interval."""
        old = other.in_use
        return old.keys() == self.ci.keys() and all(low <= old[name] <= high for name, (low, high) in self.ci.items())


class Score(Weighted):
    """`areas` has the score of each area with a driver, where areas differ. `renewed` is when `in_use` was set."""

    areas: dict[str, Weighted] = {}
    renewed: date | None = None


def score_of(weights: Mapping[str, Quantity], areas: Sequence[Area], blend: Blend | None) -> Score | None:
    """None where there is no driver."""
    by_area = {area.level: _weighted(area.weights, blend) for area in areas if area.weights}
    return Score(**dict(_weighted(weights, blend)), areas=by_area) if by_area or (weights and not areas) else None


def carried_over(score: Score | None, before: Score | None, today: date) -> Score | None:
    """With the weights in use `before`, unless any has moved enough to renew the score."""
    if not score:
        return None
    if not (before and before.areas.keys() == score.areas.keys()):
        return score.model_copy(update={"renewed": today})
    pairs = [(own, before.areas[level]) for level, own in score.areas.items()] or [(score, before)]
    if not all(own.still_allows(old) for own, old in pairs):
        return score.model_copy(update={"renewed": today})
    areas = {level: own.model_copy(update={"in_use": before.areas[level].in_use}) for level, own in score.areas.items()}
    return score.model_copy(update={"in_use": before.in_use, "areas": areas, "renewed": before.renewed})


def _weighted(weights: Mapping[str, Quantity], blend: Blend | None) -> Weighted:
    plain, traffic = {name: weight.estimate for name, weight in weights.items()}, None
    if blend and plain and plain.keys() <= set(blend.metrics):
        noise, vector = blend.fits[0].noise, np.array([plain.get(name, 0) for name in blend.metrics])
        traffic = float(noise[0, 0] / (vector @ noise @ vector))
    return Weighted(weights=plain, ci={name: own.ci for name, own in weights.items()}, traffic=traffic, in_use=plain)
