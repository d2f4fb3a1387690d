"""Everything that is fitted for one candidate on its own."""

from dataclasses import dataclass

import numpy as np

from cmma.common.errors import NotEstimableError
from cmma.common.terms import powers
from cmma.stats.archive import Archive
from cmma.stats.estimators.corrected import fit_corrected
from cmma.stats.estimators.degree import Curve, Estimator, fit_curve
from cmma.stats.estimators.fit import Estimate, combine
from cmma.stats.estimators.paper import fit_paper, fit_paper_with_jackknife
from cmma.stats.estimators.relevance import Relevance, gate, supported_degree
from cmma.stats.lift import lift_weights
from cmma.stats.trials import Floats


@dataclass(frozen=True)
class Response:
    """A candidate's deciding fit at one noise correlation. `benefit` is above 0 where improving it helps."""

    curve: Curve
    lift: Estimate | None
    benefit: Estimate


@dataclass(frozen=True)
class Assessment:
    """One candidate. `responses` follows `Archive.correlations`, and is empty where `reason` says why."""

    name: str
    relevance: Relevance
    responses: tuple[Response, ...] = ()
    reason: str | None = None
    lift_reason: str | None = None


def deciding_estimator(archive: Archive) -> Estimator:
    """The corrected estimator, or the paper's where there are no standard errors."""
    return fit_paper_with_jackknife if archive.noiseless else fit_corrected


def paper_curve(archive: Archive, name: str) -> Curve:
    """The paper's fit, with no gate before it."""
    return fit_curve(archive.trials(powers(name, archive.known_degree(name, with_noise=False))), fit_paper)


def assess(archive: Archive, name: str, relevance: Relevance) -> Assessment:
    """What can't be fitted is left empty, with the reason."""
    if not relevance.passed:
        return Assessment(name, relevance, reason=relevance.reason)
    if reason := archive.why_unrankable(name):
        return Assessment(name, relevance, reason=reason)
    try:
        curves = [_curve(archive, name, correlation) for correlation in archive.correlations]
    except (NotEstimableError, np.linalg.LinAlgError) as error:
        return Assessment(name, relevance, reason=str(error))
    try:
        lifts = [combine(curve.fit, weights_for_lift(archive, name, curve.fit.degree)) for curve in curves]
    except NotEstimableError as error:
        direction = np.array([archive.sign(name) * archive.sign(archive.kpi)], dtype=float)
        responses = tuple(Response(curve, None, combine(curve.linear, direction)) for curve in curves)
        return Assessment(name, relevance, responses, lift_reason=str(error))
    return Assessment(name, relevance, tuple(map(Response, curves, lifts, lifts)))


def lift_interval(assessment: Assessment, other_scale: Archive | None) -> tuple[float, float]:
    """For a candidate with a lift: the interval that holds at each noise correlation, and on each possible scale."""
    responses, name = assessment.responses, assessment.name
    if other_scale is not None:
        responses += assess(other_scale, name, gate(other_scale, name)).responses
    return Estimate.span([response.lift for response in responses if response.lift])


def weights_for_lift(archive: Archive, name: str, degree: int) -> Floats:
    """The weights that turn a fit's coefficients into the lift of a 10% improvement."""
    for term in (archive.kpi, *powers(name, degree)):
        if term not in archive.baselines:
            raise NotEstimableError(f"the level of {term} is unknown; give it under [baselines]")
    for metric in (archive.kpi, name):
        if archive.baselines[metric] == 0:
            raise NotEstimableError(f"the baseline of {metric} is zero, or can't be told from zero")
    levels = [archive.baselines[term] for term in powers(name, degree)]
    return lift_weights(levels, archive.baselines[archive.kpi], archive.sign(name), archive.sign(archive.kpi))


def _curve(archive: Archive, name: str, correlation: float) -> Curve:
    terms = powers(name, archive.known_degree(name, with_noise=not archive.noiseless))
    trials = archive.trials(terms, correlation)
    return fit_curve(trials.up_to(supported_degree(trials)), deciding_estimator(archive))
