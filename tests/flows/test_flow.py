"""The flows against a real Prefect server: tasks, artifacts, events, failures and work pools."""

import os
import re

import httpx
import pytest
from report.stores import metric_store
from s3 import serving_s3
from services import pointing_at, run_deployment

import cmma
from cmma.cli import main
from cmma.tasks.support.environment import DEMO_TAG
from helpers import (
    ROOT,
    api,
    artifacts,
    assert_close,
    command,
    findings,
    free_port,
    http,
    last_run,
    post,
    project,
    serving,
    small_project,
    stored_run,
    task_names,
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
    "trace the routes",
    "learn the blend",
    "replay past tests",
    "forecast running tests",
    "weigh the evidence",
    "store the run",
    "publish the report",
]
KEYS = ["verdict", "forecasts", "impact", "replay", "data-quality", "relevance", "candidate-mrr", "candidate-ndcg"]


def log_of(server, run):
    return "\n".join(line["message"] for line in api(server, "logs", logs={"flow_run_id": {"any_": [run["id"]]}}))


def test_a_run_gives_the_result_of_an_analysis_and_leaves_its_files(weeks):
    latest = weeks.output / "latest"
    assert "Steer by mrr" in weeks.printed
    assert weeks.printed.strip().endswith(str(latest / "report.html"))
    assert {path.name for path in latest.iterdir()} == {"report.html", "result.json", "effects.csv"}
    assert_close(findings(weeks.result), findings(weeks.expected))
    assert weeks.result.run.warnings == []


def test_a_run_has_named_tasks_and_keyed_artifacts(server, weeks):
    run = weeks.first
    assert run["name"].startswith("weekly analysis 20")
    wait_for(lambda: task_names(server, run["id"]) == set(STAGES), "the tasks to be recorded")
    tasks = api(server, "task_runs", flow_runs={"id": {"any_": [run["id"]]}})
    assert [task["name"] for task in sorted(tasks, key=lambda task: task["start_time"])] == STAGES
    published = artifacts(server, run["id"])
    assert published.keys() == {f"pinned-{key}" for key in KEYS}
    assert published["pinned-verdict"].startswith("## Steer by mrr")
    bars = api(server, "artifacts", artifacts={"flow_run_id": {"any_": [run["id"]]}, "type": {"any_": ["progress"]}})
    assert [bar["data"] for bar in bars] == [100]
    assert "| mrr | passes |" in published["pinned-relevance"]
    assert "| Metric | Chance that it is a direct cause |" in published["pinned-verdict"]


def test_a_run_of_the_ad_hoc_deployment_is_ad_hoc_without_any_override(server, weeks):
    assert artifacts(server, weeks.ad_hoc["id"]).keys() == {f"pinned-ad-hoc-{key}" for key in KEYS}


def test_events_tell_of_a_changed_verdict_and_of_worse_data(server, weeks):
    payloads = {event["event"]: event["payload"] for event in weeks.events}
    assert len(weeks.events) == 2
    assert [payloads["cmma.verdict.changed"][key] for key in ("before", "now")] == ["winner: mrr", "none"]
    assert "1 trial got a new data fault: e01" in payloads["cmma.data-quality.degraded"]["message"]
    published = artifacts(server, weeks.worse["id"])
    assert "The verdict changed" in published["pinned-verdict"]
    for words in ("The data got worse", "Open the full report", "| e01 | new: no"):
        assert words in published["pinned-data-quality"]
    warnings = {"flow_run_id": {"any_": [weeks.worse["id"]]}, "level": {"ge_": 30}}
    wait_for(lambda: "The data got worse" in str(api(server, "logs", logs=warnings)), "the warning")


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

    config = small_project(tmp_path)
    assert main(["run", str(config), "--candidates", "ndcg", "--covariates", "", "--leave-out", "e01,e02"]) == 0
    run = last_run(connected)
    assert run["name"].startswith("ad-hoc analysis (candidates, covariates, leave_out)")
    assert artifacts(connected, run["id"]).keys() == {f"cmma-ad-hoc-{key}" for key in KEYS if key != "candidate-mrr"}
    result = cmma.load_result(north_star(str(config), kpi="mrr", leave_out=[], no_covariates=True))
    assert result.run.overrides == {"kpi": "mrr", "covariates": []}
    assert (list(result.candidates), result.covariates) == (["ndcg"], {})
    assert not (tmp_path / "cmma-output" / "latest").exists()


@pytest.mark.parametrize(
    ("tail", "words"), [('control = "base"', "no_control"), ('columns = { arm = "variant" }', "no column")]
)
def test_a_failed_run_shows_its_cause_and_its_data_quality(connected, tmp_path, capsys, tail, words):
    assert main(["run", str(small_project(tmp_path, tail=tail))]) == 2
    run, errors = last_run(connected), capsys.readouterr().err
    assert (run["state_type"], words in run["state"]["message"]) == ("FAILED", True)
    assert errors.endswith(f"cmma: {run['state']['message']}\n")
    assert words in artifacts(connected, run["id"])["cmma-data-quality"].replace("\\", "")
    wait_for(lambda: "extract sources" in task_names(connected, run["id"]), "the tasks to be recorded")
    assert {task["run_count"] for task in api(connected, "task_runs", flow_runs={"id": {"any_": [run["id"]]}})} == {1}


def test_a_process_worker_runs_the_deployments_of_prefect_yaml_with_its_state_in_a_bucket(connected, tmp_path):
    def prefect(*arguments):
        return command(
            "--no-prompt", *arguments, module="prefect", cwd=tmp_path, env=os.environ | {"CMMA_CONFIG": str(config)}
        )

    config = project(tmp_path, top='output = "s3://lab/pool"\nmax_degree = 1')
    post(connected, "work_pools/", name="cmma", type="process")
    prefect("deploy", "--all", "--prefect-file", ROOT / "deployments" / "prefect.yaml")
    deployments = {deployment["name"]: deployment for deployment in api(connected, "deployments")}
    assert [one["schedule"]["cron"] for one in deployments["weekly"]["schedules"]] == ["0 7 * * 1"]
    form = deployments["ad-hoc"]["parameter_openapi_schema"]["properties"]
    assert all(entry["description"] for entry in form.values())

    run = post(connected, f"deployments/{deployments['ad-hoc']['id']}/create_flow_run", name="brave-otter")
    with serving_s3(), serving(config, os.environ, "--reports-only", "--report-port", free_port(), line="Reports: "):
        weekly = stored_run(config)
        prefect("worker", "start", "--pool", "cmma", "--type", "process", "--install-policy", "never", "--run-once")
        assert [last_run(connected)[key] for key in ("id", "state_type", "name")] == [
            run["id"],
            "COMPLETED",
            run["name"],
        ]
        link = re.search(
            r"\[Open the full report\]\(<?(.*?)>?\)", artifacts(connected, run["id"])["cmma-ad-hoc-verdict"]
        )
        assert re.search("<title>.*ad-hoc run", http().get(link[1]).text)
        assert cmma.load_result("s3://lab/pool/latest") == weekly
        typo = run_deployment(connected, deployments["ad-hoc"], tmp_path, parameters={"candidates": ["mmr"]})
    assert re.search(r"Steer by mrr.*\nReport: http\S+/report.html\nFinished", log_of(connected, run))
    assert (typo["state_type"], "the override of candidates" in typo["state"]["message"]) == ("FAILED", True)
    wait_for(lambda: "Finished in state Failed" in log_of(connected, typo), "the log")
    assert "Traceback" not in log_of(connected, typo)


def test_a_first_run_that_the_server_knows_better_warns_of_lost_state_unless_one_is_the_demo(connected, tmp_path):
    from cmma.flows.local import run_here
    from cmma.flows.north_star import north_star

    def warnings(worker, *tags):
        config = small_project(tmp_path / worker, 'name = "diskless"')
        return cmma.load_result(run_here(north_star, *tags, config=str(config))).run.warnings

    assert warnings("demo", DEMO_TAG) == warnings("first") == []
    assert "state is being lost" in warnings("second")[0]
    assert "state is being lost" in artifacts(connected, last_run(connected)["id"])["diskless-verdict"]
    assert warnings("demo-again", DEMO_TAG) == []


def test_faults_in_alerts_and_in_publishing_do_not_cost_the_analysis(connected, tmp_path, monkeypatch):
    from prefect.blocks.core import UnknownBlockType

    from cmma.flows.north_star import north_star

    def unknown(*_):
        raise UnknownBlockType("its class is not installed")

    def flaky(transport, request, send=httpx.HTTPTransport.handle_request):
        if request.url.path == "/api/artifacts/" and b'"cmma-verdict"' in request.content and not refused:
            refused.append(request)
            raise httpx.ConnectError("down")
        return send(transport, request)

    refused = []
    monkeypatch.setattr("prefect.blocks.core.Block.load", unknown)
    monkeypatch.setattr(httpx.HTTPTransport, "handle_request", flaky)
    north_star(str(small_project(tmp_path, top='alerts.block = "slack-webhook/ours"')))
    run = last_run(connected)
    assert (len(refused), "cmma-verdict" in artifacts(connected, run["id"])) == (1, True)
    wait_for(lambda: "UnknownBlockType" in log_of(connected, run), "the warning")


@pytest.mark.slow
@pytest.mark.xdist_group("server")  # whose worker has loaded Prefect
def test_a_server_that_is_down_is_named_without_its_password(tmp_path, capfd, caplog):
    address = f"127.0.0.1:{free_port()}"
    with pointing_at(f"http://me:s3cret@{address}"):
        assert main(["run", str(small_project(tmp_path))]) == 1
    errors = capfd.readouterr().err
    assert all(words in errors.splitlines()[-1] for words in (f"http://{address}/api", "cmma analyze"))
    assert ("s3cret" in errors + caplog.text, "Traceback" in errors) == (False, False)


def test_simulate_publishes_its_tables(server, study):
    published = artifacts(server, study.run["id"])
    assert published.keys() >= {f"cmma-simulation-{key}" for key in ("table-1", "table-2", "table-3", "targets")}
    assert all(text in study.printed for text in published.values())
