"""Files, artifacts and events."""

from dataclasses import replace

from prefect import State, get_run_logger
from prefect.states import Failed

from cmma.pipeline.run import Run
from cmma.pipeline.stages import resource_faults
from cmma.report.blocks import Link
from cmma.report.markdown import escape
from cmma.report.model import Report
from cmma.report.sections.record import unread_quality
from cmma.result.model import Result
from cmma.result.wording import by_urgency
from cmma.sources.extract import Extraction
from cmma.tasks.alert import deliver_alerts, mark_finished
from cmma.tasks.support.stage import announce, publish, stage


@stage("store the run")
def store_run(run: Run, report: Report, extraction: Extraction) -> str:
    with resource_faults():
        folder = run.store(report, extraction.vanished)
    announce(f"Stored run {run.id}")
    return str(folder)


@stage("publish the report")
def publish_report(run: Run, report: Report) -> None:
    deliver_alerts(run)
    link = Link("Open the full report", run.output.report_link(run.id))
    answer = replace(report.answer, blocks=[report.answer.blocks[0], link, *report.answer.blocks[1:]])
    for section in report.candidates:
        publish(run.artifact_prefix, escape(section.title), section)
    publish(run.artifact_prefix, "Impact of launches", report.impact, *report.impact_breakdown)
    publish(run.artifact_prefix, "Forecasts of running tests", report.forecasts, *report.behind_forecasts)
    publish(
        run.artifact_prefix,
        "Verdict and ranking",
        answer,
        report.ranking,
        *report.leaders,
        *report.discordant,
        *report.trend,
        *report.all_candidates,
    )
    mark_finished(run)


def log_outcome(run: Run, result: Result) -> None:
    """What an operator looks for at the end of a run's log."""
    decisions = (f"{one.experiment}/{one.arm}: {one.decision}. {one.why}" for one in by_urgency(result.forecasts))
    for line in (result.verdict.headline, *decisions, f"Report: {run.output.report_link(run.id)}"):
        get_run_logger().info("%s", line)


def fail(error: Exception, prefix: str | None) -> State[None]:
    """The state of a run that stopped for a known cause. `prefix` is given if no data-quality artifact exists yet."""
    if prefix:
        publish(prefix, "Data quality", unread_quality(str(error)))
    return Failed(message=str(error), data=error)
