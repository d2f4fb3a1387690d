"""What every task shares: its options, its log and its artifacts."""

import logging
import time
from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import httpx
from prefect import Task, get_run_logger, task
from prefect.artifacts import create_markdown_artifact
from prefect.cache_policies import NO_CACHE
from prefect.runtime import task_run

from cmma.common.errors import BlockedError
from cmma.report.blocks import Section
from cmma.report.markdown import render_markdown

P = ParamSpec("P")
R = TypeVar("R")
_PAUSES = (1.0, 5.0, 20.0)

# The task runs that this process has started, which a temporary server must record before it stops.
started_task_runs: set[str] = set()


def stage(name: str, **options: Any) -> Callable[[Callable[P, R]], Task[P, R]]:
    """A task whose runs go by its name. The warehouse does the caching, so Prefect stores no results."""

    def decorate(function: Callable[P, R]) -> Task[P, R]:
        @wraps(function)
        def remembered(*args: P.args, **kwargs: P.kwargs) -> R:
            started_task_runs.add(task_run.id)
            return function(*args, **kwargs)

        named = {"task_run_name": name, **options}
        return task(name=name, cache_policy=NO_CACHE, persist_result=False, **named)(remembered)

    return decorate


def announce(message: str) -> None:
    """Tell the UI's log, and the terminal if the command line is listening."""
    get_run_logger().info("%s", message)
    logging.getLogger("cmma.progress").info("%s", message)


def warn(message: str) -> None:
    get_run_logger().warning("%s", message)
    logging.getLogger("cmma.progress").info("%s", message)


def publish(prefix: str, description: str, *sections: Section) -> None:
    """Create the artifact of these sections, trying again if the server does not take it."""
    key, text = f"{prefix}-{sections[0].key}", render_markdown(*sections)
    for pause in (*_PAUSES, None):
        try:
            create_markdown_artifact(text, key=key, description=description)
            return
        except httpx.HTTPError as error:
            if pause is None:
                raise BlockedError(
                    f"The Prefect server did not take the artifact {key} ({type(error).__name__})."
                ) from None
            time.sleep(pause)
