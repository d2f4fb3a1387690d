"""`cmma serve`: a Prefect server if none is configured, and the deployments, each in a process of its own."""

import os
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO

import httpx
from prefect import get_client
from prefect.exceptions import PrefectException
from prefect.schedules import Cron
from prefect.settings import PREFECT_API_URL, get_current_settings, temporary_settings

from cmma.common.errors import KNOWN_FAULTS, BlockedError, InputError
from cmma.config import load_config
from cmma.flows.deployments import deployment_name
from cmma.report.site import serving_reports
from cmma.store.output import Output
from cmma.tasks import alerts
from cmma.tasks.support.server import is_up, public, require_server, ui_address

_START_SECONDS, _STOP_SECONDS = 180, 15
Process = subprocess.Popen[bytes]


def serve(path: Path, port: int, report_port: int | None, say: Callable[[str], None]) -> None:
    """Run until Ctrl-C or SIGTERM, then stop everything that was started."""
    config = load_config(path)
    try:
        Cron(config.schedule.cron, timezone=config.schedule.timezone)
    except ValueError:
        raise InputError(
            f'{path}, schedule, cron: "{config.schedule.cron}" is not a cron line such as "0 7 * * 1".'
        ) from None
    log_path = Output(config).serve_log
    log_path.parent.mkdir(parents=True, exist_ok=True)
    api, ui = get_current_settings().api.url, ui_address()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    with suppress(KeyboardInterrupt), log_path.open("ab") as log, ExitStack() as running:
        processes: dict[str, Process] = {}
        if not api:
            _require_free(port)
            api, ui = f"http://127.0.0.1:{port}/api", f"http://127.0.0.1:{port}"
            say("Starting a Prefect server")
            command = [
                "prefect",
                "--no-prompt",
                "server",
                "start",
                "--host",
                "127.0.0.1",
                "--port",
                str(port),
            ]
            environment = {"PREFECT_SERVER_UI_API_URL": "/api", "PREFECT_API_URL": api}
            processes["Prefect server"] = running.enter_context(_started(command, environment, log))
        reports = running.enter_context(serving_reports(Output(config), report_port, port + 1, ui))
        running.enter_context(temporary_settings({PREFECT_API_URL: api}))
        if processes:
            _wait_for(is_up, processes, log_path)
        require_server()
        try:
            alerts.set_up(config)
        except KNOWN_FAULTS as error:  # the block may have to be made in this very UI
            say(f"Alerts are not set up yet, and the next run tries again. {error}")
        command = ["cmma.flows.deployments", str(path.resolve())]
        processes["runner"] = running.enter_context(_started(command, {"PREFECT_API_URL": api}, log))
        weekly, ad_hoc = (f"north-star/{deployment_name(config, kind)}" for kind in ("weekly", "ad-hoc"))
        _wait_for(lambda: _is_registered(ad_hoc), processes, log_path)
        say(
            f"Prefect UI: {ui}\n"
            f"Reports: {reports}\n"
            f'{weekly} runs at "{config.schedule.cron}" ({config.schedule.timezone}).\n'
            f"{ad_hoc} starts from Deployments in the UI, or by: prefect deployment run {ad_hoc}\n"
            f"(with PREFECT_API_URL={public(api)})\n"
            f"The log is {log_path}. Press Ctrl-C to stop."
        )
        _wait_for(lambda: False, processes, log_path, seconds=float("inf"))


@contextmanager
def _started(module: list[str], environment: dict[str, str], log: IO[bytes]) -> Iterator[Process]:
    """A Python module in a process group of its own, so that it and its children stop together and in turn."""
    process = subprocess.Popen(
        [sys.executable, "-m", *module],
        env=os.environ | environment,
        stdin=subprocess.DEVNULL,
        stdout=log,
        stderr=log,
        start_new_session=True,
    )
    try:
        yield process
    finally:
        for stop in (signal.SIGINT, signal.SIGTERM):  # a second Ctrl-C must not leave children behind
            signal.signal(stop, signal.SIG_IGN)
        process.terminate()
        with suppress(subprocess.TimeoutExpired):
            process.wait(_STOP_SECONDS)
        if sys.platform != "win32":
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def _wait_for(
    ready: Callable[[], bool], processes: dict[str, Process], log: Path, seconds: float = _START_SECONDS
) -> None:
    deadline = time.monotonic() + seconds
    while not ready():
        for name, process in processes.items():
            if process.poll() is not None:
                raise BlockedError(f"The {name} stopped; {log} has the cause.")
        if time.monotonic() > deadline:
            raise BlockedError(f"Prefect did not start within {seconds:g} s; see {log}.")
        time.sleep(0.5)


def _require_free(port: int) -> None:
    try:
        socket.create_server(("127.0.0.1", port)).close()
    except (OSError, OverflowError):
        raise BlockedError(
            f"Port {port} is not free; choose another with --port, or set PREFECT_API_URL if a Prefect server is there."
        ) from None


def _is_registered(name: str) -> bool:
    with suppress(httpx.HTTPError, PrefectException), get_client(sync_client=True) as client:
        return client.read_deployment_by_name(name) is not None
    return False
