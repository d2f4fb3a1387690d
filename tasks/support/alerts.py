"""Alerts through a Prefect notification block.

A run sends its own alerts, so that it knows that they arrived. The server tells of what no run can: that one failed
before it could read its config, crashed, or never started.
"""

import time
from collections.abc import Sequence
from datetime import timedelta
from functools import partial
from typing import Any

import httpx
from prefect import get_client
from prefect.automations import AutomationCore, EventTrigger, Posture, SendNotification
from prefect.blocks.abstract import NotificationBlock
from prefect.blocks.core import Block
from prefect.client.orchestration import SyncPrefectClient
from prefect.events import Event, Resource
from prefect.events.clients import get_events_client
from prefect.exceptions import PrefectException
from prefect.utilities.asyncutils import run_coro_as_sync

from cmma.common.errors import BlockedError, InputError
from cmma.config import Alerts, Config
from cmma.config.schedule import longest_wait
from cmma.store.output import Output

FINISHED, _ARMED = "cmma.weekly-run.finished", "cmma.alerts.armed"
# The server answers before it has loaded a new automation, has no way to say when it has, and misses events until then.
_LOADING_SECONDS = 2


def emit(config: Config, event: str, payload: dict[str, str]) -> None:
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
        emit(config, _ARMED, {})  # starts the clock, should no weekly run ever finish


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
        after={FINISHED, _ARMED},
        expect={FINISHED},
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
