import os
import shutil
import subprocess
import sys
import tempfile
from contextlib import suppress

import httpx
import pytest

from cmma.tasks.support.environment import prepare_prefect
from helpers import analyze, free_port, require, source, unit_rows, wait_for

# Before anything imports Prefect: the tests must never reach the user's own server or profile.
for name in [name for name in os.environ if name.startswith("PREFECT_")]:
    del os.environ[name]
HOME = os.environ["PREFECT_HOME"] = tempfile.mkdtemp(prefix="cmma-test-prefect-")
prepare_prefect()


def pytest_unconfigure():
    shutil.rmtree(HOME, ignore_errors=True)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Tests that share a server run in one worker, so that it starts once."""
    for item in items:
        if "server" in item.fixturenames:
            item.add_marker(pytest.mark.xdist_group("server"))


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
