"""The verdict, and the evidence around it."""

from collections.abc import Sequence

from cmma.pipeline.assemble import assemble
from cmma.pipeline.run import Run
from cmma.pipeline.summarize import Summary
from cmma.quality.validate import Validation
from cmma.report.model import Report
from cmma.sources.extract import Extraction
from cmma.stats.verdict.candidate import Assessment
from cmma.stats.verdict.contest import Decision
from cmma.tasks.support.stage import announce, stage


@stage("decide the verdict")
def decide_verdict(run: Run, summary: Summary, assessments: Sequence[Assessment]) -> Decision:
    return run.analysis.decide(summary, assessments)


@stage("weigh the evidence")
def weigh_evidence(
    run: Run,
    extraction: Extraction,
    validation: Validation,
    summary: Summary,
    assessments: Sequence[Assessment],
    decision: Decision,
) -> Report:
    report = run.report_on(assemble(run.config, extraction, validation, summary, assessments, decision), extraction)
    announce("Weighed the evidence")
    return report
