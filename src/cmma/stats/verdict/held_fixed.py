"""Each candidate's lift with the other candidates held fixed."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from cmma.common.errors import NotEstimableError
from cmma.stats.archive import Archive
from cmma.stats.estimators.fit import Estimate, Fit, combine
from cmma.stats.estimators.relevance import adds_variation
from cmma.stats.verdict.candidate import Assessment, deciding_estimator, weights_for_lift
from cmma.stats.verdict.contest import Decision

# Holding one more candidate fixed must leave this share of the trials, and this many for each slope.
_MOST_TRIALS, _TRIALS_A_SLOPE = 0.8, 5


@dataclass(frozen=True)
class HeldFixed:
    """`lifts` follows `Archive.correlations`. `differs` says that it is clearly not the lift fitted alone."""

    lifts: list[Estimate]
    others: list[str]
    differs: bool


def lifts_held_fixed(archive: Archive, assessments: Sequence[Assessment], decision: Decision) -> dict[str, HeldFixed]:
    """From one fit of as many candidates as experiments move apart. One that is left out is then fitted beside them.

    Those that may be causes are always in, so there is no such lift where they can't be told apart.
    """
    fitted = {a.name: a for a in assessments if a.responses}
    causes = ("winner", "contender", "smaller_lift")
    held = sorted(name for name in fitted if decision.standings[name].outcome in causes)
    for name in sorted(fitted.keys() - held, key=lambda name: (fitted[name].responses[0].benefit.p_value, name)):
        if _can_join(archive, held, name):
            held.append(name)
    together, found = _fits(archive, held), {}
    for name, assessment in fitted.items():
        names = held if name in held else [*held, name]
        fits = together if name in held else _fits(archive, names)
        if fits and assessment.responses[0].lift:
            found[name] = _held_fixed(archive, assessment, names, fits)
    return found


def _can_join(archive: Archive, held: list[str], name: str) -> bool:
    trials = archive.trials([*held, name], archive.correlations[0])
    enough = max(_MOST_TRIALS * archive.rows(*held).sum(), _TRIALS_A_SLOPE * trials.regressors + trials.design.shape[1])
    return not held or (
        len(trials.effects) >= enough and adds_variation(trials) and bool(_fits(archive, [*held, name]))
    )


def _fits(archive: Archive, names: list[str]) -> list[Fit]:
    with suppress(NotEstimableError, np.linalg.LinAlgError):
        return [deciding_estimator(archive)(archive.trials(names, rho)) for rho in archive.correlations if names]
    return []


def _held_fixed(archive: Archive, assessment: Assessment, names: list[str], fits: list[Fit]) -> HeldFixed:
    weight, lifts, gaps = weights_for_lift(archive, assessment.name, 1), [], []
    for response, fit in zip(assessment.responses, fits, strict=True):
        # The joint fit is of straight lines. A curve keeps the share of its lift that its straight line keeps.
        straight = combine(response.curve.linear, weight)
        bend = response.benefit.value / straight.value if straight.significant else 1.0
        lifts.append(combine(fit, bend * weight * (np.array(names) == assessment.name)))
        gaps.append(lifts[-1].minus(combine(response.curve.linear, bend * weight)))
    alone = assessment.responses[0].benefit
    differs = all(gap.significant for gap in gaps) and not alone.ci[0] < lifts[0].value < alone.ci[1]
    return HeldFixed(lifts, sorted(set(names) - {assessment.name}), differs)
