"""A task for each stage of the analysis, with its line in the log and its artifact."""

from collections.abc import Sequence
from typing import Any

from cmma.common.errors import PassingError
from cmma.common.text import count
from cmma.config import Config
from cmma.pipeline.assemble import Findings
from cmma.pipeline.outlook.blend import Lessons
from cmma.pipeline.outlook.forecast import Outlook
from cmma.pipeline.stages import Analysis, Fitted, Gates, resource_faults
from cmma.pipeline.summarize import Summary
from cmma.quality.validate import Validation
from cmma.report.sections.summary import relevance
from cmma.result.model import Result
from cmma.result.wording import MOST_FEATURED, decision_counts
from cmma.sources.context import Hooks
from cmma.sources.extract import Extraction
from cmma.stats.screen.screening import Screening
from cmma.stats.verdict.candidate import Assessment
from cmma.stats.verdict.decision import Decision
from cmma.stats.verdict.routes import Routes
from cmma.store.queries import Connection, Resources
from cmma.tasks.support.cluster import mapper
from cmma.tasks.support.server import read_secret
from cmma.tasks.support.stage import ProgressBar, announce, publish, stage


def _may_pass(task: object, task_run: object, state: Any) -> bool:
    return isinstance(state.data, PassingError)


class AnalysisTasks(Analysis):
    """`prefix` starts the keys of the artifacts, and `validated` gets the validation."""

    def __init__(
        self, prefix: str, validated: list[Validation], config: Config, db: Connection, resources: Resources
    ) -> None:
        super().__init__(config, db, resources)
        self.prefix, self.validated = prefix, validated

    @stage("extract sources", retries=3, retry_delay_seconds=[2, 10, 30], retry_condition_fn=_may_pass)
    def extract(self, hooks: Hooks) -> Extraction:
        try:
            with resource_faults(), mapper(self.config.engine) as map_jobs:
                extraction = super().extract(Hooks(map_jobs, ProgressBar(), read_secret))
        except PassingError as error:
            announce(f"Extraction failed, and is tried up to four times: {error}")
            raise
        total, read = sum(extraction.files.values()), sum(extraction.files_read.values())
        unchanged = f"; {total - read:,} had not changed" if read < total else ""
        announce(f"Read {count(read, 'file')}{unchanged}")
        return extraction

    @stage("validate data quality")
    def validate(self, extraction: Extraction) -> Validation:
        validation = super().validate(extraction)
        quality = validation.quality
        self.validated.append(validation)
        announce(f"Validated the data: {quality.kept:,} of {quality.trials:,} trials kept")
        validation.require_trials(self.config)
        return validation

    @stage("summarize effects")
    def summarize(self, validation: Validation) -> Summary:
        summary = super().summarize(validation)
        announce(f"Computed {count(len(summary.effects), 'effect')}")
        return summary

    @stage("fit the model")
    def screen(self, summary: Summary) -> Screening:
        screening = super().screen(summary)
        found = screening.discordant.sum()
        aside = f", and set {count(found, 'discordant trial')} aside" if found else ""
        announce(f"Fitted the model on the {screening.scale} scale{aside}")
        return screening

    @stage("check the relevance condition")
    def check_relevance(self, screening: Screening) -> Gates:
        gates = super().check_relevance(screening)
        publish(self.prefix, "Relevance condition", relevance(gates))
        announce(f"Tested relevance: {sum(gate.passed for gate in gates.values())} of {len(gates)} candidates pass")
        return gates

    def fit_candidates(self, summary: Summary, screening: Screening, gates: Gates) -> list[Fitted]:
        """A task for each candidate, or one for all where so many would bury the other tasks."""
        if len(gates) > MOST_FEATURED:
            return self._fit_in_one_task(summary, screening, gates)
        return super().fit_candidates(summary, screening, gates)

    @stage("fit each candidate")
    def _fit_in_one_task(self, summary: Summary, screening: Screening, gates: Gates) -> list[Fitted]:
        fits = [Analysis.fit(self, summary, screening, name, gates) for name in gates]
        announce(f"Fitted {sum(bool(assessment.responses) for assessment, _ in fits)} of {len(gates)} candidates")
        return fits

    @stage("fit candidate", task_run_name="fit {name}")
    def fit(self, summary: Summary, screening: Screening, name: str, gates: Gates) -> Fitted:
        assessment, figures = super().fit(summary, screening, name, gates)
        announce(f"Fitted {name}" if assessment.responses else f"Set {name} aside: {assessment.reason}")
        return assessment, figures

    @stage("decide the verdict")
    def decide(self, screening: Screening, assessments: Sequence[Assessment]) -> Decision:
        return super().decide(screening, assessments)

    @stage("trace the routes")
    def trace_routes(self, screening: Screening, decision: Decision) -> Routes:
        return super().trace_routes(screening, decision)

    @stage("learn the blend")
    def learn(self, validation: Validation, summary: Summary, screening: Screening) -> Lessons:
        return super().learn(validation, summary, screening)

    @stage("replay past tests")
    def replay(self, summary: Summary, lessons: Lessons) -> Lessons:
        lessons = super().replay(summary, lessons)
        if lessons.replay:
            announce(f"Replayed {count(lessons.replay.trials, 'trial')}")
        return lessons

    @stage("forecast running tests")
    def forecast(self, validation: Validation, summary: Summary, lessons: Lessons) -> Outlook:
        outlook = super().forecast(validation, summary, lessons)
        if outlook.forecasts:
            announce(decision_counts(outlook.forecasts))
        return outlook

    @stage("weigh the evidence")
    def assemble(self, findings: Findings) -> Result:
        result = super().assemble(findings)
        announce("Weighed the evidence")
        return result
