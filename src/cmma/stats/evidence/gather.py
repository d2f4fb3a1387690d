"""All the evidence on one candidate, as far as each piece can be had."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from cmma.common.errors import NotEstimableError
from cmma.stats.archive import Archive
from cmma.stats.estimators.fit import combine
from cmma.stats.evidence import proxy
from cmma.stats.evidence.sensitivity import Sensitivity, direct_effects, sensitivity
from cmma.stats.evidence.thinning import Fold
from cmma.stats.parts import Part, Quantity
from cmma.stats.verdict.candidate import Assessment

_MOST_INFLUENTIAL = 5


class Influence(Part):
    """The lift, or the slope where there is none, with one experiment left out."""

    experiment: str
    without: float


class Evidence(Part):
    influence: list[Influence] = []
    direct_effects: dict[str, Quantity] = {}
    sensitivity: Sensitivity | None = None
    backtest: proxy.Backtest | None = None
    usefulness: proxy.Usefulness | None = None


def gather_evidence(
    archive: Archive, assessment: Assessment, families: Sequence[str], folds: Sequence[Fold]
) -> Evidence:
    """`families` has the name of each of the archive's family numbers."""
    usefulness, backtest = None, None
    with suppress(NotEstimableError):
        usefulness = proxy.usefulness(archive, assessment.name, relevant=bool(assessment.responses))
    if not assessment.responses:
        return Evidence(usefulness=usefulness)
    with suppress(NotEstimableError):
        backtest = proxy.backtest(archive, assessment.name, folds)
    first = assessment.responses[0]
    headline = first.lift or combine(first.curve.linear, np.ones(1))
    order = np.argsort(-np.abs(headline.shifts), kind="stable")[:_MOST_INFLUENTIAL]
    return Evidence(
        influence=[
            Influence(experiment=families[number], without=headline.value + headline.shifts[number]) for number in order
        ],
        direct_effects=direct_effects(archive, assessment),
        sensitivity=sensitivity(archive, assessment),
        backtest=backtest,
        usefulness=usefulness,
    )
