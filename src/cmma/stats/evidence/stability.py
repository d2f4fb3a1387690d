"""Whether the verdict survives leaving out any one experiment, or family of experiments."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from cmma.stats.archive import Archive
from cmma.stats.estimators.relevance import MIN_STRENGTH
from cmma.stats.model import priors
from cmma.stats.model.causes import Model
from cmma.stats.model.search import log_evidence
from cmma.stats.trials import Floats, Groups
from cmma.stats.verdict.candidate import Assessment, gate
from cmma.stats.verdict.decision import Decision, decide

# The experiments that are refitted for each way in which one may change the verdict.
_REFITS = 2


@dataclass(frozen=True)
class LeaveOneOut:
    """`flips` has the verdict without each experiment (by number) that changes it."""

    refitted: int
    flips: dict[int, Decision]


def leave_one_out(archive: Archive, model: Model, assessments: Sequence[Assessment], decision: Decision) -> LeaveOneOut:
    """Screen all experiments from the fits at hand, and decide afresh without each of those nearest to a flip."""
    contenders = [assessment for assessment in assessments if assessment.name in decision.contenders]
    risks = [*_shifts(archive, model), *_gate_risks(contenders)]
    nearest = {int(number) for risk in risks for number in np.argsort(-risk, kind="stable")[:_REFITS]}
    flips = {}
    for number in sorted(nearest):
        rest = archive.only(archive.family_number != number)
        gated = [replace(a, relevance=gate(rest, a.name)) if a.name in decision.contenders else a for a in assessments]
        again = decide(rest, model.without(archive.family_number == number), gated)
        if not decision.agrees_with(again):
            flips[number] = again
    return LeaveOneOut(len(nearest), flips)


def _shifts(archive: Archive, model: Model) -> list[Floats]:
    """By experiment: how far leaving it out lowers and raises the closest call's probability, and moves the slopes."""
    families, best = Groups(archive.family_number[model.data.rows]), model.best
    added = families.sum(model.regression.weight[:, None] * np.array([fit.log_densities for fit in model.fits]).T)
    terms = np.arange(len(model.terms.parent))
    chances = special.softmax(log_evidence(model.fits, len(terms), added), axis=1) @ [
        np.isin(terms, fit.terms) for fit in model.fits
    ]
    closest = chances[
        :, np.abs(special.logit(np.median(chances, axis=0).clip(0, 1)) - special.logit(priors.CREDIBLE)).argmin()
    ]
    return [-closest, closest, np.abs(families.sum((best.weights * best.residuals * best.predicted).sum(axis=0)))]


def _gate_risks(contenders: Sequence[Assessment]) -> list[Floats]:
    """By experiment, its share of Q, for each contender that would fail the relevance test without the largest."""
    return [
        gate._q_shares
        for gate in (assessment.relevance for assessment in contenders)
        if gate.f and gate.strength and gate.strength - gate._q_shares.max() * gate.f * gate.df**0.5 < MIN_STRENGTH
    ]
