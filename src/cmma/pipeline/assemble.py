"""Putting what the stages found into a `Result`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import get_args

import numpy as np

from cmma.common.errors import NotEstimableError
from cmma.common.text import count, listing
from cmma.common.version import __version__
from cmma.config import Config
from cmma.pipeline import causes, evidence, explain, screened, warnings
from cmma.pipeline.next_steps import next_steps
from cmma.pipeline.outlook.forecast import Outlook
from cmma.pipeline.outlook.impact import corrected_effects, impact_of
from cmma.pipeline.summarize import Summary
from cmma.quality.notes import PROMINENT, ROUTINE
from cmma.quality.validate import Validation
from cmma.result import model
from cmma.result.candidates import Candidate, FitSummary, RelevanceSummary, Response, Tested, Wald
from cmma.result.wording import grouped, loss_warnings
from cmma.sources.extract import Extraction
from cmma.stats.estimators.comparison import compare_estimators
from cmma.stats.estimators.degree import Curve
from cmma.stats.estimators.fit import Estimate, combine
from cmma.stats.estimators.relevance import Relevance
from cmma.stats.lift import elasticity
from cmma.stats.screen.screening import Screening
from cmma.stats.verdict.candidate import Assessment, lift_interval, paper_curve
from cmma.stats.verdict.decision import Decision, Outcome
from cmma.store.queries import records


@dataclass(frozen=True)
class Findings:
    """What each stage found."""

    extraction: Extraction
    validation: Validation
    summary: Summary
    screening: Screening
    assessments: Sequence[Assessment]
    decision: Decision
    outlook: Outlook


def assemble(config: Config, findings: Findings) -> model.Result:
    extraction, validation, summary, screening = (
        findings.extraction,
        findings.validation,
        findings.summary,
        findings.screening,
    )
    archive, decision = screening.archive, findings.decision

    def rank(assessment: Assessment) -> tuple[int, int, float, str]:
        name, driving = assessment.name, [name for driver in decision.drivers for name in driver.metrics]
        outcome, place = get_args(Outcome).index(decision.standings[name].outcome), [*driving, name].index(name)
        return outcome, place, -round(screening.probability(name) or 0, 6), name

    candidates = {a.name: _candidate(findings, a) for a in sorted(findings.assessments, key=rank)}
    stability = evidence.stability(screening, summary.families, findings.assessments, decision)
    drivers, unlisted = causes.drivers(screening, decision), causes.unlisted_cause(screening)
    story = explain.Story(archive, decision, candidates, drivers, unlisted, causes.drift(screening))
    headline, rest = story.in_words()
    if lost := {name: validation.why_lost(name) for name in candidates if name not in validation.metrics_kept}:
        for name, why in lost.items():
            candidates[name] = candidates[name].model_copy(update={"explanation": f"It has lost all its trials. {why}"})
        if decision.status == "none":
            headline, rest = explain.lost_candidates(lost, config.kpi)
    discordant, with_them = (
        screened.discordant(summary, screening),
        screened.verdict_with_discordant(summary, screening),
    )
    caveats = [
        *loss_warnings(validation.quality, candidates),
        *grouped(note for note in validation.quality.notes if note.reason in PROMINENT),
        *screened.screen_warnings(screening, discordant, with_them),
        *warnings.method_warnings(decision, candidates, stability, archive),
        *_rotation_warnings(extraction),
        *warnings.cap_statements(config),
    ]
    try:
        impact, impact_reason = impact_of(validation, summary, screening, decision), None
    except (NotEstimableError, np.linalg.LinAlgError) as error:
        impact, impact_reason = None, str(error)
    owners = summary.trials["experiment"]
    return model.Result(
        kpi=config.kpi,
        verdict=model.Verdict(
            status=decision.status,
            north_star=decision.contenders[0] if decision.status == "winner" else None,
            contenders=list(decision.contenders),
            headline=headline,
            explanation=f"{headline} {rest}".strip(),
            stability=stability,
            with_discordant=with_them,
            ties=causes.ties(decision),
        ),
        candidates=candidates,
        drivers=story.drivers,
        unlisted_cause=story.unlisted,
        drift=story.drift,
        slopes=causes.slopes(decision),
        estimator="paper" if archive.noiseless else "corrected",
        scale=screening.scale,
        scale_reason=screened.scale_in_words(screening),
        levels={metric: levels.tolist() for metric, levels in screening.levels.items()},
        noise_factor=screening.noise_factor,
        discordant=discordant,
        forecasts=findings.outlook.forecasts,
        blend=findings.outlook.blend,
        blend_reason=findings.outlook.reason,
        impact=impact,
        impact_reason=impact_reason,
        corrected_effects=corrected_effects(summary, screening),
        next_steps=next_steps(summary, screening, decision),
        guardrails=config.guardrails,
        forecast_warnings=[*(note.message for note in validation.pending.notes), *findings.outlook.warnings],
        baselines={**archive.baselines, **findings.outlook.baselines},
        lower_is_better=[name for name in (*config.analysed, *config.watched) if name in config.lower_is_better],
        warnings=[
            *caveats,
            *grouped(note for note in validation.quality.notes if note.reason not in (*ROUTINE, *PROMINENT)),
            *findings.outlook.warnings,
            *(impact.warnings if impact else ()),
        ],
        caveats=[*caveats, *warnings.assumptions(decision, candidates, archive)],
        quality=validation.quality,
        excluded=validation.excluded,
        effects=records(summary.effects),
        covariates={
            name: dict(zip(owners, values.tolist(), strict=True)) for name, values in archive.covariates.items()
        },
        provenance=model.Provenance(
            version=__version__,
            config=config.model_dump(mode="json"),
            sources=[
                model.SourceSummary(kind=source.kind, location=source.location, files=extraction.files[key])
                for key, source in extraction.sources.items()
            ],
        ),
    )


def relevance_summary(relevance: Relevance) -> RelevanceSummary:
    return RelevanceSummary.model_validate(relevance, from_attributes=True)


def _rotation_warnings(extraction: Extraction) -> list[str]:
    """Warnings of experiments that left the sources since the last run."""
    cases = (
        (
            extraction.vanished,
            "vanished from the sources since the last run",
            "To keep such ones, set keep_vanished = true.",
        ),
        (
            extraction.kept,
            "kept from the warehouse after leaving the sources",
            "Later changes to how sources are read don't reach them.",
        ),
    )
    return [
        f"{count(len(names), 'experiment')} {what}: {listing(names, 5)}. {mend}" for names, what, mend in cases if names
    ]


def _candidate(findings: Findings, assessment: Assessment) -> Candidate:
    summary, archive, name, responses = (
        findings.summary,
        findings.screening.archive,
        assessment.name,
        assessment.responses,
    )
    rows, level, standing = summary.archive.rows(name), archive.baselines.get(name), findings.decision.standings[name]
    effects = archive.effect(name)[archive.rows(name)]
    if findings.screening.scale == "absolute":
        effects = summary.archive.effect(name)[archive.rows(name)]
    try:
        paper, paper_reason = _fit([paper_curve(summary.archive, name)], level), None
    except (NotEstimableError, np.linalg.LinAlgError) as error:
        paper, paper_reason = None, str(error)
    lifts = [response.lift for response in responses if response.lift]
    lift = None
    if lifts:
        lift = _tested(lifts).model_copy(update={"ci": lift_interval(assessment, findings.screening.other_scale)})
    corrected = [] if archive.noiseless else [response.curve for response in responses]
    comparison, comparison_reason = _comparison(summary, assessment)
    held, probability = findings.decision.held_fixed(name), findings.screening.probability(name)
    return Candidate(
        probability=probability,
        outcome=standing.outcome,
        explanation=explain.standing_in_words(assessment, findings.decision, findings.screening),
        trials=int(rows.sum()),
        experiments=len(np.unique(archive.experiment[rows])),
        relevant=assessment.relevance.passed,
        relevance=relevance_summary(assessment.relevance),
        corrected=_fit(corrected, level) if corrected else None,
        corrected_reason=None if corrected else assessment.reason or "the sources give no standard errors",
        paper=paper,
        paper_reason=paper_reason,
        lift=lift,
        lift_reason=assessment.reason or assessment.lift_reason,
        lift_held_fixed=evidence.quantity(held[0]) if held else None,
        held_fixed=held[1] if held else [],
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
        evidence=evidence.gather(archive, summary.families, assessment),
    )


def _tested(estimates: Sequence[Estimate]) -> Tested:
    """The first estimate, with the widest interval and the weakest p-value of them all."""
    p_value = max(estimate.p_value for estimate in estimates)
    if len({estimate.value > 0 for estimate in estimates}) > 1:
        p_value = 1.0  # somewhere between the assumed correlations, the estimate is 0
    return Tested(estimate=estimates[0].value, ci=Estimate.span(estimates), se=estimates[0].se, p_value=p_value)


def _fit(curves: Sequence[Curve], level: float | None) -> FitSummary:
    """A curve in the result's terms, with intervals that span all assumed noise correlations."""
    fit = curves[0].fit
    at_level = float(elasticity(fit.coef, level)) if level else math.nan
    return FitSummary(
        degree=fit.degree,
        coef=fit.coef.tolist(),
        se=fit.se.tolist(),
        ci=[Estimate.span([combine(curve.fit, unit) for curve in curves]) for unit in np.eye(fit.degree)],
        wald=[
            Wald(
                powers=list(range(test.first, test.last + 1)),
                statistic=test.statistic if math.isfinite(test.statistic) else None,
                p_value=test.p_value,
            )
            for test in curves[0].tests
        ],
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
