"""Whether the verdict survives leaving out any one experiment, or family of experiments."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cmma.stats.archive import Archive
from cmma.stats.estimators.fit import critical_value
from cmma.stats.estimators.relevance import MIN_STRENGTH
from cmma.stats.trials import Floats
from cmma.stats.verdict.candidate import Assessment
from cmma.stats.verdict.contest import Decision, weigh

# Deciding again takes one fit for each candidate and pair. This many fits bound the time, whatever the size.
_FIT_BUDGET = 200
_FEWEST_REFITS = 2
# Worth refitting: the five riskiest, and any other that takes a test a quarter of the way to its threshold.
_ALWAYS_WANTED, _CLOSE_CALL = 5, 0.25


@dataclass(frozen=True)
class LeaveOneOut:
    """`flips` has the verdict without each experiment (by number) that changes it."""

    refitted: int
    flips: dict[int, Decision]


def leave_one_out(archive: Archive, assessments: Sequence[Assessment], decision: Decision) -> LeaveOneOut:
    """Screen all experiments by the jackknife, and decide afresh without each of those nearest to a flip."""
    risk = _risk(archive, assessments, decision)
    ranked = sum(bool(assessment.responses) for assessment in assessments)
    fits = (len(assessments) + ranked * (ranked + 1) // 2) * len(archive.correlations)
    wanted = max(int((risk > _CLOSE_CALL).sum()), _ALWAYS_WANTED)
    nearest = np.argsort(-risk, kind="stable")[: max(min(wanted, _FIT_BUDGET // fits), _FEWEST_REFITS)]
    flips = {}
    for experiment in nearest:
        rest = archive.only(archive.family_number != experiment)
        again = weigh(rest)[1]
        if not decision.agrees_with(again):
            flips[int(experiment)] = again
    return LeaveOneOut(len(nearest), flips)


def _risk(archive: Archive, assessments: Sequence[Assessment], decision: Decision) -> Floats:
    """By experiment: how much of the way to its threshold leaving it out takes the closest test."""
    risk = np.zeros(archive.family_number.max() + 1)

    def raise_to(moves: Floats, margin: float) -> None:
        risk[: len(moves)] = np.maximum(risk[: len(moves)], moves / (abs(margin) + 0.1))

    for test in decision.tests:
        if test.se > 0:
            t, shifts = test.value / test.se, test.shifts / test.se
            margin = abs(t) - critical_value(test.df)
            without = np.abs(t + shifts) / np.sqrt(np.maximum(1 - shifts**2, 0.05))
            raise_to(np.sign(margin) * (abs(t) - without), margin)
    for relevance in (assessment.relevance for assessment in assessments):
        if relevance.f is not None and relevance.strength is not None:
            drops = relevance._q_shares * relevance.f * np.sqrt(relevance.df)
            raise_to(drops * relevance.passed, relevance.strength - MIN_STRENGTH)
    return risk
