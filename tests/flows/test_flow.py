"""The flows against a real Prefect server: tasks, artifacts, events, failures and work pools."""

import os
import re

import httpx
import numpy as np
import pytest
from report.stores import metric_store
from s3 import serving_s3

import cmma
from cmma.cli import main
from helpers import (
    ROOT,
    api,
    artifacts,
    assert_close,
    click_through,
    command,
    findings,
    free_port,
    post,
    project,
    serving,
    stored_run,
    task_names,
    unit_rows,
    wait_for,
    write,
)

STAGES = [
    "extract sources",
    "validate data quality",
    "summarize effects",
    "fit the model",
    "check the relevance condition",
    "fit mrr",
    "fit ndcg",
    "decide the verdict",
    "forecast running tests",
    "weigh the evidence",
    "store the run",
    "publish the report",
]
KEYS = ["verdict", "forecasts", "impact", "data-quality", "relevance", "candidate-mrr", "candidate-ndcg"]


def last_run(server):
    return api(server, "flow_runs", sort="START_TIME_DESC", flow_runs={"start_time": {"is_null_": False}})[0]


def log_of(server, run):
    return [line["message"] for line in api(server, "logs", logs={"flow_run_id": {"any_": [run["id"]]}})]


def test_a_run_has_named_tasks_keyed_artifacts_and_files(connected, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("cmma.tasks.support.progress._SECONDS_BETWEEN_UPDATES", 0)
    config = project(tmp_path)
    assert main(["run", str(config)]) == 0
    shown, latest = capsys.readouterr(), tmp_path / "cmma-output" / "latest"
    assert "Steer by mrr" in shown.out
    assert shown.out.strip().endswith(str(latest / "report.html"))
    assert {path.name for path in latest.iterdir()} == {"report.html", "result.json", "effects.csv"}
    assert_close(findings(cmma.load_result(latest)), findings(cmma.analyze(config)))

    run = last_run(connected)
    assert run["name"].startswith("weekly analysis 20")
    wait_for(lambda: task_names(connected, run["id"]) == set(STAGES), "the tasks to be recorded")
    published = artifacts(connected, run["id"])
    assert published.keys() == {f"cmma-{key}" for key in KEYS}
    assert published["cmma-verdict"].startswith("## Steer by mrr")
    bars = api(connected, "artifacts", artifacts={"flow_run_id": {"any_": [run["id"]]}, "type": {"any_": ["progress"]}})
    assert [bar["data"] for bar in bars] == [100]
    assert "| mrr | passes |" in published["cmma-relevance"]
    assert "| Metric | Chance that it is a cause |" in published["cmma-verdict"]


def test_many_candidates_share_a_task_and_only_the_leading_ones_get_artifacts(connected, tmp_path, capsys):
    write(metric_store(others=24), tmp_path / "store.csv")
    (config := tmp_path / "cmma.toml").write_text(
        'kpi = "gmv"\ncandidates = ["*"]\n[[sources]]\nkind = "comparisons"\npath = "store.csv"\n'
    )
    assert main(["run", str(config)]) == 0
    assert "19 more candidates" in capsys.readouterr().out
    run = last_run(connected)
    tasks = {*STAGES, "fit each candidate"} - {"fit mrr", "fit ndcg"}
    wait_for(lambda: task_names(connected, run["id"]) == tasks, "the tasks to be recorded")
    published = artifacts(connected, run["id"])
    own = {key.removeprefix("cmma-candidate-") for key in published if key.startswith("cmma-candidate-")}
    assert (len(own), {"clicks", "latency"} <= own) == (7, True)
    assert all(f"| other{number} |" in published["cmma-verdict"] for number in range(24))


def test_overrides_from_flags_and_from_python_make_a_run_ad_hoc(connected, tmp_path):
    from cmma.flows.north_star import north_star

    config = project(tmp_path)
    assert main(["run", str(config), "--candidates", "ndcg", "--covariates", "", "--leave-out", "e01,e02"]) == 0
    run = last_run(connected)
    assert run["name"].startswith("ad-hoc analysis (candidates, covariates, leave_out)")
    assert all(key.startswith("cmma-ad-hoc-") for key in artifacts(connected, run["id"]))
    result = cmma.load_result(north_star(str(config), kpi="mrr", leave_out=[]))
    assert (result.run.overrides, list(result.candidates)) == ({"kpi": "mrr"}, ["ndcg"])
    assert cmma.load_result(north_star(str(config), no_covariates=True)).covariates == {}
    assert not (tmp_path / "cmma-output" / "latest").exists()


@pytest.mark.parametrize(
    ("tail", "words"), [('control = "base"', "no_control"), ('columns = { arm = "variant" }', "no column")]
)
def test_a_failed_run_shows_its_cause_and_its_data_quality(connected, tmp_path, capsys, tail, words):
    assert main(["run", str(project(tmp_path, tail=tail))]) == 2
    run, errors = last_run(connected), capsys.readouterr().err
    assert (run["state_type"], words in run["state"]["message"]) == ("FAILED", True)
    assert errors.endswith(f"cmma: {run['state']['message']}\n")
    assert words in artifacts(connected, run["id"])["cmma-data-quality"].replace("\\", "")
    wait_for(lambda: "extract sources" in task_names(connected, run["id"]), "the tasks to be recorded")
    assert {task["run_count"] for task in api(connected, "task_runs", flow_runs={"id": {"any_": [run["id"]]}})} == {1}


def test_events_tell_of_a_changed_verdict_and_of_worse_data(connected, units, tmp_path):
    from cmma.flows.north_star import north_star

    def events():
        query = {"filter": {"event": {"prefix": ["cmma."]}, "resource": {"id": ["cmma.shop"]}}}
        return api(connected, "events", **query)["events"]

    config = project(tmp_path, units, top='name = "shop"')
    north_star(str(config))
    north_star(str(config))
    units["gmv"] = np.random.default_rng(0).normal(20, 1, len(units))
    project(tmp_path, units, top='name = "shop"')
    write(units[units.experiment == "e01"].assign(arm="b"), tmp_path / "units" / "e01.parquet")
    north_star(str(config))
    found = wait_for(lambda: len(events()) >= 2 and events(), "the events")
    payloads = {event["event"]: event["payload"] for event in found}
    assert len(found) == 2
    assert (payloads["cmma.verdict.changed"]["before"], payloads["cmma.verdict.changed"]["now"]) == (
        "winner: mrr",
        "none",
    )
    assert "rose from 0 to 1" in payloads["cmma.data-quality.degraded"]["message"]
    assert "The verdict changed" in artifacts(connected, last_run(connected)["id"])["shop-verdict"]


def test_a_process_worker_runs_the_deployments_of_prefect_yaml_with_its_state_in_a_bucket(connected, tmp_path, browser):
    def prefect(*arguments):
        return command(
            "--no-prompt", *arguments, module="prefect", cwd=tmp_path, env=os.environ | {"CMMA_CONFIG": str(config)}
        )

    config = project(tmp_path, top='output = "s3://lab/pool"')
    post(connected, "work_pools/", name="cmma", type="process")
    prefect("deploy", "--all", "--prefect-file", ROOT / "deployments" / "prefect.yaml")
    deployments = {deployment["name"]: deployment for deployment in api(connected, "deployments")}
    assert [one["schedule"]["cron"] for one in deployments["weekly"]["schedules"]] == ["0 7 * * 1"]
    form = deployments["ad-hoc"]["parameter_openapi_schema"]["properties"]
    assert all(entry["description"] for entry in form.values())

    start = f"deployments/{deployments['ad-hoc']['id']}/create_flow_run"
    plain, typo = post(connected, start, name="my-try"), post(connected, start, parameters={"candidates": ["mmr"]})
    with serving_s3(), serving(config, os.environ, "--reports-only", "--report-port", free_port(), line="Reports: "):
        weekly = stored_run(config)
        prefect("worker", "start", "--pool", "cmma", "--type", "process", "--install-policy", "never", "--run-once")
        plain, typo = (api(connected, "flow_runs", flow_runs={"id": {"any_": [run["id"]]}})[0] for run in (plain, typo))
        assert (plain["state_type"], plain["name"]) == ("COMPLETED", "my-try")
        assert "ad-hoc run" in click_through(browser, connected, "cmma-ad-hoc-verdict").title()
        assert cmma.load_result("s3://lab/pool/latest") == weekly
    assert (typo["state_type"], typo["name"].startswith("ad-hoc analysis (candidates)")) == ("FAILED", True)
    assert "the override of candidates" in typo["state"]["message"]
    assert "Traceback" not in "".join(log_of(connected, typo))
    log = "\n".join(log_of(connected, plain))
    assert re.search(r"Steer by mrr.*\nReport: http\S+/report.html\nFinished", log)


def test_a_first_run_that_the_server_knows_better_warns_of_lost_state(connected, tmp_path):
    from cmma.flows.north_star import north_star

    units = unit_rows(experiments=8, units=30)
    first, second = (
        cmma.load_result(north_star(str(project(tmp_path / worker, units, top='name = "diskless"')))) for worker in "ab"
    )
    assert (first.run.warnings, "state is being lost" in second.run.warnings[0]) == ([], True)
    assert "state is being lost" in artifacts(connected, last_run(connected)["id"])["diskless-verdict"]


def test_a_first_run_after_the_demo_has_lost_nothing(connected, tmp_path):
    from cmma.flows.local import run_here
    from cmma.flows.north_star import north_star
    from cmma.tasks.support.environment import DEMO_TAG

    units = unit_rows(experiments=8, units=30)
    for folder, tags in (("demo", [DEMO_TAG]), ("own", []), ("demo-again", [DEMO_TAG])):
        config = project(tmp_path / folder, units, top='name = "newcomer"')
        assert cmma.load_result(run_here(north_star, *tags, config=str(config))).run.warnings == []


def test_faults_in_alerts_and_in_publishing_do_not_cost_the_analysis(connected, tmp_path, monkeypatch):
    from prefect.blocks.core import UnknownBlockType

    from cmma.flows.north_star import north_star
    from cmma.tasks.support import stage

    def unknown(*_):
        raise UnknownBlockType("its class is not installed")

    def flaky(*arguments, key, create=stage.create_markdown_artifact, tried=[], **named):  # noqa: B006
        tried.append(key)
        if tried.count(key) == 1:
            raise httpx.ConnectError("down")
        return create(*arguments, key=key, **named)

    monkeypatch.setattr("cmma.tasks.support.alerts.Block.load", unknown)
    monkeypatch.setattr(stage, "create_markdown_artifact", flaky)
    monkeypatch.setattr(stage, "_PAUSES", (0,))
    north_star(str(project(tmp_path, unit_rows(experiments=8, units=30), top='alerts.block = "slack-webhook/ours"')))
    run = last_run(connected)
    assert "cmma-verdict" in artifacts(connected, run["id"])
    wait_for(lambda: any("UnknownBlockType" in line for line in log_of(connected, run)), "the warning")


def test_a_server_that_is_down_is_named_without_its_password(connected, tmp_path):
    url = f"http://127.0.0.1:{free_port()}/api"
    environment = os.environ | {"PREFECT_API_URL": url.replace("//", "//me:s3cret@")}
    done = command("run", project(tmp_path), env=environment, check=False)
    last = done.stderr.splitlines()[-1]
    assert (done.returncode, url in last, "cmma analyze" in last) == (1, True, True)
    assert ("s3cret" in done.stderr, "Traceback" in done.stderr) == (False, False)


def test_simulate_publishes_its_tables(connected, capsys):
    assert main(["simulate", "--replicates", "4"]) == 0
    tables = capsys.readouterr().out
    published = artifacts(connected, last_run(connected)["id"])
    assert published.keys() >= {f"cmma-simulation-{key}" for key in ("table-1", "table-2", "table-3", "targets")}
    assert all(text in tables for text in published.values())
