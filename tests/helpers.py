"""Simulated archives in each kind of source, and what tests compare them by."""

import os
import shutil
import socket
import subprocess
import sys
import time
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import duckdb
import httpx
import numpy as np
import pandas as pd
import pytest

import cmma
from cmma.cli import main

ROOT = Path(__file__).parent.parent
METRICS = ["gmv", "mrr", "ndcg"]
BASE = {"kpi": "gmv", "candidates": ["mrr", "ndcg"]}


def require(present, what):
    if not present:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(f"this needs {what}")


def public_data(name):
    path = ROOT.parent / "shared" / "data" / name
    require(path.exists(), f"the public data file ../shared/data/{name}")
    return path


def unit_rows(experiments=24, units=150, seed=0):
    """mrr raises gmv with a slope of 3, and ndcg follows mrr. Every fourth experiment has a third arm."""
    return _unit_rows(experiments, units, seed).copy()


@cache
def _unit_rows(experiments, units, seed):
    rng = np.random.default_rng(seed)
    frames = []
    for number in range(experiments):
        for arm in ["control", "b", "c"][: 3 if number % 4 == 0 else 2]:
            moved, own = rng.normal(0, [0.8, 0.5]) * (arm != "control")
            keen = rng.normal(size=units)
            mrr = 5 + moved + keen
            direct = (number % 3) * 0.3 * (arm != "control")
            frames.append(
                pd.DataFrame(
                    {
                        "experiment": f"e{number:02}",
                        "arm": arm,
                        "unit": np.arange(units) + {"control": 0, "b": 10**5, "c": 2 * 10**5}[arm],
                        "team": ["ranking", "ads", "design"][number % 3],
                        "gmv": (5 + 3 * mrr + direct + keen + rng.normal(size=units)).round(2),
                        "mrr": mrr.round(4),
                        "ndcg": (4 + 0.8 * mrr + own + rng.normal(size=units)).round(4),
                    }
                )
            )
    return pd.concat(frames, ignore_index=True)


def as_arms(units, metrics=METRICS):
    long = units.melt(["experiment", "arm"], metrics, "metric")
    return (
        long.groupby(["experiment", "arm", "metric"])["value"].agg(n="size", mean="mean", variance="var").reset_index()
    )


def as_comparisons(units, metrics=METRICS):
    arms = as_arms(units, metrics)
    control = arms[arms.arm == "control"].drop(columns="arm")
    return arms[arms.arm != "control"].merge(control, on=["experiment", "metric"], suffixes=("_treatment", "_control"))


def as_effects(units, metrics=METRICS):
    rows = as_comparisons(units, metrics)
    return rows[["experiment", "arm", "metric"]].assign(
        effect=rows.mean_treatment - rows.mean_control,
        se=np.sqrt(rows.variance_treatment / rows.n_treatment + rows.variance_control / rows.n_control),
    )


@cache
def _database():
    """Opening one takes longer than writing a small file."""
    return duckdb.connect(config={"threads": 1})


def write(frame, path):
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.suffix == ".parquet":
        with _database().cursor() as db:
            db.from_df(frame).write_parquet(str(path))
    else:
        frame.to_csv(path, index=False)
    return path


def source(kind, data, **settings):
    return {"kind": kind, "data" if isinstance(data, pd.DataFrame) else "path": data, **settings}


def analyze(*sources, **settings):
    return cmma.analyze({**BASE, **settings, "sources": list(sources)})


def effects_of(result):
    return result.effects_table().astype({"se": float}).set_index(["experiment", "arm", "metric"]).sort_index()


def assert_same_effects(result, expected, rtol=1e-9):
    expected = expected if isinstance(expected, pd.DataFrame) else expected.effects_table()
    expected = expected.astype({"se": float}).set_index(["experiment", "arm", "metric"]).sort_index()
    pd.testing.assert_frame_equal(effects_of(result), expected, rtol=rtol, atol=1e-11, check_index_type=False)


def assert_close(one, other, where="result"):
    """Two JSON values are equal, but for rounding."""
    if isinstance(one, dict):
        assert one.keys() == other.keys(), where
        for key in one:
            assert_close(one[key], other[key], f"{where}.{key}")
    elif isinstance(one, list):
        assert len(one) == len(other), where
        for index, both in enumerate(zip(one, other, strict=True)):
            assert_close(*both, f"{where}[{index}]")
    else:
        assert one == (pytest.approx(other, rel=1e-5, abs=1e-9) if isinstance(other, float) else other), where


def findings(result):
    """A result without the record of where and when it was made."""
    return {key: value for key, value in result.to_dict().items() if key not in ("run", "provenance")}


def reasons(result):
    return {(row["experiment"], row["arm"], row["metric"]): row["reason"] for row in result.excluded}


def note(result, reason):
    (found,) = (one for one in result.quality.notes if one.reason == reason)
    return found


def project(folder, units=None, top="", tail=""):
    """A config over one Parquet file for each experiment."""
    for name, rows in (unit_rows() if units is None else units).groupby("experiment"):
        write(rows, folder / "units" / f"{name}.parquet")
    config = folder / "cmma.toml"
    config.write_text(
        f'kpi = "gmv"\ncandidates = ["mrr", "ndcg"]\ncovariates = ["team"]\n{top}\n'
        f'[[sources]]\nkind = "units"\npath = "units/*.parquet"\n{tail}\n'
    )
    return config


def small_project(folder, top="", tail=""):
    """For the tests of what surrounds an analysis."""
    return project(folder, unit_rows(experiments=8, units=30), f"max_degree = 1\n{top}", tail)


def init_and_analyze(folder, monkeypatch, data, **settings):
    """What a newcomer gets with no edit: `data` is one table, or tables by their paths."""
    monkeypatch.chdir(folder)
    for path, frame in (data if isinstance(data, dict) else {"export.csv": data}).items():
        write(frame, folder / "data" / path)
    assert main(["init", "data", "--kpi", "gmv"]) == 0
    return cmma.analyze(max_degree=1, **settings)


def command(*arguments, module="cmma", check=True, **options):
    done = subprocess.run(
        [sys.executable, "-m", module, *map(str, arguments)], capture_output=True, text=True, timeout=400, **options
    )
    assert not check or done.returncode == 0, done.stdout + done.stderr
    return done


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def wait_for(find, what, seconds=240, pause=0.3):
    deadline = time.monotonic() + seconds
    while not (found := find()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(pause)
    return found


def stored_project(version, folder):
    """Copy a project of tests/stored, with its output unpacked. Returns its config's path and its stored result."""
    shutil.copytree(ROOT / "tests" / "stored" / version, folder, dirs_exist_ok=True)
    shutil.unpack_archive(next(folder.glob("*.zip")), folder / "cmma-output")
    return folder / "cmma.toml", cmma.load_result(folder / "result.json")


def stored_run(config, **overrides):
    """What the flow does, without Prefect: for the many tests of what is kept from run to run."""
    from cmma.config import load_config
    from cmma.pipeline.run import open_run

    with open_run(load_config(config, overrides), overrides, print) as run:
        run.store(run.analysis.complete())
    return cmma.load_result(run.output.where(run.id))


@cache
def http():
    """One client, as making its TLS context costs more than a request."""
    return httpx.Client(timeout=60, limits=httpx.Limits(max_keepalive_connections=0))


def post(server, path, /, **body):
    """Prefect answers 503 while its database is locked, and expects to be asked again."""

    def answer():
        response = http().post(f"{server}/api/{path}", json=body)
        return response.status_code != httpx.codes.SERVICE_UNAVAILABLE and response

    return wait_for(answer, path).raise_for_status().json()


def api(server, what, **query):
    return post(server, f"{what}/filter", **query)


def last_run(server):
    return api(server, "flow_runs", sort="START_TIME_DESC", flow_runs={"start_time": {"is_null_": False}})[0]


def artifacts(server, run):
    found = api(server, "artifacts", artifacts={"flow_run_id": {"any_": [run]}})
    return {artifact["key"]: artifact["data"] for artifact in found if artifact["key"]}


def task_names(server, run):
    found = api(server, "task_runs", flow_runs={"id": {"any_": [run]}})
    return {task["name"] for task in found if task["state_type"] in ("COMPLETED", "FAILED")}


DAY = pd.Timedelta(days=1)
START = pd.Timestamp("2026-01-01")
DEFINED = {
    "gmv": {"where": {"event": "order"}, "aggregate": "sum", "value": "amount", "window_days": 5},
    "clicks": {"where": {"event": "click"}, "aggregate": "count"},
    "bought": {"where": {"event": "order"}, "aggregate": "any"},
    "largest": {"aggregate": "max", "value": "amount", "window_days": 2.5},
    "pages": {"where": {"event": ["view", "click"]}, "aggregate": "distinct", "value": "page"},
}


def raw_tables(seed=0, experiments=6, users=300, events=9000):
    """Overlapping experiments and one log. Times are whole hours, so that many tie; some units have no events."""
    rng = np.random.default_rng(seed)
    ids = np.array([f"{prefix}{number}" for number in range(users // 2) for prefix in ("aB", "Ab")])

    def hours(first_day, days, size):
        return START + first_day * DAY + pd.to_timedelta(rng.integers(0, 24 * days, size), "h")

    parts = []
    for number in range(experiments):
        own = pd.DataFrame({"experiment": f"e{number}", "unit": ids, "arm": rng.choice(["control", "b"], users)})
        own = pd.concat(
            [own.sample(frac=0.7, random_state=rng), own.sample(60, random_state=rng), own[:4].assign(arm="b")]
        )
        parts.append(own.assign(time=hours(5 + 4 * number, 9, len(own))))
    log = pd.DataFrame(
        {
            "unit": rng.choice([*ids[: -users // 10], "stranger"], events),
            "time": hours(0, 4 * experiments + 12, events),
            "event": rng.choice(["view", "click", "order", "scroll"], events),
            "page": rng.choice(list("pqrstuv"), events),
        }
    )
    log["amount"] = np.where(
        (log.event == "order") & (rng.random(events) < 0.95), rng.lognormal(2, 1, events).round(2), np.nan
    )
    ends = pd.DataFrame({"experiment": [f"e{n}" for n in range(experiments)]})
    return pd.concat(parts, ignore_index=True), log, ends.assign(end=START + (12 + 4 * ends.index) * DAY)


def plain_join(assignments, log, ends, defined=DEFINED, before=None):
    """Unit rows, as one would write it in pandas. With `before`, over that many days before the exposure."""
    rows = assignments.merge(ends.assign(end=ends.end + DAY)).query("time < end")
    units = (
        rows.groupby(["experiment", "unit"], as_index=False)
        .agg(arm=("arm", "min"), arms=("arm", "nunique"), exposed=("time", "min"), end=("end", "min"))
        .query("arms == 1")
    )
    joined = units.reset_index().merge(log, on="unit")
    age = (joined.time - joined.exposed) / DAY
    for name, own in defined.items():
        counts = (age >= -before) & (age < 0) if before else (age >= 0) & (age < own.get("window_days", 999))
        for column, values in own.get("where", {}).items():
            counts &= joined[column].isin(np.atleast_1d(values))
        how = {"distinct": "nunique"}.get(own["aggregate"], own["aggregate"])
        found = joined[counts & (joined.time < joined.end)].groupby("index")[own.get("value", "event")].agg(how)
        units[name] = found.astype(float).reindex(units.index).fillna(0)
    return units


@contextmanager
def serving(config, environment, *flags, line="Prefect UI: "):
    """Yields the process of `cmma serve`, and the address that it prints on that line."""
    arguments = [sys.executable, "-m", "cmma", "serve", config, *map(str, flags)]
    with subprocess.Popen(arguments, env=environment, stdout=subprocess.PIPE, text=True) as process:
        try:
            address = next(text for text in process.stdout if text.startswith(line)).split()[-1]
            yield process, address
        finally:
            process.terminate()


def click_through(browser, server, key):
    """From the newest artifact with this key in the Prefect UI, to the page of the report."""
    artifact = api(server, "artifacts", artifacts={"key": {"any_": [key]}}, sort="CREATED_DESC")[0]
    page = browser.new_page()
    page.goto(f"{server}/v2/artifacts/artifact/{artifact['id']}")
    assert (
        page.get_by_alt_text("plot of gains").evaluate(
            "img => img.decode().then(() => img.naturalWidth)", timeout=90_000
        )
        > 0
    )
    link = page.get_by_role("link", name="Open the full report")
    if link.get_attribute("target"):
        with page.expect_popup() as opened:
            link.click()
        page = opened.value
    else:
        link.click()
    page.get_by_role("heading", name="Details").wait_for()
    return page
