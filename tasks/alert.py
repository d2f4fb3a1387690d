"""Telling people: the run's own alerts, and what the server needs to tell of a run that does not finish."""

from contextlib import suppress

from prefect import get_run_logger
from prefect.runtime import flow_run
from prefect.settings import get_current_settings

from cmma.common.errors import KNOWN_FAULTS
from cmma.config import Config
from cmma.pipeline.run import Run
from cmma.store.output import Output
from cmma.tasks.support import alerts
from cmma.tasks.support.stage import announce, warn

_SUBJECTS = {
    "cmma.verdict.changed": "the verdict changed",
    "cmma.decision.changed": "a decision changed",
    "cmma.data-quality.degraded": "the data got worse",
}


def watch_this_run(config: Config) -> None:
    """A fault in the alerts must not cost the analysis, so it is only logged here."""
    if not (config.alerts and get_current_settings().api.url):  # a temporary server does not outlive the run
        return
    try:
        alerts.set_up(config)
    except Exception as error:
        warn(f"Alerts are not set up: {error if isinstance(error, KNOWN_FAULTS) else type(error).__name__}")
    if config.name not in flow_run.tags:
        announce(f'A crash of this run would go unheard. Give its deployment the tag "{config.name}".')


def deliver_alerts(run: Run) -> None:
    """An alert leaves the outbox only once it has arrived, so a crash here may repeat it, and can't lose it."""
    for alert in run.waiting_alerts():
        try:
            alerts.emit(run.config, alert.event, alert.payload)
            if run.config.alerts:
                alerts.notify(run.config, _SUBJECTS[alert.event], alert.payload["message"], alert.payload["report"])
        except KNOWN_FAULTS as error:
            get_run_logger().error("%s", error)
            announce(f"An alert is kept for the next run: {error}")
        else:
            run.outbox.remove(alert)


def mark_finished(run: Run) -> None:
    """The run is stored by now, so it must not fail because the server missed this."""
    if run.config.alerts and not run.ad_hoc:
        try:
            alerts.emit(run.config, alerts.FINISHED, {"run": run.id})
        except KNOWN_FAULTS as error:
            announce(f"The server did not hear that this run finished, so it may call it overdue: {error}")


def tell_of_failure(config: Config | None, error: Exception) -> None:
    """Only where the server's automation won't: it needs a lasting server, and knows a run by its tag."""
    if config and config.alerts and not (get_current_settings().api.url and config.name in flow_run.tags):
        with suppress(*KNOWN_FAULTS):
            alerts.notify(config, "a run failed", str(error), Output(config).report_link(None))
