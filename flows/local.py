"""Running a flow in this process, for the command line."""

import asyncio
import time
from concurrent.futures import ThreadPoolExecutor
from importlib import import_module
from typing import Any

from prefect import Flow, get_client, tags
from prefect.client.schemas.filters import TaskRunFilter
from prefect.settings import PREFECT_API_URL, get_current_settings, temporary_settings

from cmma.tasks.support.server import require_server
from cmma.tasks.support.stage import started_task_runs

_RECORDING_SECONDS = 30
_SLOW_LIBRARIES = ("great_expectations", "statsmodels.regression.linear_model")


def run_here(flow: Flow[..., Any], *labels: str, **parameters: Any) -> Any:
    """The result of a run with these tags. A failed run raises its cause."""
    if get_current_settings().api.url:
        require_server()
        try:
            with tags(*labels):
                state = flow(**parameters, return_state=True)
        except Exception:
            require_server()  # it may have gone down since
            raise
        return state.result()
    # Prefect takes an empty URL for a server when it sends events, and would lose the task runs.
    with temporary_settings({PREFECT_API_URL: None}), tags(*labels):
        _start_temporary_server()
        state = flow(**parameters, return_state=True)
        asyncio.run(_wait_until_recorded())
    return state.result()


def _start_temporary_server() -> None:
    """Its process takes seconds to answer, in which this one loads the libraries that tasks would stop for."""
    import_module("prefect.server.api.server")  # first, as two threads that load packages at once can trip each other
    with ThreadPoolExecutor(1) as pool:
        for library in _SLOW_LIBRARIES:
            pool.submit(import_module, library)  # one that fails does so again in its task, which reports it
        get_client(sync_client=True)


async def _wait_until_recorded() -> None:
    """A temporary server stops with this process, and loses the task runs that it has not yet written."""
    deadline = time.monotonic() + _RECORDING_SECONDS
    wanted = TaskRunFilter.model_validate({"id": {"any_": list(started_task_runs)}})
    async with get_client() as client:
        while started_task_runs and time.monotonic() < deadline:
            runs = await client.read_task_runs(task_run_filter=wanted)
            if sum(bool(run.state and run.state.is_final()) for run in runs) == len(started_task_runs):
                return
            await asyncio.sleep(0.1)
