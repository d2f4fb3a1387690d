import gc
import os
import shutil
import subprocess
import sys
import tempfile
from contextlib import suppress

import httpx
import pytest

from cmma.quality import suite
from cmma.tasks.support.environment import prepare_prefect
from helpers import analyze, free_port, require, source, unit_rows, wait_for

# Before anything imports Prefect: the tests must never reach the user's own server or profile.
for name in [name for name in os.environ if name.startswith("PREFECT_")]:
    del os.environ[name]
HOME = os.environ["PREFECT_HOME"] = tempfile.mkdtemp(prefix="cmma-test-prefect-")
prepare_prefect()
pytest.register_assert_rewrite("engine_checks", "moment_checks")
SERVICES = {"server", "browser", "cluster", "postgres"}
# The libraries hold a million objects, and the collector's default pace spends a twentieth of the run on them.
gc.set_threshold(50_000, 20, 100)


def pytest_unconfigure():
    shutil.rmtree(HOME, ignore_errors=True)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Tests that share a server run in one worker, so that it starts once.

    `make quick` leaves out the slow ones: those that need a service, and all but one case of each other test.
    """
    seen = set()
    for item in items:
        parameters = item.callspec.params.values() if hasattr(item, "callspec") else ()
        if (
            SERVICES & {*item.fixturenames, *(value for value in parameters if isinstance(value, str))}
            or (test := item.nodeid.partition("[")[0]) in seen
        ):
            item.add_marker(pytest.mark.slow)
        else:
            seen.add(test)
        if "server" in item.fixturenames:
            item.add_marker(pytest.mark.xdist_group("server"))


@pytest.fixture(scope="session", autouse=True)
def each_expectation_once():
    """Great Expectations takes half of a small analysis, and most tests give it the same clean columns.

    So it sees each expectation on each distinct column once, and its answer is remembered.
    """
    real, answers = suite._failing_rows, {}

    def remembering(name, frame, checks):
        columns = [frame.get(check.expectation[1]["column"]) for check in checks]
        if any(column is None for column in columns):
            return real(name, frame, checks)
        keys = [
            (repr(check.expectation), str(column.dtype), repr(column.tolist()))
            for check, column in zip(checks, columns, strict=True)
        ]
        if new := {key: check for key, check in zip(keys, checks, strict=True) if key not in answers}:
            answers.update(zip(new, real(name, frame, list(new.values())), strict=True))
        return [answers[key] for key in keys]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(suite, "_failing_rows", remembering)
        yield


@pytest.fixture
def units():
    return unit_rows()


@pytest.fixture(scope="session")
def clean():
    """The result of `unit_rows()`, with its team as a covariate."""
    return analyze(source("units", unit_rows()), covariates=["team"])


@pytest.fixture(scope="session")
def server():
    """A real Prefect server on loopback. Yields its address."""
    port = free_port()
    url = f"http://127.0.0.1:{port}"
    arguments = ["--no-prompt", "server", "start", "--host", "127.0.0.1", "--port", str(port)]
    environment = os.environ | {"PREFECT_SERVER_UI_API_URL": "/api", "PREFECT_API_URL": f"{url}/api"}

    def is_up():
        with suppress(httpx.HTTPError):
            return httpx.get(f"{url}/api/health").is_success

    with subprocess.Popen(
        [sys.executable, "-m", "prefect", *arguments], env=environment, stdout=subprocess.DEVNULL
    ) as process:
        try:
            wait_for(is_up, "the Prefect server")
            yield url
        finally:
            process.terminate()


@pytest.fixture
def connected(server, monkeypatch):
    """Points this process and its children at the server."""
    from prefect.settings import PREFECT_API_URL, temporary_settings

    monkeypatch.setenv("PREFECT_API_URL", f"{server}/api")
    with temporary_settings({PREFECT_API_URL: f"{server}/api"}):
        yield server


@pytest.fixture
def browser():
    from playwright.sync_api import sync_playwright

    path = os.environ.get("CHROMIUM") or shutil.which("chromium") or shutil.which("chromium-browser")
    require(path, "Chromium on the PATH, or its path in $CHROMIUM")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path)
