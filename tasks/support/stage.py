"""What every task shares: its options, its log and its artifacts."""

import logging
import time
from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar
from uuid import UUID

import httpx
from prefect import get_run_logger, task
from prefect.artifacts import create_markdown_artifact, create_progress_artifact, update_progress_artifact
from prefect.cache_policies import NO_CACHE
from prefect.runtime import task_run

from cmma.common.errors import BlockedError
from cmma.config import Config
from cmma.report.blocks import Section
from cmma.report.markdown import escape, render_markdown

P = ParamSpec("P")
R = TypeVar("R")

# The task runs that this process has started, which a temporary server must record before it stops.
started_task_runs: set[str] = set()
_SECONDS_BETWEEN_UPDATES = 2


def stage(name: str, **options: Any) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """A task whose runs go by its name. The warehouse does the caching, so Prefect stores no results."""

    def decorate(function: Callable[P, R]) -> Callable[P, R]:
        @wraps(function)
        def remembered(*args: P.args, **kwargs: P.kwargs) -> R:
            started_task_runs.add(task_run.id)
            return function(*args, **kwargs)

        named = {"task_run_name": name, **options}
        as_task = task(name=name, cache_policy=NO_CACHE, persist_result=False, **named)(remembered)
        # As a method, a task would keep its instance where every thread sees it. A plain function does not.
        return lambda *args, **kwargs: as_task(*args, **kwargs)

    return decorate


def announce(message: str, level: int = logging.INFO) -> None:
    """Tell the UI's log, and the terminal if the command line is listening."""
    get_run_logger().log(level, "%s", message)
    logging.getLogger("cmma.progress").info("%s", message)


def artifact_prefix(config: Config | None, *, ad_hoc: bool) -> str:
    """What the keys of a run's artifacts start with."""
    name = config.name if config else Config.model_fields["name"].default
    return f"{name}-ad-hoc" if ad_hoc else name


def publish(prefix: str, description: str, *sections: Section) -> None:
    """Create the artifact of these sections. Prefect's client tries again while the server is away or busy."""
    key = f"{prefix}-{sections[0].key}"
    try:
        create_markdown_artifact(render_markdown(*sections), key=key, description=description)
    except httpx.HTTPError as error:
        raise BlockedError(f"The Prefect server did not take the artifact {key} ({type(error).__name__}).") from None


class ProgressBar:
    """A progress bar in the UI, for work that turns out to take a while."""

    def __init__(self) -> None:
        self._artifact: UUID | None = None
        self._shown = time.monotonic()

    def __call__(self, share: float, what: str) -> None:
        if time.monotonic() - self._shown < _SECONDS_BETWEEN_UPDATES and not (self._artifact and share >= 1):
            return
        self._shown = time.monotonic()
        logging.getLogger("cmma.progress").debug(what, extra={"share": share})
        if self._artifact is None:
            self._artifact = create_progress_artifact(100 * share, description=escape(what))  # type: ignore[assignment]
        else:
            update_progress_artifact(self._artifact, 100 * share, description=escape(what))
