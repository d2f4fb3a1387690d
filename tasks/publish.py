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
    answer = replace(report.answer, blocks=[report.answer.blocks[0], link, *report.answer.blocks[1:]])
    for section in report.candidates:
        publish(prefix, escape(section.title), section)
    publish(prefix, "Impact of launches", report.impact, *report.impact_breakdown)
    publish(prefix, "Replay of past tests", report.replay, *report.score)
    publish(prefix, "Forecasts of running tests", report.forecasts, *report.behind_forecasts)
    evidence = (*report.leaders, *report.discordant, *report.trend, *report.all_candidates)
    publish(prefix, "Verdict and ranking", answer, report.ranking, *evidence)
    mark_finished(run)


def log_outcome(run: Run, result: Result) -> None:
    """What an operator looks for at the end of a run's log."""
    decisions = (f"{test.experiment}/{test.arm}: {test.decision}. {test.why}" for test in by_urgency(result.forecasts))
    for line in (result.verdict.headline, *decisions, f"Report: {run.output.report_link(run.id)}"):
        get_run_logger().info("%s", line)


def fail(error: Exception, prefix: str | None) -> State[None]:
    """The state of a run that stopped for a known cause. `prefix` is given if no data-quality artifact exists yet."""
    if prefix:
        publish(prefix, "Data quality", unread_quality(str(error)))
    return Failed(message=str(error), data=error)
