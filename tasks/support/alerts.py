"""Alerts through a Prefect notification block.

A run sends its own alerts, so that it knows that they arrived. The server tells of what no run can: that one failed
before it could read its config, crashed, or never started.
"""

import time
from datetime import timedelta
from typing import Any

import httpx
from prefect import get_client
from prefect.automations import AutomationCore, EventTrigger, Posture, SendNotification
from prefect.blocks.abstract import NotificationBlock
from prefect.blocks.core import Block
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
    try:
        _set_up(config)
    except (httpx.HTTPError, PrefectException) as error:
        status = f", HTTP {error.response.status_code}" if isinstance(error, httpx.HTTPStatusError) else ""
        raise BlockedError(
            f"The Prefect server did not take the automations ({type(error).__name__}{status}). On Prefect Cloud, "
            "managing them is a permission of its own."
        ) from None


def _set_up(config: Config) -> None:
    wanted = _automations(config, config.alerts) if config.alerts else {}
    with get_client(sync_client=True) as client:
        for name in _names(config):
            automation, (first, *extra) = wanted.get(name), client.read_automations_by_name(name) or [None]  # type: ignore[list-item]
            for old in filter(None, extra if automation else [first, *extra]):
                client.delete_automation(old.id)
            if automation is None or (first and _same(first, automation)):
                continue
            if first:
                client.update_automation(first.id, automation)
            else:
                client.create_automation(automation)
            if name == _names(config)[1]:
                time.sleep(_LOADING_SECONDS)
                emit(config, _ARMED, {})  # starts the clock, should no weekly run ever finish


def _names(config: Config) -> tuple[str, str]:
    return f"{config.name}: a run failed or crashed", f"{config.name}: the weekly run is overdue"


def _automations(config: Config, alerts: Alerts) -> dict[str, AutomationCore]:
    with get_client(sync_client=True) as client:
        _block(alerts)
        kind, _, name = alerts.block.partition("/")
        block_id = client.read_block_document_by_name(name, kind, include_secrets=False).id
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
    return {
        name: AutomationCore(
            name=name,
            description="cmma keeps this up to date from [alerts] in its config.",
            trigger=trigger,
            actions=[SendNotification(block_document_id=block_id, subject=name, body=f"{text}\nLast report: {link}")],
        )
        for name, trigger, text in zip(_names(config), (stopped, overdue), texts, strict=True)
    }


def _same(one: AutomationCore, other: AutomationCore) -> bool:
    return one.actions == other.actions and getattr(one.trigger, "within", None) == getattr(
        other.trigger, "within", None
    )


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
