"""Alerts through a Prefect notification block.

A run sends its own alerts, so that it knows that they arrived. The server tells of what no run can: that one failed
before it could read its config, crashed, or never started.
"""

import logging
import time
from collections.abc import Sequence
from contextlib import suppress
from datetime import timedelta
from functools import partial
from typing import TYPE_CHECKING, Any

import httpx
from prefect import get_client, get_run_logger
from prefect.automations import AutomationCore, EventTrigger, Posture, SendNotification
from prefect.blocks.abstract import NotificationBlock
from prefect.blocks.core import Block
from prefect.client.orchestration import SyncPrefectClient
from prefect.events import Event, Resource
from prefect.events.clients import get_events_client
from prefect.exceptions import PrefectException
from prefect.runtime import flow_run
from prefect.settings import get_current_settings
from prefect.utilities.asyncutils import run_coro_as_sync

from cmma.common.errors import KNOWN_FAULTS, BlockedError, InputError, safe_text
from cmma.config import Alerts, Config
from cmma.config.schedule import longest_wait
from cmma.store.output import Output
from cmma.tasks.support.stage import announce

if TYPE_CHECKING:  # `cmma alerts` should not wait for the analysis to load
    from cmma.pipeline.run import Run

_FINISHED, _ARMED = "cmma.weekly-run.finished", "cmma.alerts.armed"
# The server answers before it has loaded a new automation, has no way to say when it has, and misses events until then.
_LOADING_SECONDS = 2
_SUBJECTS = {
    "cmma.verdict.changed": "the verdict changed",
    "cmma.decision.changed": "a decision changed",
    "cmma.data-quality.degraded": "the data got worse",
}


def _emit(config: Config, event: str, payload: dict[str, str]) -> None:
    """Unlike Prefect's `emit_event`, this returns only when the server has the event."""

    async def send() -> None:
        resource = Resource({"prefect.resource.id": f"cmma.{config.name}", "prefect.resource.name": config.name})
        async with get_events_client(reconnection_attempts=2, checkpoint_every=1) as client:
            await client.emit(Event(event=event, resource=resource, payload=payload))

    try:
        run_coro_as_sync(send())
    except Exception as error:
        raise BlockedError(f"The Prefect server did not take the event {event} ({type(error).__name__}).") from None


def notify(config: Config, subject: str, text: str, link: str) -> None:
    """Raises BlockedError if the message did not arrive. The cause's text is left out, as it may hold the webhook."""
    assert config.alerts is not None
    block = _block(config.alerts)
    try:
        with block.raise_on_failure():
            block.notify(body=f"{text}\nReport: {link}", subject=f"{config.name}: {subject}")  # type: ignore[unused-coroutine]
    except Exception as error:
        cause = type(error).__name__
    else:
        return
    raise BlockedError(f"The block {config.alerts.block} could not deliver a message ({cause}).")


def set_up(config: Config) -> None:
    """Make the server's automations for this config what it asks for, however often this is called."""
    names = (f"{config.name}: a run failed or crashed", f"{config.name}: the weekly run is overdue")
    try:
        with get_client(sync_client=True) as client:
            wanted = _automations(client, config, config.alerts, names) if config.alerts else [None, None]
            _, is_clock_new = map(partial(_put, client), names, wanted)
    except (httpx.HTTPError, PrefectException) as error:
        status = f", HTTP {error.response.status_code}" if isinstance(error, httpx.HTTPStatusError) else ""
        raise BlockedError(
            f"The Prefect server did not take the automations ({type(error).__name__}{status}). On Prefect Cloud, "
            "managing them is a permission of its own."
        ) from None
    if is_clock_new:
        time.sleep(_LOADING_SECONDS)
        _emit(config, _ARMED, {})  # starts the clock, should no weekly run ever finish


def _put(client: SyncPrefectClient, name: str, automation: AutomationCore | None) -> bool:
    """Leave this automation as the only one of its name, or none. Returns whether it is new or has changed."""
    found = client.read_automations_by_name(name)
    for extra in found[1:] if automation else found:
        client.delete_automation(extra.id)
    if automation is None or (found and _settings(found[0]) == _settings(automation)):
        return False
    if found:
        client.update_automation(found[0].id, automation)
    else:
        client.create_automation(automation)
    return True


def _automations(
    client: SyncPrefectClient, config: Config, alerts: Alerts, names: Sequence[str]
) -> list[AutomationCore]:
    _block(alerts)
    kind, _, block_name = alerts.block.partition("/")
    block_id = client.read_block_document_by_name(block_name, kind, include_secrets=False).id
    ours: Any = [
        {"prefect.resource.role": "flow", "prefect.resource.name": "north-star"},
        {"prefect.resource.role": "tag", "prefect.resource.id": f"prefect.tag.{config.name}"},
    ]
    stopped = EventTrigger(expect={"prefect.flow-run.Failed", "prefect.flow-run.Crashed"}, match_related=ours)
    within = longest_wait(config)
    overdue = EventTrigger(
        match={"prefect.resource.id": f"cmma.{config.name}"},
        after={_FINISHED, _ARMED},
        expect={_FINISHED},
        for_each={"prefect.resource.id"},
        posture=Posture.Proactive,
        within=within,
    )
    texts = (
        "{{ flow_run.name }} ended as {{ flow_run.state.name }}: {{ flow_run.state.message }}\nRun: {{ "
        "flow_run|ui_url }}",
        f"No weekly run has finished for {within / timedelta(hours=1):.3g} hours. Is its runner or worker up?",
    )
    link = Output(config).report_link(None)
    return [
        AutomationCore(
            name=name,
            description="cmma keeps this up to date from [alerts] in its config.",
            trigger=trigger,
            actions=[SendNotification(block_document_id=block_id, subject=name, body=f"{text}\nLast report: {link}")],
        )
        for name, trigger, text in zip(names, (stopped, overdue), texts, strict=True)
    ]


def _settings(automation: AutomationCore) -> object:
    """What the config can change."""
    return automation.actions, getattr(automation.trigger, "within", None)


def _block(alerts: Alerts) -> NotificationBlock:
    try:
        block = Block.load(alerts.block)
    except ValueError:
        raise InputError(f'alerts, block: Prefect has no block "{alerts.block}". Create it under Blocks.') from None
    except Exception as error:  # its class may not be installed, or the server may refuse it
        raise BlockedError(f'The block "{alerts.block}" can\'t be loaded ({type(error).__name__}).') from None
    if not isinstance(block, NotificationBlock):
        raise InputError(f'alerts, block: "{alerts.block}" is no notification block, such as a Slack webhook.')
    return block


def watch_this_run(config: Config) -> None:
    """A fault in the alerts must not cost the analysis, so it is only logged here."""
    if not (config.alerts and get_current_settings().api.url):  # a temporary server does not outlive the run
        return
    try:
        set_up(config)
    except Exception as error:
        announce(f"Alerts are not set up: {safe_text(error)}", logging.WARNING)
    if config.name not in flow_run.tags:
        announce(f'A crash of this run would go unheard. Give its deployment the tag "{config.name}".')


def deliver_alerts(run: "Run") -> None:
    """An alert leaves the outbox only once it has arrived, so a crash here may repeat it, and can't lose it."""
    for alert in run.waiting_alerts():
        try:
            _emit(run.config, alert.event, alert.payload)
            if run.config.alerts:
                notify(run.config, _SUBJECTS[alert.event], alert.payload["message"], alert.payload["report"])
        except KNOWN_FAULTS as error:
            get_run_logger().error("%s", error)
            announce(f"An alert is kept for the next run: {error}")
        else:
            run.outbox.remove(alert)


def mark_finished(run: "Run") -> None:
    """The run is stored by now, so it must not fail because the server missed this."""
    if run.config.alerts and not run.ad_hoc:
        try:
            _emit(run.config, _FINISHED, {"run": run.id})
        except KNOWN_FAULTS as error:
            announce(f"The server did not hear that this run finished, so it may call it overdue: {error}")


def tell_of_failure(config: Config | None, error: Exception) -> None:
    """Only where the server's automation won't: it needs a lasting server, and knows a run by its tag."""
    if config and config.alerts and not (get_current_settings().api.url and config.name in flow_run.tags):
        with suppress(*KNOWN_FAULTS):
            notify(config, "a run failed", str(error), Output(config).report_link(None))
