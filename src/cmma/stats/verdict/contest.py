"""From fitted candidates to a winner, a tie or none."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import combinations
from typing import Literal

import numpy as np

from cmma.common.errors import NotEstimableError
from cmma.stats.archive import Archive
from cmma.stats.estimators.fit import ALPHA, Estimate, Fit, combine
from cmma.stats.estimators.relevance import adds_variation
from cmma.stats.verdict.candidate import (
    Assessment,
    Response,
    assess,
    deciding_estimator,
    gate,
    weights_for_lift,
)
from cmma.stats.verdict.doubts import is_upstream, noisy_causes

Status = Literal["winner", "tie", "none"]
Outcome = Literal[
    "winner",
    "contender",
    "smaller_lift",
    "explained_away",
    "harmful",
    "no_benefit",
    "not_fitted",
    "not_relevant",
]


@dataclass(frozen=True)
class Standing:
    """Where a candidate ended, and the candidate that beat it or explains it away, if any.

    With a `doubt`, `by` is the contender that would have beaten it: see `doubts`.
    """

    outcome: Outcome
    by: str | None = None
    doubt: Literal["too_noisy", "upstream", "understated_noise"] | None = None


@dataclass(frozen=True)
class Decision:
    """The verdict.

    Attributes:
        contenders: The winner, or those tied, the largest lift first.
        inseparable: Pairs of contenders that experiments never move apart.
        by_correlation: Where the verdict depends on the unknown noise correlation, the one at each value.
        tests: Every estimate that was tested on the way.
    """

    status: Status
    contenders: tuple[str, ...]
    standings: Mapping[str, Standing]
    inseparable: tuple[tuple[str, str], ...] = ()
    by_correlation: Mapping[float, "Decision"] = field(default_factory=dict)
    tests: tuple[Estimate, ...] = field(repr=False, default=())

    def agrees_with(self, other: "Decision") -> bool:
        same_winner = self.status != "winner" or self.contenders == other.contenders
        return self.status == other.status and same_winner


def decide(archive: Archive, assessments: Sequence[Assessment]) -> Decision:
    """The verdict, which is none if every benefit goes when the noise is as large as it may be."""
    decision = _at_each_correlation(archive, assessments)
    if decision.contenders and archive.cautious_factor > 1:
        noisier = archive.noisier(archive.cautious_factor)
        if not _any_benefit(noisier, [assess(noisier, a.name, gate(noisier, a.name)) for a in assessments]):
            lost = {
                name: Standing("no_benefit", doubt="understated_noise")
                for name, standing in decision.standings.items()
                if standing.outcome in ("winner", "contender", "smaller_lift", "explained_away")
            }
            return Decision("none", (), {**decision.standings, **lost}, tests=decision.tests)
    return decision


def weigh(archive: Archive) -> tuple[list[Assessment], Decision]:
    """Fit every candidate, and decide."""
    assessments = [assess(archive, name, gate(archive, name)) for name in archive.candidates]
    return assessments, decide(archive, assessments)


def _any_benefit(archive: Archive, assessments: Sequence[Assessment]) -> bool:
    for index in range(len(archive.correlations)):
        benefits = {a.name: a.responses[index].benefit for a in assessments if a.responses}
        if any(benefits[name].value > 0 for name in holm({name: b.p_value for name, b in benefits.items()})):
            return True
    return False


def _at_each_correlation(archive: Archive, assessments: Sequence[Assessment]) -> Decision:
    """A winner has to win at every assumed noise correlation."""
    decisions = [_Contest(archive, assessments, index).decide() for index in range(len(archive.correlations))]
    first = decisions[0]
    contenders = tuple(dict.fromkeys(name for decision in decisions for name in decision.contenders))
    agreed = all(first.agrees_with(decision) for decision in decisions)
    status = first.status if agreed else "tie"
    tied = {
        name: decision.standings[name] if decision.standings[name].doubt else Standing("contender")
        for decision in decisions[::-1]
        for name in decision.contenders
        if status == "tie"
    }
    return Decision(
        status,
        contenders,
        {**first.standings, **tied},
        first.inseparable,
        {} if agreed else dict(zip(archive.correlations, decisions, strict=True)),
        tuple(test for decision in decisions for test in decision.tests),
    )


def holm(p_values: Mapping[str, float]) -> list[str]:
    """The names whose tests are significant by Holm's step-down rule."""
    kept: list[str] = []
    for name in sorted(p_values, key=p_values.__getitem__):
        if p_values[name] >= ALPHA / (len(p_values) - len(kept)):
            break
        kept.append(name)
    return kept


class _Contest:
    """The verdict's steps at one noise correlation."""

    def __init__(self, archive: Archive, assessments: Sequence[Assessment], index: int) -> None:
        self.archive = archive
        self.correlation = archive.correlations[index]
        self.responses: dict[str, Response] = {a.name: a.responses[index] for a in assessments if a.responses}
        self.standings = {a.name: Standing("not_fitted" if a.relevance.passed else "not_relevant") for a in assessments}
        self.tests = [response.benefit for response in self.responses.values()]
        self._rivals = 1
        self._joint_fits: dict[tuple[str, ...], Fit | None] = {}

    def decide(self) -> Decision:
        significant = holm({name: response.benefit.p_value for name, response in self.responses.items()})
        field = sorted(name for name in significant if self.responses[name].benefit.value > 0)
        self._rivals = len(significant)
        for name in self.responses:
            self.standings[name] = Standing("harmful" if name in significant else "no_benefit")
        # A harmful metric can't win, but it can be what a bystander follows.
        field = self._drop_explained(field, significant)
        if len(field) > 2:
            field = self._drop_explained(field, field, among=field)
        if all(self.responses[name].lift for name in field):
            field = self._drop_outdone(field)
        doubted = self._doubts(field) if field and self.archive.robust else {}
        status: Status = "none" if not field else "winner" if len(field) == 1 and not doubted else "tie"
        self.standings |= {name: Standing("winner" if status == "winner" else "contender") for name in field} | doubted
        inseparable = tuple(both for both in combinations(field, 2) if self._joint(both) is None)
        return Decision(status, (*field, *doubted), self.standings, inseparable, tests=tuple(self.tests))

    def _doubts(self, field: list[str]) -> dict[str, Standing]:
        """The candidates that are out, and that the leader has not really beaten."""

        def out(*outcomes: Outcome) -> list[str]:
            return sorted(name for name, s in self.standings.items() if s.outcome in outcomes and name not in field)

        leader = field[0]
        noisy = noisy_causes(self.archive, leader, out("not_relevant", "not_fitted", "no_benefit"))
        doubted = {name: Standing("contender", leader, "too_noisy") for name in noisy}
        # If the leader only follows the KPI, the cause is the beaten rival with the strongest link of its own.
        beaten = out("explained_away", "smaller_lift")
        for rival in sorted(beaten, key=lambda name: self.responses[name].benefit.p_value)[:1]:
            if is_upstream(self.archive, rival, field, self.correlation, len(beaten)):
                doubted[rival] = Standing("contender", leader, "upstream")
        return doubted

    def _drop_explained(self, field: list[str], strongest_first: list[str], among: Sequence[str] = ()) -> list[str]:
        rivals: dict[str, list[str]] = {}
        for name in (name for name in strongest_first if name in field):
            rivals[name] = []
            for rival in strongest_first:
                if rival != name and self._explains_away(rival, name, among or (name, rival)):
                    rivals[name].append(rival)
                    if rivals.get(rival) == []:
                        break  # that rival is known to stand, so the other pairs need no fit
        if all(found and set(found) <= set(field) for found in rivals.values()):
            return field  # each explains away the next, in a circle
        for name, found in rivals.items():
            if found:
                by = next((rival for rival in found if not rivals.get(rival)), found[0])
                self.standings[name] = Standing("explained_away", by)
        return [name for name in field if not rivals[name]]

    def _explains_away(self, rival: str, name: str, among: Sequence[str]) -> bool:
        """Whether, fitted together, `rival` keeps its slope, `name` loses its own, and the two fates differ.

        The last condition matters for two causes that move almost as one: chance alone often makes
        one of them significant and the other not.
        """
        slopes = {metric: self.responses[metric].curve.linear.coef[0] for metric in (rival, name)}
        if not all(slopes.values()) or self._joint(among) is None:
            return False
        keeps, loses = (self._in_joint(among, {metric: 1 / slope}) for metric, slope in slopes.items())
        gap = self._in_joint(among, {rival: 1 / slopes[rival], name: -1 / slopes[name]})
        # Among many bystanders, one keeps a slope by chance.
        level = ALPHA / self._rivals if self.archive.robust else ALPHA
        # Only a gap in the rival's favour matters, and `_joint` refuses pairs that are too alike to have a real one.
        is_wide = gap.value > 0 and gap.p_value < (2 * ALPHA if self.archive.robust else ALPHA)
        return keeps.positive and not (loses.value > 0 and loses.p_value < level) and is_wide

    def _drop_outdone(self, field: list[str]) -> list[str]:
        """Leave those that the largest lift does not clearly lead."""
        field = sorted(field, key=lambda name: -self.responses[name].benefit.value)
        among = field if len(field) > 2 and self._joint(field) else None
        outdone = [name for name in field[1:] if self._leads(field[0], name, among or (field[0], name))]
        self.standings |= {name: Standing("smaller_lift", field[0]) for name in outdone}
        return [name for name in field if name not in outdone]

    def _leads(self, leader: str, name: str, among: Sequence[str]) -> bool:
        if self._joint(among) is None:
            return False
        alone = self.responses[leader].benefit.minus(self.responses[name].benefit)
        self.tests.append(alone)
        ahead, behind = (weights_for_lift(self.archive, metric, 1)[0] for metric in (leader, name))
        return alone.positive and self._in_joint(among, {leader: ahead, name: -behind}).positive

    def _in_joint(self, among: Sequence[str], weights: Mapping[str, float]) -> Estimate:
        fit = self._joint(among)
        assert fit is not None
        self.tests.append(combine(fit, np.array([weights.get(name, 0.0) for name in sorted(among)])))
        return self.tests[-1]

    def _joint(self, among: Sequence[str]) -> Fit | None:
        """The fit of several candidates' linear terms, or None where the trials can't separate them."""
        key = tuple(sorted(among))
        if key not in self._joint_fits:
            trials, fit = self.archive.trials(key, self.correlation), None
            with suppress(NotEstimableError, np.linalg.LinAlgError):
                fit = deciding_estimator(self.archive)(trials)
            # Where experiments hardly move two candidates apart, the fit leans to the more precise one.
            if fit and self.archive.robust and len(key) == 2 and not adds_variation(trials):
                fit = None
            self._joint_fits[key] = fit
        return self._joint_fits[key]
