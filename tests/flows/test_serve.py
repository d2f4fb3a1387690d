"""`cmma serve` from start to stop, with a real server, schedule and browser."""

import os
import signal
import socket

import psutil
import pytest

import cmma
from helpers import api, artifacts, click_through, command, free_port, project, serving, task_names, wait_for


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
        assert len(task_names(server, earlier["id"])) == 12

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

        assert click_through(browser, server, "cmma-verdict").get_by_role("heading", name="Steer by mrr").is_visible()
        stop(process, signal.SIGTERM)


def test_serve_uses_the_configured_server_and_leaves_it_running(connected, tmp_path):
    with serving(project(tmp_path, top='name = "other"'), os.environ) as (process, address):
        assert address == connected
        stop(process, signal.SIGINT)
    (weekly,) = api(connected, "deployments", deployments={"name": {"any_": ["other-weekly"]}})
    assert [(one["schedule"]["cron"], one["active"]) for one in weekly["schedules"]] == [("0 7 * * 1", True)]


@pytest.mark.slow
def test_a_taken_port_and_a_bad_schedule_are_named(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        done = command("serve", project(tmp_path), "--port", taken.getsockname()[1], check=False)
    assert (done.returncode, "is not free" in done.stderr) == (1, True)
    done = command("serve", project(tmp_path, top='schedule = { cron = "mondays" }'), check=False)
    assert (done.returncode, '"mondays" is not a cron line' in done.stderr) == (2, True)
