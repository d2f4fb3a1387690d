"""Files, artifacts and events."""

import logging
from contextlib import suppress
from dataclasses import replace

from prefect import get_run_logger

from cmma.common.errors import KNOWN_FAULTS, safe_text
from cmma.pipeline.run import Run
from cmma.pipeline.stages import resource_faults
from cmma.quality.validate import Validation
from cmma.report.blocks import Link
from cmma.report.markdown import escape
from cmma.report.model import Report
from cmma.report.sections.record import data_quality, unread_quality
from cmma.result.history import degradations
from cmma.result.model import Result
from cmma.result.wording import by_urgency
from cmma.tasks.alerts import deliver_alerts, mark_finished
from cmma.tasks.support.stage import announce, artifact_prefix, publish, stage


@stage("store the run")
def store_run(run: Run, result: Result) -> Report:
    with resource_faults():
        report = run.store(result)
    announce(f"Stored run {run.id}")
    return report


@stage("publish the report")
def publish_report(run: Run, report: Report) -> None:
    deliver_alerts(run)
    prefix = artifact_prefix(run.config, ad_hoc=run.ad_hoc)
    link = Link("Open the full report", run.output.report_link(run.id))
    answer, quality = (
        replace(section, blocks=[section.blocks[0], link, *section.blocks[1:]])
        for section in (report.answer, report.quality)
    )
    publish(prefix, "Data quality", quality)
    for section, fits in zip(report.candidates, report.fits, strict=True):
        publish(prefix, escape(section.title), replace(section, blocks=[*section.blocks, *fits]))
    publish(prefix, "Impact of launches", report.impact, *report.impact_breakdown)
    publish(prefix, "Replay of past tests", report.replay, *report.behind_replay, *report.score)
    publish(prefix, "Forecasts of running tests", report.forecasts, *report.behind_forecasts)
    evidence = (*report.changes, *report.leaders, *report.discordant, *report.trend, *report.all_candidates)
    publish(prefix, "Verdict and ranking", answer, report.caveats, *report.worth, report.ranking, *evidence)
    mark_finished(run)


def log_outcome(run: Run, result: Result) -> None:
    """What an operator looks for at the end of a run's log."""
    if result.run and run.before and not run.ad_hoc:
        for sentence in degradations(result, run.before, result.run.vanished):
            announce(f"The data got worse. {sentence}", logging.WARNING)
    decisions = (f"{test.experiment}/{test.arm}: {test.decision}. {test.why}" for test in by_urgency(result.forecasts))
    for line in (result.verdict.headline, *decisions, f"Report: {run.output.report_link(run.id)}"):
        get_run_logger().info("%s", line)


def publish_failure(prefix: str, error: Exception, validated: list[Validation]) -> None:
    """A failed run publishes what its validation found, or else why it had none."""
    section = unread_quality(safe_text(error))
    if validated:
        section = data_quality(validated[-1].quality, validated[-1].excluded)
    with suppress(*KNOWN_FAULTS):  # the server may be why it failed
        publish(prefix, "Data quality", section)
