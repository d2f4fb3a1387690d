"""Files, artifacts and events."""

from prefect import State
from prefect.events import emit_event
from prefect.states import Failed

from cmma.pipeline.run import Run
from cmma.pipeline.stages import resource_faults
from cmma.report.markdown import escape
from cmma.report.model import Report
from cmma.report.sections.record import unread_quality
from cmma.result import history
from cmma.sources.extract import Extraction
from cmma.tasks.support.stage import announce, publish, stage


@stage("store the run")
def store_run(run: Run, report: Report) -> str:
    with resource_faults():
        folder = run.store(report)
    announce(f"Stored run {run.id}")
    return str(folder)


@stage("publish the report")
def publish_report(run: Run, report: Report, extraction: Extraction, folder: str) -> None:
    if run.weekly and not run.overrides:
        _emit_events(run, report, extraction, folder)
    for section in report.candidates:
        publish(run.artifact_prefix, escape(section.title), section)
    publish(run.artifact_prefix, "Forecasts of running tests", report.forecasts, *report.blend, *report.track_record)
    publish(
        run.artifact_prefix,
        "Verdict and ranking",
        report.answer,
        report.ranking,
        *report.leaders,
        *report.discordant,
        *report.trend,
    )


def fail(error: Exception, prefix: str | None) -> State[None]:
    """The state of a run that stopped for a known cause. `prefix` is given if no data-quality artifact exists yet."""
    if prefix:
        publish(prefix, "Data quality", unread_quality(str(error)))
    return Failed(message=str(error), data=error)


def _emit_events(run: Run, report: Report, extraction: Extraction, folder: str) -> None:
    now, before = history.summary_of(report.result), run.weekly[-1]
    resource = {"prefect.resource.id": f"cmma.{run.config.name}", "prefect.resource.name": run.config.name}
    common = {"kpi": now.kpi, "run": run.id, "folder": folder}
    if history.verdict_changed(now, before):
        verdicts = {"before": history.verdict_of(before), "now": history.verdict_of(now)}
        emit_event(
            "cmma.verdict.changed",
            resource,
            payload=common | verdicts | {"message": report.result.verdict.explanation},
        )
    if degraded := history.degradations(now, before, extraction.vanished):
        emit_event("cmma.data-quality.degraded", resource, payload=common | {"message": " ".join(degraded)})
