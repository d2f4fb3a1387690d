"""Spreading extraction over a Dask cluster."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from importlib.util import find_spec
from typing import Any

from cmma.common.errors import BlockedError, InputError
from cmma.config import Engine
from cmma.sources.context import Mapper, map_locally

_CONNECT_SECONDS = 20


@contextmanager
def mapper(engine: Engine) -> Iterator[Mapper]:
    """Jobs run on the configured cluster, else here. Workers return moments, and never see the warehouse."""
    if not engine.dask_scheduler:
        yield map_locally
        return
    if not find_spec("prefect_dask"):
        raise InputError('dask_scheduler needs the extra: pip install ".[dask]".')
    from prefect_dask import DaskTaskRunner

    patience = min(_CONNECT_SECONDS, max(engine.wait_seconds, 1))
    with ExitStack() as stack:
        runner = DaskTaskRunner(
            address=engine.dask_scheduler, client_kwargs={"timeout": patience, "set_as_default": False}
        )
        try:
            client = stack.enter_context(runner).client
        except (OSError, ValueError):
            raise BlockedError(
                f"No Dask scheduler answered at {engine.dask_scheduler} within {patience:g} s; "
                "start it, or remove dask_scheduler from [engine]."
            ) from None

        # Jobs are plain functions, not Prefect tasks, so workers need no route to the Prefect API.
        def map_on_cluster(function: Callable[[Any], Any], jobs: Sequence[Any]) -> Iterator[Any]:
            for future in [client.submit(function, job, pure=False) for job in jobs]:
                yield _result(client, future, engine)

        yield map_on_cluster


def _result(client: Any, future: Any, engine: Engine) -> Any:
    """Dask gives a dead worker's jobs to another, and would wait for ever if there is none."""
    from concurrent.futures import CancelledError

    from distributed import KilledWorker
    from distributed.exceptions import WorkerStartTimeoutError

    try:
        while True:
            try:
                return future.result(timeout=1)
            except TimeoutError:
                client.wait_for_workers(1, timeout=max(engine.wait_seconds, 1))
    except WorkerStartTimeoutError:
        cause = f"has had no worker for {engine.wait_seconds:g} s"
    except KilledWorker:
        cause = "lost several workers to one job, perhaps for want of memory"
    except (CancelledError, ConnectionError):
        cause = "went away during the run"
    raise BlockedError(f"The Dask cluster at {engine.dask_scheduler} {cause}.")
