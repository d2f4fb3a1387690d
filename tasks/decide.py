"""The verdict, and the evidence around it."""

from collections.abc import Sequence

from cmma._assemble import assemble
from cmma._run import Run
from cmma._summarize import Summary
from cmma.quality._validate import Validation
from cmma.report._model import Report
from cmma.sources._extract import Extraction
from cmma.stats._candidate import Assessment
from cmma.stats._verdict import Decision
from cmma.tasks._common import announce, stage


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
