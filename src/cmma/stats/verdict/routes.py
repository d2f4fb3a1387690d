"""How each candidate reaches the KPI. The causes of a cause are found by the same model, with it in the KPI's place."""

from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Literal

import numpy as np

from cmma.common.errors import NotEstimableError
from cmma.stats.archive import Archive
from cmma.stats.estimators.fit import Estimate
from cmma.stats.lift import IMPROVEMENT
from cmma.stats.model import priors
from cmma.stats.model.causes import Model, fit_model
from cmma.stats.model.direction import Direction
from cmma.stats.model.followers import direction_of
from cmma.stats.trials import Floats
from cmma.stats.verdict.decision import Decision
from cmma.stats.verdict.paths import Equation, later_steps, total_change

Route = Literal["direct", "upstream", "follower", "unclear"]


@dataclass(frozen=True)
class Routes:
    """The graph of causes behind the drivers.

    Attributes:
        routes: Of each candidate that has a link to the KPI.
        steps: The equation of each step that has causes of its own, the earliest step first.
        total_lifts: Of each cause, where baselines allow.
        contradicted: The neighbours in a declared funnel of which tests moved the first without the second.
        may_follow_kpi: The contenders that neither the tests nor a funnel put before the KPI.
    """

    routes: Mapping[str, Route] = field(default_factory=dict)
    steps: Mapping[str, Equation] = field(default_factory=dict)
    total_lifts: Mapping[str, Estimate] = field(default_factory=dict)
    contradicted: Sequence[tuple[str, str]] = ()
    may_follow_kpi: Sequence[str] = ()

    def through(self, name: str) -> list[str]:
        return later_steps(self.steps, name)


def find_routes(archive: Archive, model: Model | None, decision: Decision) -> Routes:
    """`archive` is the screened one."""
    if model is None or decision.slopes is None:
        return Routes()
    graph, drivers = _Graph(archive, model, decision), decision.causes
    for name in drivers:
        graph.trace(name, [other for other in graph.suspects if graph.goes_with(other, name)])
    upstream = [name for step in graph.steps.values() for name in step.terms]
    after_kpi = [name for name in model.posterior.candidates if name in archive.after_kpi]
    known: dict[Route, Sequence[str]] = {
        "follower": [*model.followers, *after_kpi],
        "upstream": upstream,
        "direct": drivers,
    }
    routes = {name: route for route, names in known.items() for name in names}
    routes |= {name: graph.follower_or_unclear(name) for name in decision.linked if name not in routes}
    lifts, levels = {}, archive.baselines
    for name in dict.fromkeys([*drivers, *upstream]):
        if levels.get(name) and levels.get(archive.kpi):
            move = archive.sign(name) * IMPROVEMENT * abs(levels[name])
            if change := total_change(decision.slopes.equation, graph.steps, drivers, {name: move}, levels):
                lifts[name] = change.times(archive.sign(archive.kpi) / abs(levels[archive.kpi]))
    neighbours = dict.fromkeys(both for funnel in archive.funnels for both in pairwise(funnel))
    contradicted = [both for both in neighbours if graph.is_contradicted(*both)]
    may_follow = [name for name in decision.contenders if not graph.precedes_kpi(name)]
    return Routes(routes, graph.steps, lifts, contradicted, may_follow)


class _Graph:
    def __init__(self, archive: Archive, model: Model, decision: Decision) -> None:
        self.archive, self.model, self.decision, self.posterior = archive, model, decision, model.posterior
        self.steps: dict[str, Equation] = {}
        self._traced: set[str] = set()
        self._directions: dict[tuple[str, str], Direction] = {}
        # Noise that is not stated would look like lone moves, so no order is learnt without standard errors.
        self._weight = model.data.weight * archive.rows()[model.data.rows] * (not archive.noiseless)
        closeness = {
            name: max((abs(self.posterior.correlation(name, cause)) for cause in decision.causes), default=0)
            for name in self.posterior.proposed
        }
        least = priors.FOLLOWS_Z / np.sqrt(model.data.weight.sum())
        near = [name for name in closeness if name in decision.linked or closeness[name] > least]
        self.suspects = sorted(near, key=lambda name: -closeness[name])[: priors.MOST_ORDERED]

    def goes_with(self, name: str, driver: str) -> bool:
        """Whether it moves with this driver at least half as closely as with any other."""
        closeness = {
            cause: abs(self.posterior.correlation(name, cause)) for cause in self.decision.causes if cause != name
        }
        return name != driver and 2 * closeness[driver] >= max(closeness.values())

    def trace(self, name: str, suspects: Sequence[str], later: Collection[str] = ()) -> None:
        """Find the causes of `name` among `suspects` and the steps declared before it, and then their causes."""
        if name in self._traced:
            return
        self._traced.add(name)
        later, declared = {name, *later}, self.archive.declared_before(name) & set(self.posterior.proposed)
        earlier = [
            other
            for other in dict.fromkeys([*suspects, *sorted(declared)])
            if other not in later and later.isdisjoint(self.archive.declared_before(other))
            if other in declared or (self._helps(other, name) and self._direction(other, name).is_shown)
        ]
        if earlier and (equation := self._equation(name, earlier)):
            for cause in equation.terms:
                self.trace(cause, earlier, later)
            self.steps[name] = equation

    def follower_or_unclear(self, name: str) -> Route:
        """For a linked candidate that is no cause, by the driver that it moves with, or by the KPI if there is none."""
        kpi, leader = self.archive.kpi, self.decision.standings[name].by or self.archive.kpi
        is_beaten = self.decision.standings[name].outcome == "explained_away"
        is_declared = not self.archive.declared_before(name).isdisjoint([kpi, leader])
        is_refuted = is_beaten and name in self.suspects and self._direction(name, leader).is_refuted
        return "follower" if is_declared or is_refuted else "unclear"

    def precedes_kpi(self, name: str) -> bool:
        kpi = self.archive.kpi
        if name in self.archive.declared_before(kpi):
            return True
        return name in self.suspects[: priors.SHORTLIST] and self._beside_other_causes(name, kpi).is_shown

    def is_contradicted(self, first: str, second: str) -> bool:
        return {first, second} <= set(self.model.data.names) and self._beside_other_causes(first, second).is_refuted

    def _beside_other_causes(self, first: str, second: str) -> Direction:
        """Once what the second has from its other causes is taken out of it."""
        data, slopes, rest = self.model.data, self.decision.slopes, self._column(second)
        if slopes and second == self.archive.kpi:
            others = [driver.metrics for driver in self.decision.drivers if first not in driver.metrics]
            causes = {name: slopes.slope(name).value for group in others for name in group}
        else:
            causes = dict(zip(step.terms, step.coef, strict=True)) if (step := self.steps.get(second)) else {}
        for name in causes.keys() - {first, *later_steps(self.steps, first)}:
            rest -= causes[name] * self._column(name) * data.units / data.units[data.names.index(second)]
        return direction_of(self.model, self._column(first), rest, self._weight)

    def _helps(self, first: str, second: str) -> bool:
        """Whether a move in the first that is good for the KPI goes with such a move in the second.

        If not, the second is at most a harmful side effect. That is a trade-off, and no step of a route.
        """
        return self.posterior.correlation(first, second) * self._worth(first) * self._worth(second) > 0

    def _worth(self, name: str) -> float:
        """Of the sign of a driver's slope, or of what another candidate's moves bring through the drivers."""
        slopes, causes = self.decision.slopes, self.decision.causes
        assert slopes is not None
        gains = {cause: slopes.gain([cause]).value * self.archive.sign(cause) for cause in causes}
        return gains.get(name) or sum(self.posterior.correlation(name, cause) * gains[cause] for cause in causes)

    def _direction(self, first: str, second: str) -> Direction:
        if (first, second) not in self._directions:
            self._directions[first, second] = direction_of(
                self.model, self._column(first), self._column(second), self._weight
            )
        return self._directions[first, second]

    def _column(self, name: str) -> Floats:
        return (np.array(self.model.data.names) == name) * 1.0

    def _equation(self, name: str, earlier: Sequence[str]) -> Equation | None:
        own = replace(self.archive, kpi=name, candidates=tuple(earlier), max_degree=1)
        own = own.only(self.archive.rows())
        with suppress(NotEstimableError, np.linalg.LinAlgError):
            model = fit_model(own, robust=self.archive.robust and not own.noiseless)
            if groups := model.posterior.drivers:
                terms = [cause for group in groups for cause in group]
                (coef, cov), used = model.posterior.slopes(groups), [model.data.names.index(n) - 1 for n in terms]
                return Equation(
                    terms=terms, coef=coef[used].tolist(), cov=cov[np.ix_(used, used)].tolist(), df=model.df
                )
        return None
