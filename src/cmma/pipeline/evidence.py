"""The evidence beside the verdict, in the result's terms."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cmma.common.errors import NotEstimableError
from cmma.result import model
from cmma.result.candidates import Agreement, Evidence, Influence, LevelSlope, Refit, Sensitivity, Usefulness
from cmma.result.parts import Backtest, Quantity
from cmma.stats.archive import Archive
from cmma.stats.estimators.fit import Estimate, combine
from cmma.stats.evidence import proxy, sensitivity
from cmma.stats.evidence.stability import leave_one_out
from cmma.stats.screen.screening import Screening
from cmma.stats.verdict.candidate import Assessment
from cmma.stats.verdict.decision import Decision

_MOST_INFLUENTIAL = 5


def quantity(*estimates: Estimate) -> Quantity:
    """The first estimate, with an interval that spans them all."""
    return Quantity(estimate=estimates[0].value, ci=Estimate.span(estimates))


def stability(
    screening: Screening, families: NDArray[Any], assessments: Sequence[Assessment], decision: Decision
) -> model.Stability | None:
    """Whether the verdict survives leaving out any one experiment, or None if that can't be tried."""
    if not (screening.model and any(assessment.responses for assessment in assessments)):
        return None
    refits = leave_one_out(screening.archive, screening.model, assessments, decision)
    flips = [
        model.Flip(experiment=families[number], status=other.status, contenders=list(other.contenders))
        for number, other in refits.flips.items()
    ]
    return model.Stability(survives=not flips, screened=len(families), refitted=refits.refitted, flips=flips)


def gather(archive: Archive, families: NDArray[Any], assessment: Assessment) -> Evidence:
    """A candidate's influence, sensitivity, backtest and usefulness, as far as each can be had."""
    usefulness = _usefulness(archive, assessment)
    if not assessment.responses:
        return Evidence(usefulness=usefulness)
    first = assessment.responses[0]
    headline = first.lift or combine(first.curve.linear, np.ones(1))
    order = np.argsort(-np.abs(headline.shifts), kind="stable")[:_MOST_INFLUENTIAL]
    return Evidence(
        influence=[
            Influence(experiment=families[number], without=headline.value + headline.shifts[number]) for number in order
        ],
        direct_effects={name: quantity(e) for name, e in sensitivity.direct_effects(archive, assessment).items()},
        sensitivity=_assumption_3(archive, assessment),
        backtest=_backtest(archive, assessment.name),
        usefulness=usefulness,
    )


def _assumption_3(archive: Archive, assessment: Assessment) -> Sensitivity:
    names = list(archive.covariates)
    refits = []
    choices = [[name] for name in names]
    if len(names) > 1:
        choices.insert(0, names)
    for dropped in choices:
        try:
            value, reason = quantity(*sensitivity.refit_without(archive, assessment, dropped)), None
        except NotEstimableError as error:
            value, reason = None, str(error)
        refits.append(Refit(dropped=dropped, value=value, reason=reason))
    agreement = []
    for name in names:
        by_level = sensitivity.slopes_by_level(archive, assessment.name, name)
        levels = [
            LevelSlope(level=level, trials=trials, slope=quantity(*slopes) if slopes else None)
            for level, (trials, slopes) in by_level.levels.items()
        ]
        agreement.append(Agreement(covariate=name, levels=levels, p_value=by_level.p_value))
    to_zero, to_insignificance = sensitivity.erasing_correlations(archive, assessment)
    return Sensitivity(
        refits=refits,
        agreement=agreement,
        erasing_correlation=to_zero,
        erasing_correlation_for_significance=to_insignificance,
    )


def _backtest(archive: Archive, name: str) -> Backtest | None:
    with suppress(NotEstimableError):
        return held_out(proxy.backtest(archive, name))
    return None


def held_out(found: proxy.HeldOut) -> Backtest:
    """A backtest in the result's terms."""
    return Backtest(
        skill=found.skill,
        shipped=found.shipped,
        shipped_on_kpi=found.shipped_on_kpi,
        gain=quantity(found.gain),
        gain_on_kpi=quantity(found.gain_on_kpi),
        gain_over_chance=quantity(found.gain_over_chance),
    )


def _usefulness(archive: Archive, assessment: Assessment) -> Usefulness | None:
    with suppress(NotEstimableError):
        movement = proxy.movement(archive, assessment.name, relevant=bool(assessment.responses))
        level = abs(archive.baselines.get(assessment.name, 0))
        return Usefulness(
            detectable=movement.detectable,
            typical_effect=movement.typical_effect,
            typical_effect_relative=movement.typical_effect / level if level else None,
            proxy_correlation=movement.proxy_correlation,
        )
    return None
