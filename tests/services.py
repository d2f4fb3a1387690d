"""A Prefect server and a browser, and the costly runs that tests in several files look at. A plugin of conftest.py."""

import io
import json
import os
import shutil
import subprocess
import sys
import zipfile
from contextlib import chdir, contextmanager, redirect_stdout, suppress
from types import SimpleNamespace

import httpx
import numpy as np
import pytest

import cmma
from cmma.cli import main
from helpers import ROOT, api, command, free_port, http, last_run, post, project, require, unit_rows, wait_for, write


@pytest.fixture(scope="session")
def server():
    """A real Prefect server on loopback, without the UI and the schedules. Yields its address."""
    port = free_port()
    url = f"http://127.0.0.1:{port}"
    unused = ("SCHEDULER", "LATE_RUNS", "PAUSE_EXPIRATIONS", "CANCELLATION_CLEANUP", "FOREMAN", "REPOSSESSOR")
    environment = os.environ | {"PREFECT_API_URL": f"{url}/api", "PREFECT_SERVER_UI_ENABLED": "false"}
    environment |= {f"PREFECT_SERVER_SERVICES_{name}_ENABLED": "false" for name in unused}
    arguments = ["-m", "prefect", "--no-prompt", "server", "start", "--host", "127.0.0.1", "--port", str(port)]

    def is_up():
        with suppress(httpx.HTTPError):
            return http().get(f"{url}/api/health").is_success

    with subprocess.Popen([sys.executable, *arguments], env=environment, stdout=subprocess.DEVNULL) as process:
        try:
            wait_for(is_up, "the Prefect server")
            yield url
        finally:
            process.terminate()


@contextmanager
def pointing_at(server):
    """Points this process and its children at the server. Yields a `MonkeyPatch` that lasts as long."""
    from prefect.settings import PREFECT_API_URL, temporary_settings

    with pytest.MonkeyPatch.context() as patch, temporary_settings({PREFECT_API_URL: f"{server}/api"}):
        patch.setenv("PREFECT_API_URL", f"{server}/api")
        yield patch


@pytest.fixture
def connected(server):
    with pointing_at(server):
        yield server


@pytest.fixture
def browser():
    from playwright.sync_api import sync_playwright

    path = os.environ.get("CHROMIUM") or shutil.which("chromium") or shutil.which("chromium-browser")
    require(path, "Chromium on the PATH, or its path in $CHROMIUM")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path)


def printed_by(*arguments):
    with redirect_stdout(io.StringIO()) as printed:
        assert main(list(map(str, arguments))) == 0
    return printed.getvalue()


def run_deployment(server, deployment, folder, **body):
    """Start a run of a deployment, and do here what a worker's process does with it. Returns its record."""
    from prefect.flow_engine import load_flow_and_flow_run, run_flow

    with chdir(folder):
        run, flow = load_flow_and_flow_run(
            post(server, f"deployments/{deployment['id']}/create_flow_run", **body)["id"]
        )
        run_flow(flow, flow_run=run, return_type="state")
    return last_run(server)


@pytest.fixture(scope="session")
def weeks(server, tmp_path_factory):
    """The runs of a project named "pinned".

    They are the `first` weekly one, an `ad_hoc` one of the deployment as release 0.1.0 registered it, and a weekly one
    whose verdict and data are `worse`.
    """

    def events():
        query = {"filter": {"event": {"prefix": ["cmma."]}, "resource": {"id": ["cmma.pinned"]}}}
        return api(server, "events", **query)["events"]

    folder, units = tmp_path_factory.mktemp("weeks"), unit_rows()
    config = project(folder, units, top='name = "pinned"')
    found = SimpleNamespace(output=folder / "cmma-output", expected=cmma.analyze(config))
    with pointing_at(server) as patch:
        patch.setattr("cmma.tasks.support.stage._SECONDS_BETWEEN_UPDATES", 0)
        patch.chdir(folder)
        found.printed, found.first = printed_by("run"), last_run(server)
        found.result = cmma.load_result(found.output / "latest")

        stored = json.loads((ROOT / "tests" / "stored" / "0.1.0" / "deployment.json").read_text())
        deployment = post(server, "deployments/", **stored | {"flow_id": found.first["flow_id"]})
        found.ad_hoc = run_deployment(server, deployment, folder, parameters={"config": str(config)})
        wait_for(lambda: http().delete(f"{server}/api/deployments/{deployment['id']}").is_success, "its removal")

        project(folder, units.assign(gmv=np.random.default_rng(0).normal(20, 1, len(units))), top='name = "pinned"')
        write(units[units.experiment == "e01"].assign(arm="b"), folder / "units" / "e01.parquet")
        printed_by("run", config)
        found.worse = last_run(server)
    found.events = wait_for(lambda: len(events()) >= 2 and events(), "the events")
    return found


@pytest.fixture(scope="session")
def study(server):
    """A small run of `cmma simulate`: what it `printed`, its flow `run`, and each scenario's `rows` of measures."""
    from cmma.simulation import study

    rows, outcomes = [], study.Outcomes
    with pointing_at(server) as patch:
        patch.setattr(study, "Outcomes", lambda measures: rows.append(measures) or outcomes(measures))
        printed = printed_by("simulate", "--replicates", 4, "--seed", 1)
    return SimpleNamespace(printed=printed, run=last_run(server), rows=list(zip(study.SCENARIOS, rows, strict=True)))


@pytest.fixture(scope="session")
def site(tmp_path_factory):
    """A folder with the wheel's contents."""
    folder = tmp_path_factory.mktemp("wheel")
    ignored = shutil.ignore_patterns(".*", "data", "cmma-*", "*.egg-info", "build", "site", "__pycache__")
    shutil.copytree(ROOT, folder / "checkout", symlinks=True, ignore=ignored)
    build = "import setuptools.build_meta as backend, sys; backend.build_wheel(sys.argv[1])"
    subprocess.run([sys.executable, "-c", build, folder], cwd=folder / "checkout", check=True, capture_output=True)
    with zipfile.ZipFile(next(folder.glob("*.whl"))) as wheel:
        wheel.extractall(folder / "site")
    return folder / "site"


@pytest.fixture(scope="session")
def demo(site, tmp_path_factory):
    """`cmma demo` from the wheel, outside the checkout, with no server and a new Prefect `home`."""
    folder = tmp_path_factory.mktemp("demo")
    environment = os.environ | {"PYTHONPATH": str(site), "PREFECT_HOME": str(folder / "prefect"), "PREFECT_API_URL": ""}
    done = command("demo", cwd=folder, env=environment)
    return SimpleNamespace(done=done, folder=folder, environment=environment, home=environment["PREFECT_HOME"])
