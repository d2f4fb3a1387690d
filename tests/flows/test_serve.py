"""`cmma serve` from start to stop, with a real server, schedule and browser."""

import os
import signal
import socket
from datetime import UTC, datetime

import psutil
import pytest

import cmma
from cmma.cli import main
from helpers import api, artifacts, click_through, free_port, post, project, serving, task_names, wait_for


def stop(process, how):
    children = psutil.Process(process.pid).children(recursive=True)
    assert children
    process.send_signal(how)
    assert process.wait(90) == 0
    assert [child for child in psutil.wait_procs(children, 10)[1] if child.status() != psutil.STATUS_ZOMBIE] == []


def test_serve_end_to_end(tmp_path, browser, demo):
    config = project(tmp_path, top='schedule = { cron = "0 7 * * 1", timezone = "Asia/Tokyo" }\nmax_degree = 1')
    environment = os.environ | {"PREFECT_HOME": demo.home, "PREFECT_RUNNER_POLL_FREQUENCY": "1"}
    with serving(config, environment, "--port", free_port()) as (process, server):

        def runs(state, **query):
            return api(server, "flow_runs", flow_runs={"state": {"type": {"any_": state}}}, **query)

        assert server.startswith("http://127.0.0.1:")
        (earlier,) = runs(["COMPLETED"])  # the demo, which had no server
        assert len(task_names(server, earlier["id"])) == 19

        deployments = {deployment["name"]: deployment for deployment in api(server, "deployments")}
        assert {name: own["parameters"] for name, own in deployments.items()} == {
            name: {"config": str(config), "ad_hoc": name == "ad-hoc"} for name in ("weekly", "ad-hoc")
        }
        due = wait_for(lambda: runs(["SCHEDULED"], sort="EXPECTED_START_TIME_ASC"), "the schedule")[0]
        assert f"{datetime.fromisoformat(due['expected_start_time']):%w %H:%M}" == "0 22:00"  # in UTC
        now = {"type": "SCHEDULED", "state_details": {"scheduled_time": datetime.now(UTC).isoformat()}}
        post(server, f"flow_runs/{due['id']}/set_state", state=now, force=True)
        own = {"id": {"any_": [deployments["weekly"]["id"]]}}
        (weekly,) = wait_for(lambda: runs(["COMPLETED"], deployments=own), "the weekly run", 400, 1)
        assert (weekly["auto_scheduled"], weekly["name"].startswith("weekly analysis 20")) == (True, True)
        assert "Steer by mrr" in artifacts(server, weekly["id"])["cmma-verdict"]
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
@pytest.mark.xdist_group("server")  # whose worker has loaded Prefect
def test_a_taken_port_and_a_bad_schedule_are_named(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(signal, "signal", lambda *_: None)  # this process keeps its own handlers
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert main(["serve", str(project(tmp_path)), "--port", str(taken.getsockname()[1])]) == 1
    assert "is not free" in capsys.readouterr().err
    assert main(["serve", str(project(tmp_path, top='schedule = { cron = "mondays" }'))]) == 2
    assert '"mondays" is not a cron line' in capsys.readouterr().err
