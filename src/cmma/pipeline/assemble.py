"""Putting what the stages found into a `Result`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import get_args

from cmma.common.text import in_prose
from cmma.common.version import __version__
from cmma.config import Config
from cmma.pipeline import causes, explain, notices, screened
from cmma.pipeline.catalogue import describe_experiments
from cmma.pipeline.next_steps import next_steps
from cmma.pipeline.outlook.blend import Lessons
from cmma.pipeline.outlook.forecast import Outlook
from cmma.pipeline.outlook.impact import look_back
from cmma.pipeline.standings import standing_in_words
from cmma.pipeline.summarize import Summary
from cmma.quality.validate import Validation
from cmma.result import model
from cmma.result.candidates import Candidate, OwnFit
from cmma.result.causes import Area
from cmma.result.notices import from_notes, lost_trials
from cmma.result.score import score_of
from cmma.sources.extract import Extraction
from cmma.stats.estimators.fit import spanning
from cmma.stats.evidence.stability import leave_one_out
from cmma.stats.screen.screening import Screening
from cmma.stats.verdict.candidate import Assessment
from cmma.stats.verdict.decision import Decision, Outcome
from cmma.stats.verdict.routes import Routes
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
    routes: Routes
    lessons: Lessons
    outlook: Outlook
    own_fits: Mapping[str, OwnFit]


def assemble(config: Config, findings: Findings) -> model.Result:
    extraction, validation, outlook = findings.extraction, findings.validation, findings.outlook
    summary, screening, decision = findings.summary, findings.screening, findings.decision
    archive, routes, areas = screening.archive, findings.routes, causes.areas(screening, findings.assessments)
    candidates = _candidates(findings, areas)
    story = explain.Story(screening, decision, candidates, areas, screened.followers(summary, screening))
    verdict, discordant = _verdict(findings, story), screened.discordant(summary, screening)
    past = look_back(config, validation, summary, screening, decision, findings.lessons)
    trials = {name: candidate.trials for name, candidate in candidates.items()}
    told = [
        *lost_trials(validation.quality.trials, validation.quality.kept, trials),
        *from_notes(validation.quality.notes, "prominent"),
        *notices.on_screening(screening, discordant, verdict),
        *notices.on_routes(routes),
        *notices.on_archive(archive),
        *notices.on_verdict(verdict, candidates, archive),
        *notices.on_sources(config, extraction),
        *from_notes(validation.quality.notes, "warning"),
        *outlook.notices,
        *past.notices,
        *notices.assumptions(decision, routes, candidates, archive),
    ]
    score = score_of(causes.weights(decision), areas, outlook.blend)
    owners = summary.trials["experiment"]
    return model.Result(
        kpi=config.kpi,
        verdict=verdict,
        candidates=candidates,
        drivers=story.drivers,
        unlisted_cause=story.unlisted,
        drift=story.drift,
        areas=areas,
        followers=story.followers,
        slopes=decision.slopes.equation if decision.slopes else None,
        steps=dict(routes.steps),
        estimator="paper" if archive.noiseless else "corrected",
        scale=screening.scale,
        scale_reason=screened.scale_in_words(screening),
        levels={metric: levels.tolist() for metric, levels in screening.levels.items()},
        noise_factor=screening.noise_factor,
        discordant=discordant,
        forecasts=outlook.forecasts,
        blend=outlook.blend,
        blend_reason=findings.lessons.reason,
        replay=findings.lessons.replay,
        replay_reason=findings.lessons.replay_reason,
        score=score,
        score_reason=None if score else f"no candidate is shown to cause {in_prose(config.kpi)} directly",
        impact=past.impact,
        impact_reason=past.impact_reason,
        corrected_effects=past.corrected_effects,
        next_steps=next_steps(summary, screening, decision),
        guardrails=config.guardrails,
        forecast_warnings=[note.message for note in validation.pending.notes]
        + [own.message for own in outlook.notices],
        baselines={**archive.baselines, **summary.guardrail_baselines},
        lower_is_better=[name for name in (*config.analysed, *config.watched) if name in config.lower_is_better],
        higher_is_better=list(config.higher_is_better),
        notices=told,
        warnings=[notice.message for notice in told if notice.rank != "assumption"],
        caveats=[notice.message for notice in told if notice.rank != "warning"],
        quality=validation.quality,
        excluded=validation.excluded,
        effects=records(summary.effects),
        covariates={
            name: dict(zip(owners, values.tolist(), strict=True)) for name, values in archive.covariates.items()
        },
        experiments=describe_experiments(validation, summary),
        provenance=model.Provenance(
            version=__version__,
            config=config.model_dump(mode="json"),
            sources=[
                model.SourceSummary(kind=source.kind, location=source.location, files=extraction.files[key])
                for key, source in extraction.sources.items()
            ],
        ),
    )


def _candidates(findings: Findings, areas: Sequence[Area]) -> dict[str, Candidate]:
    """The best first."""
    screening, decision, validation = findings.screening, findings.decision, findings.validation
    routes, driving, candidates = findings.routes, decision.causes, {}
    in_areas = {name for area in areas for driver in area.drivers for name in driver.metrics}
    for assessment in findings.assessments:
        name, explanation = assessment.name, standing_in_words(assessment, decision, routes, screening)
        route, total_lift = "direct" if name in in_areas else routes.routes.get(name), routes.total_lifts.get(name)
        if name in in_areas and name not in decision.contenders:
            explanation = f"What it is worth differs by {areas[0].covariate}."
        if name not in validation.metrics_kept:
            explanation = f"It has lost all its trials. {validation.why_lost(name)}"
        lift, held_fixed = decision.held_fixed(name) or (None, [])
        candidates[name] = Candidate(
            outcome="acts_through" if route == "upstream" else decision.standings[name].outcome,
            explanation=explanation,
            probability=screening.probability(name),
            lift_held_fixed=spanning(lift) if lift else None,
            held_fixed=held_fixed,
            route=route,
            through=routes.through(name),
            total_lift=spanning(total_lift) if total_lift else None,
            **dict(findings.own_fits[name]),
        )

    def rank(name: str) -> tuple[int, int, float, str]:
        outcome, probability = candidates[name].outcome, candidates[name].probability
        return get_args(Outcome).index(outcome), [*driving, name].index(name), -round(probability or 0, 6), name

    return {name: candidates[name] for name in sorted(candidates, key=rank)}


def _verdict(findings: Findings, story: explain.Story) -> model.Verdict:
    summary, screening, decision = findings.summary, findings.screening, findings.decision
    headline, rest = story.in_words()
    lost = [name for name in story.candidates if name not in findings.validation.metrics_kept]
    if lost and decision.status == "none":
        headline, rest = explain.lost_candidates(lost, findings.validation.why_lost(lost[0]), screening.archive.kpi)
    stability = None
    # Where areas differ, the average over them is not what a team steers by.
    if screening.model and not screening.areas and any(assessment.responses for assessment in findings.assessments):
        families = list(summary.families)
        stability = leave_one_out(screening.archive, screening.model, findings.assessments, decision, families)
    return model.Verdict(
        status=decision.status,
        north_star=decision.contenders[0] if decision.status == "winner" else None,
        contenders=list(decision.contenders),
        headline=headline,
        explanation=f"{headline} {rest}".strip(),
        stability=stability,
        with_discordant=screened.verdict_with_discordant(summary, screening),
        ties=story.ties,
    )
