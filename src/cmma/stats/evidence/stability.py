"""Whether the verdict survives leaving out any one experiment, or family of experiments."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from cmma.stats.archive import Archive
from cmma.stats.estimators.relevance import MIN_STRENGTH, gate
from cmma.stats.model import priors
from cmma.stats.model.causes import Model
from cmma.stats.model.search import log_evidence
from cmma.stats.parts import Part
from cmma.stats.trials import Floats, Groups
from cmma.stats.verdict.candidate import Assessment
from cmma.stats.verdict.decision import Decision, Status, decide

# The experiments that are refitted for each way in which one may change the verdict.
_REFITS = 2


class Flip(Part):
    """The verdict without one experiment."""

    experiment: str
    status: Status
    contenders: list[str]


class Stability(Part):
    """Whether the verdict survives leaving out any one experiment. All are screened, and some refitted."""

    survives: bool
    screened: int
    refitted: int
    flips: list[Flip]


def leave_one_out(
    archive: Archive, model: Model, assessments: Sequence[Assessment], decision: Decision, families: Sequence[str]
) -> Stability:
    """Screen all experiments from the fits at hand, and decide afresh without each of those nearest to a flip.

    `families` has the name of each of the archive's family numbers.
    """
    contenders = [assessment for assessment in assessments if assessment.name in decision.contenders]
    risks = [*_shifts(archive, model), *_gate_risks(contenders)]
    nearest = {int(number) for risk in risks for number in np.argsort(-risk, kind="stable")[:_REFITS]}
    flips = []
    for number in sorted(nearest):
        rest = archive.only(archive.family_number != number)
        gated = [replace(a, relevance=gate(rest, a.name)) if a.name in decision.contenders else a for a in assessments]
        again = decide(rest, model.without(archive.family_number == number), gated)
        if not decision.agrees_with(again):
            flips.append(Flip(experiment=families[number], status=again.status, contenders=list(again.contenders)))
    return Stability(survives=not flips, screened=len(families), refitted=len(nearest), flips=flips)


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
        test.q_shares
        for test in (assessment.relevance for assessment in contenders)
        if test.f and test.strength and test.strength - test.q_shares.max() * test.f * test.df**0.5 < MIN_STRENGTH
    ]
