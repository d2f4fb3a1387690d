"""A candidate's figures when it is fitted alone: its curves, the paper's estimators and the evidence."""

import math
from collections.abc import Sequence

import numpy as np

from cmma.common.errors import NotEstimableError
from cmma.pipeline.summarize import Summary
from cmma.result.candidates import FitSummary, OwnFit, Response, Tested
from cmma.stats.estimators.comparison import compare_estimators
from cmma.stats.estimators.degree import Curve
from cmma.stats.estimators.fit import Estimate, combine
from cmma.stats.evidence.gather import gather_evidence
from cmma.stats.lift import elasticity
from cmma.stats.screen.screening import Screening
from cmma.stats.verdict.candidate import Assessment, lift_interval, paper_curve


def own_fit(summary: Summary, screening: Screening, assessment: Assessment) -> OwnFit:
    archive, name, responses = screening.archive, assessment.name, assessment.responses
    rows, level = summary.archive.rows(name), archive.baselines.get(name)
    effects = (summary.archive if screening.scale == "absolute" else archive).effect(name)[archive.rows(name)]
    try:
        paper, paper_reason = _fit_summary([paper_curve(summary.archive, name)], level), None
    except (NotEstimableError, np.linalg.LinAlgError) as error:
        paper, paper_reason = None, str(error)
    lift = None
    if lifts := [response.lift for response in responses if response.lift]:
        lift = _tested(lifts).model_copy(update={"ci": lift_interval(assessment, screening.other_scale)})
    corrected = [] if archive.noiseless else [response.curve for response in responses]
    comparison, comparison_reason = _comparison(summary, assessment)
    return OwnFit(
        trials=int(rows.sum()),
        experiments=len(np.unique(archive.experiment[rows])),
        relevant=assessment.relevance.passed,
        relevance=assessment.relevance,
        corrected=_fit_summary(corrected, level) if corrected else None,
        corrected_reason=None if corrected else assessment.reason or "the sources give no standard errors",
        paper=paper,
        paper_reason=paper_reason,
        lift=lift,
        lift_reason=assessment.reason or assessment.lift_reason,
        effect_range=(effects.min(), effects.max()) if len(effects) else None,
        responses=[
            Response(
                noise_correlation=rho if archive.lacks_covariances else None,
                coef=response.curve.fit.coef.tolist(),
                cov=response.curve.fit.cov.tolist(),
                df=response.curve.fit.df,
            )
            for rho, response in zip(archive.correlations, responses, strict=False)
        ],
        comparison=comparison,
        comparison_reason=comparison_reason,
        evidence=gather_evidence(archive, assessment, list(summary.families), summary.folds),
    )


def _tested(estimates: Sequence[Estimate]) -> Tested:
    """The first estimate, with the widest interval and the weakest p-value of them all."""
    p_value = max(estimate.p_value for estimate in estimates)
    if len({estimate.value > 0 for estimate in estimates}) > 1:
        p_value = 1.0  # somewhere between the assumed correlations, the estimate is 0
    return Tested(estimate=estimates[0].value, ci=Estimate.span(estimates), se=estimates[0].se, p_value=p_value)


def _fit_summary(curves: Sequence[Curve], level: float | None) -> FitSummary:
    """A curve in the result's terms, with intervals that span all assumed noise correlations."""
    fit = curves[0].fit
    at_level = float(elasticity(fit.coef, level)) if level else math.nan
    return FitSummary(
        degree=fit.degree,
        coef=fit.coef.tolist(),
        se=fit.se.tolist(),
        ci=[Estimate.span([combine(curve.fit, unit) for curve in curves]) for unit in np.eye(fit.degree)],
        wald=list(curves[0].tests),
        linear=_tested([combine(curve.linear, np.ones(1)) for curve in curves]),
        elasticity=None if math.isnan(at_level) else at_level,
    )


def _comparison(summary: Summary, assessment: Assessment) -> tuple[dict[str, Tested] | None, str | None]:
    """The slopes by the paper's other estimators, or why there are none."""
    if assessment.name not in summary.arms:
        return None, "it needs unit rows, or arms with covariances"
    if not assessment.responses:
        return None, assessment.reason
    try:
        slopes = compare_estimators(summary.archive.trials([assessment.name]), summary.arms[assessment.name])
    except NotEstimableError as error:
        return None, str(error)
    return {name: _tested([estimate]) for name, estimate in slopes.items()}, None
