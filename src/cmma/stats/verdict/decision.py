"""From the model's drivers to a winner, a tie or none."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import combinations
from typing import Literal

from cmma.stats.archive import Archive
from cmma.stats.estimators.fit import ALPHA, Estimate
from cmma.stats.estimators.relevance import gate
from cmma.stats.model.causes import Model
from cmma.stats.model.posterior import Group, Posterior
from cmma.stats.verdict.candidate import Assessment, assess
from cmma.stats.verdict.consequence import is_upstream
from cmma.stats.verdict.slopes import Slopes, slopes_held_fixed

Status = Literal["winner", "tie", "none"]
Outcome = Literal[
    "winner", "contender", "smaller_lift", "explained_away", "harmful", "no_benefit", "not_fitted", "not_relevant"
]
TieReason = Literal["both_drivers", "not_moved_apart", "not_measured_together", "too_noisy", "upstream"]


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
        ties: Why each pair of contenders is tied. With "upstream", the first may only follow the KPI.
    """

    status: Status
    contenders: Group
    standings: Mapping[str, Standing]
    drivers: Sequence[Driver] = ()
    ties: Mapping[tuple[str, str], TieReason] = field(default_factory=dict)
    slopes: Slopes | None = None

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

    linked = holm({name: a.responses[0].benefit.p_value for name, a in by_name.items() if a.responses})
    causes = [name for group in groups for name in group]
    for name in posterior.candidates:
        if name in causes:
            standings[name] = Standing("harmful" if slopes.benefit([name]).value < 0 else "no_benefit")
        elif name in linked and posterior.probability(name) < 0.5 and (causes or posterior.unlisted):
            standings[name] = Standing("explained_away", _followed(posterior, name, causes))
        elif by_name[name].responses:
            standings[name] = Standing("no_benefit")

    helping = [tuple(name for name in driver.metrics if standings[name].outcome != "harmful") for driver in drivers]
    helping = [group for group in helping if group and slopes.benefit(group).positive]
    outdone = [group for group in helping[1:] if has_lifts and slopes.benefit(helping[0], less=group).positive]
    standings |= {name: Standing("smaller_lift", helping[0][0]) for group in outdone for name in group}
    leading = [group for group in helping if group not in outdone]
    contenders = [name for group in leading for name in group]
    ties = {both: _tie_reason(both, leading, posterior, by_name) for both in combinations(contenders, 2)}
    if contenders and archive.robust and (rival := _upstream_rival(archive, model, contenders, causes, by_name)):
        ties[contenders[0], rival] = "upstream"
        contenders.append(rival)
    status: Status = "none" if not contenders else "winner" if tuple(contenders[:2]) in groups and not ties else "tie"
    standings |= dict.fromkeys(contenders, Standing("winner" if status == "winner" else "contender"))
    return Decision(status, tuple(contenders), standings, drivers, ties, slopes)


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


def _tie_reason(
    both: tuple[str, str], drivers: Sequence[Group], posterior: Posterior, own: Mapping[str, Assessment]
) -> TieReason:
    """Why a candidate can't be told from the leader."""
    if posterior.are_apart(*both):
        return "not_measured_together"
    if not any(set(both) <= set(group) for group in drivers):
        return "both_drivers"
    return "not_moved_apart" if all(own[name].relevance.passed for name in both) else "too_noisy"


def _upstream_rival(
    archive: Archive, model: Model, contenders: list[str], causes: list[str], own: Mapping[str, Assessment]
) -> str | None:
    """If the leader only follows the KPI, the cause is the beaten rival with the strongest link of its own."""
    links = {name: a.responses[0].benefit for name, a in sorted(own.items()) if a.responses and name not in contenders}
    if not (beaten := [name for name, link in links.items() if link.positive]):
        return None
    rival = min(beaten, key=lambda name: links[name].p_value)
    field = [name for name in dict.fromkeys([*contenders, *causes]) if name != rival]
    trials = archive.only(model.by_trial(model.regression.weight) > 0)
    return rival if is_upstream(trials, rival, field, len(beaten)) else None
