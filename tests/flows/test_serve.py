"""`cmma serve` from start to stop, with a real server, schedule and browser."""

import os
import signal
import socket
import subprocess
import sys
from contextlib import contextmanager

import psutil
import pytest

import cmma
from helpers import api, artifacts, command, free_port, project, task_names, wait_for


@contextmanager
def serving(config, environment, *flags):
    """Yields the process and the UI's address. Afterwards, nothing that it started may be left."""
    arguments = [sys.executable, "-m", "cmma", "serve", config, *map(str, flags)]
    with subprocess.Popen(arguments, env=environment, stdout=subprocess.PIPE, text=True) as process:
        try:
            address = next(line for line in process.stdout if line.startswith("Prefect UI: ")).split()[-1]
            yield process, address
        finally:
            process.terminate()


def stop(process, how):
    children = psutil.Process(process.pid).children(recursive=True)
    assert children
    process.send_signal(how)
    assert process.wait(90) == 0
    assert [child for child in psutil.wait_procs(children, 10)[1] if child.status() != psutil.STATUS_ZOMBIE] == []


@pytest.mark.xdist_group("serve")
def test_serve_end_to_end(tmp_path, browser):
    config = project(tmp_path, top='schedule = { cron = "* * * * *", timezone = "Europe/Oslo" }')
    environment = os.environ | {"PREFECT_HOME": str(tmp_path / "prefect")}
    offline = command("run", config, env=environment | {"PREFECT_API_URL": ""})
    assert "Traceback" not in offline.stderr
    assert len(offline.stderr.splitlines()) < 20

    with serving(config, environment, "--port", free_port()) as (process, server):

        def completed(**query):
            return api(server, "flow_runs", flow_runs={"state": {"type": {"any_": ["COMPLETED"]}}}, **query)

        assert server.startswith("http://127.0.0.1:")
        (earlier,) = completed()
        assert len(task_names(server, earlier["id"])) == 11

        arguments = [
            "deployment",
            "run",
            "north-star/ad-hoc",
            "--param",
            'candidates=["ndcg"]',
            "--param",
            'leave_out=["e01"]',
        ]
        command(*arguments, module="prefect", env=environment | {"PREFECT_API_URL": f"{server}/api"})
        ad_hoc, weekly = (
            wait_for(lambda name=name: completed(deployments={"name": {"any_": [name]}}), f"the {name} run", 400)[0]
            for name in ("ad-hoc", "weekly")
        )
        assert weekly["auto_scheduled"]
        assert "Steer by mrr" in artifacts(server, weekly["id"])["cmma-verdict"]
        assert "Steer by ndcg" in artifacts(server, ad_hoc["id"])["cmma-ad-hoc-verdict"]
        assert cmma.load_result(tmp_path / "cmma-output" / "latest").verdict.north_star == "mrr"

        verdict = api(server, "artifacts", artifacts={"key": {"any_": ["cmma-verdict"]}})[0]
        page = browser.new_page()
        page.goto(f"{server}/v2/artifacts/artifact/{verdict['id']}")
        page.get_by_role("heading", name="Steer by mrr").wait_for(timeout=90_000)
        assert page.get_by_alt_text("Forest plot").evaluate("img => img.decode().then(() => img.naturalWidth)") > 0
        stop(process, signal.SIGTERM)


def test_serve_uses_the_configured_server_and_leaves_it_running(connected, tmp_path):
    with serving(project(tmp_path, top='name = "other"'), os.environ) as (process, address):
        assert address == connected
        stop(process, signal.SIGINT)
    (weekly,) = api(connected, "deployments", deployments={"name": {"any_": ["other-weekly"]}})
    assert [(one["schedule"]["cron"], one["active"]) for one in weekly["schedules"]] == [("0 7 * * 1", True)]


def test_a_taken_port_and_a_bad_schedule_are_named(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        done = command("serve", project(tmp_path), "--port", taken.getsockname()[1], check=False)
    assert (done.returncode, "is not free" in done.stderr) == (1, True)
    done = command("serve", project(tmp_path, top='schedule = { cron = "mondays" }'), check=False)
    assert (done.returncode, '"mondays" is not a cron line' in done.stderr) == (2, True)
