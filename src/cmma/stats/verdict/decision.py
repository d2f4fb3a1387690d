"""From the model's drivers to a winner, a tie or none."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import combinations, product
from typing import Literal

import numpy as np

from cmma.stats.archive import Archive
from cmma.stats.estimators.fit import ALPHA, Estimate
from cmma.stats.estimators.relevance import gate
from cmma.stats.lift import IMPROVEMENT
from cmma.stats.model import priors
from cmma.stats.model.causes import Model
from cmma.stats.model.posterior import Group, Posterior
from cmma.stats.verdict.candidate import Assessment, assess
from cmma.stats.verdict.slopes import Slopes, slopes_held_fixed

Status = Literal["winner", "tie", "none"]
Outcome = Literal[
    "winner",
    "contender",
    "smaller_lift",
    "acts_through",
    "explained_away",
    "harmful",
    "no_benefit",
    "not_fitted",
    "not_relevant",
]
TieReason = Literal["both_drivers", "not_moved_apart", "not_measured_together", "too_noisy", "upstream", "hard_to_move"]


@dataclass(frozen=True)
class Standing:
    """Where a candidate ended, and the candidate that beat it or explains it away, if any."""

    outcome: Outcome
    by: str | None = None


@dataclass(frozen=True)
class Driver:
    """A set of candidates that holds a cause. `lift` is that of improving them all by 10%, if it can be had."""

    metrics: Group
    probability: float
    lift: Estimate | None


@dataclass(frozen=True)
class Decision:
    """The verdict.

    Attributes:
        contenders: The winner, or those tied, the largest lift first.
        drivers: The largest lift first.
        ties: Why each pair of contenders is tied. With "upstream", the first may only follow the KPI,
            and with "hard_to_move", no test came near a 10% move in it.
        linked: The candidates that go with the KPI when each is fitted alone.
    """

    status: Status
    contenders: Group
    standings: Mapping[str, Standing]
    drivers: Sequence[Driver] = ()
    ties: Mapping[tuple[str, str], TieReason] = field(default_factory=dict)
    slopes: Slopes | None = None
    linked: Group = ()

    @property
    def causes(self) -> list[str]:
        return [name for driver in self.drivers for name in driver.metrics]

    def held_fixed(self, name: str) -> tuple[Estimate, list[str]] | None:
        """A candidate's lift with the others held fixed, and their names. None if it can't be told from any."""
        ranked = [
            other
            for other, standing in self.standings.items()
            if standing.outcome not in ("not_fitted", "not_relevant")
        ]
        if len(ranked) < 2 or name not in ranked or any(name in d.metrics and len(d.metrics) > 1 for d in self.drivers):
            return None
        lift = self.slopes.lift([name]) if self.slopes else None
        return (lift, sorted(set(ranked) - {name})) if lift and lift.se else None

    def agrees_with(self, other: "Decision") -> bool:
        """Whether two decisions have the same status, and the same winner if there is one."""
        same_winner = self.status != "winner" or self.contenders == other.contenders
        return self.status == other.status and same_winner


def fit_and_decide(archive: Archive, model: Model | None) -> tuple[list[Assessment], Decision]:
    """Fit every candidate on its own, and decide."""
    assessments = [assess(archive, name, gate(archive, name)) for name in archive.candidates]
    return assessments, decide(archive, model, assessments)


def decide(archive: Archive, model: Model | None, assessments: Sequence[Assessment]) -> Decision:
    """A driver counts only if one of its members passes the relevance test."""
    by_name = {assessment.name: assessment for assessment in assessments}
    standings = {name: Standing("not_fitted" if a.relevance.passed else "not_relevant") for name, a in by_name.items()}
    if model is None:
        return Decision("none", (), standings)
    posterior = model.posterior
    groups = [group for group in posterior.drivers if any(by_name[name].relevance.passed for name in group)]
    slopes = slopes_held_fixed(archive, model, groups)
    drivers = [Driver(group, posterior.probability(*group), slopes.lift(group)) for group in groups]
    has_lifts = all(driver.lift for driver in drivers)
    drivers.sort(
        key=lambda driver: -driver.lift.value if has_lifts and driver.lift else -abs(slopes.gain(driver.metrics).value)
    )

    significant = holm({name: a.responses[0].benefit.p_value for name, a in by_name.items() if a.responses})
    linked = tuple(name for name in significant if name in posterior.candidates)
    causes = [name for group in groups for name in group]
    for name in posterior.candidates:
        if name in causes:
            standings[name] = Standing("harmful" if slopes.benefit([name]).value < 0 else "no_benefit")
        elif name in model.followers or name in archive.after_kpi:
            standings[name] = Standing("explained_away")
        elif name in linked and posterior.probability(name) < 0.5 and (causes or posterior.unlisted):
            standings[name] = Standing("explained_away", _followed(posterior, name, causes))
        elif by_name[name].responses:
            standings[name] = Standing("no_benefit")

    helping = [tuple(name for name in driver.metrics if standings[name].outcome != "harmful") for driver in drivers]
    helping = [group for group in helping if group and slopes.benefit(group).positive]
    out_of_reach = [group for group in helping if has_lifts and _is_hard_to_move(archive, model, group)]
    # Pairs of drivers of which the second gains clearly more in a usual test than the first, which nobody can move.
    outrun = [(hard, group) for hard in out_of_reach for group in helping if slopes.gains_more(group, hard)]
    outdone = [
        group
        for group in helping[1:]
        if has_lifts and slopes.benefit(helping[0], less=group).positive and (helping[0], group) not in outrun
    ]
    standings |= {name: Standing("smaller_lift", helping[0][0]) for group in outdone for name in group}
    leading = [group for group in helping if group not in outdone]
    contenders = [name for group in leading for name in group]
    easier = {both for hard, group in outrun for both in product(hard, group)}
    ties = dict(_tie(both, leading, easier, posterior, by_name) for both in combinations(contenders, 2))
    status: Status = "none" if not contenders else "winner" if tuple(contenders[:2]) in groups and not ties else "tie"
    standings |= dict.fromkeys(contenders, Standing("winner" if status == "winner" else "contender"))
    return Decision(status, tuple(contenders), standings, drivers, ties, slopes, linked)


def holm(p_values: Mapping[str, float]) -> list[str]:
    """The names whose tests are significant by Holm's step-down rule."""
    kept: list[str] = []
    for name in sorted(p_values, key=p_values.__getitem__):
        if p_values[name] >= ALPHA / (len(p_values) - len(kept)):
            break
        kept.append(name)
    return kept


def _followed(posterior: Posterior, name: str, causes: Collection[str]) -> str | None:
    """The cause that `name` moves most closely with, or None for an unlisted one."""
    if not causes or (posterior.unlisted and name in posterior.unlisted[1]):
        return None
    return max(causes, key=lambda cause: abs(posterior.correlation(name, cause)))


def _is_hard_to_move(archive: Archive, model: Model, group: Group) -> bool:
    """Whether no sound trial came near to improving any of them by 10%."""
    sound = model.by_trial(model.regression.weight * (model.best.responsibilities[0] > 0.5)) > 0
    largest = (np.abs(archive.effect(name)[sound & archive.rows(name)]).max(initial=0) for name in group)
    needed = (priors.WITHIN_REACH * IMPROVEMENT * abs(archive.baselines[name]) for name in group)
    return all(move < near for move, near in zip(largest, needed, strict=True))


def _tie(
    both: tuple[str, str],
    drivers: Sequence[Group],
    easier: Collection[tuple[str, str]],
    posterior: Posterior,
    own: Mapping[str, Assessment],
) -> tuple[tuple[str, str], TieReason]:
    """Why two contenders can't be told apart, with the two in the order that the reason has them."""
    for first, second in (both, both[::-1]):
        if first in posterior.in_doubt and second in posterior.heirs:
            return (first, second), "upstream"
        if (first, second) in easier:
            return (first, second), "hard_to_move"
    if posterior.are_apart(*both):
        return both, "not_measured_together"
    if not any(set(both) <= set(group) for group in drivers):
        return both, "both_drivers"
    return both, "not_moved_apart" if all(own[name].relevance.passed for name in both) else "too_noisy"
