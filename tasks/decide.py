"""The verdict, and the evidence around it."""

from collections.abc import Sequence

from cmma.pipeline.assemble import Findings, assemble
from cmma.pipeline.run import Run
from cmma.report.model import Report
from cmma.stats.screen.screening import Screening
from cmma.stats.verdict.candidate import Assessment
from cmma.stats.verdict.decision import Decision
from cmma.tasks.support.stage import announce, stage


@stage("decide the verdict")
def decide_verdict(run: Run, screening: Screening, assessments: Sequence[Assessment]) -> Decision:
    return run.analysis.decide(screening, assessments)


@stage("weigh the evidence")
def weigh_evidence(run: Run, findings: Findings) -> Report:
    report = run.report_on(assemble(run.config, findings), findings.extraction)
    announce("Weighed the evidence")
    return report
