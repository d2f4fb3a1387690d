"""Nothing is lost when a real process is killed, fills its disk, or meets another run."""

import gc
import multiprocessing
import os
import resource
import shutil
import signal
import subprocess
import sys
from contextlib import contextmanager
from pkgutil import resolve_name

import duckdb
import pytest

import cmma
from cmma.common.errors import BlockedError
from cmma.config import load_config
from cmma.pipeline.run import open_run
from cmma.quality import suite
from cmma.store import migration
from cmma.store.output import Output
from helpers import (
    assert_close,
    assert_same_effects,
    findings,
    project,
    stored_project,
    stored_run,
    unit_rows,
    write,
)

pytestmark = pytest.mark.slow
# Children are forked from a process that has loaded the libraries, and nothing else.
PROCESSES = multiprocessing.get_context("forkserver")
PROCESSES.set_forkserver_preload(["statsmodels.regression.linear_model", "cmma.pipeline.run", "cmma.cli", "pytest"])


@pytest.fixture(scope="module")
def last_week(tmp_path_factory):
    """A project with one run behind it and a new experiment ahead, and what the next run must find."""
    folder, units = tmp_path_factory.mktemp("project"), unit_rows(experiments=10, units=30)
    config = project(folder, units[units.experiment != "e09"], top="max_degree = 1")
    config.write_text(config.read_text().replace(', "ndcg"', ""))
    stored_run(config)
    write(units[units.experiment == "e09"], folder / "units" / "e09.parquet")
    return folder, findings(cmma.analyze(config))


@pytest.fixture
def config(last_week, tmp_path):
    shutil.copytree(last_week[0], tmp_path, symlinks=True, dirs_exist_ok=True)
    return tmp_path / "cmma.toml"


def assert_whole(config, last_week):
    """The warehouse and latest/ are each at a complete run, and any run since last week's has the right result."""
    output = config.parent / "cmma-output"
    latest = cmma.load_result(output / "latest")
    assert (output / "latest" / "report.html").read_text().endswith("</html>")
    assert len((output / "latest" / "effects.csv").read_text().splitlines()) == 1 + len(latest.effects)
    with duckdb.connect(output / "warehouse.duckdb", read_only=True) as db:
        runs = dict(db.sql("select run_id, result from runs order by started").fetchall())
        newest = cmma.Result.model_validate_json(list(runs.values())[-1])
        assert latest.run.id in runs
        assert {row[0] for row in db.sql("select distinct run_id from run_moments").fetchall()} == runs.keys()
        for table in ("effects", "arm_moments", "file_arms"):
            found = {row[0] for row in db.sql(f"select experiment from {table}").fetchall()}
            assert found == {row["experiment"] for row in newest.effects}
    if len(runs) > 1:
        assert_close(findings(newest), last_week[1])
    return len(runs)


def assert_no_clean_up_is_needed(config, last_week):
    output, result = config.parent / "cmma-output", stored_run(config)
    assert_close(findings(result), last_week[1])
    assert not (output / ".staging").exists()
    committed = {result.run.id, *(past.id for past in result.run.history)}
    assert [{run.name for run in (output / name).iterdir()} for name in ("runs", "recovery")] == [committed] * 2


def run_until(config, function, size):
    """Die on entering `function`. With a `size`, die later, in the middle of the write that takes a file past it."""
    owner, _, name = f"cmma.{function}".rpartition(".")
    real = getattr(resolve_name(owner), name)

    def dying(*arguments, **named):
        if size is None:
            os.kill(os.getpid(), signal.SIGKILL)
        signal.signal(signal.SIGXFSZ, signal.SIG_DFL)  # which ends a process as abruptly
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_FSIZE, (size, size))
        real(*arguments, **named)
        sys.exit(f"{function} wrote no file of {size} bytes")

    setattr(resolve_name(owner), name, dying)
    stored_run(config)


def quickly(function, *arguments):
    """The data is clean, and Great Expectations takes seconds to load.

    The collector would walk through, and so copy, all that the libraries hold.
    """
    suite._failing_rows = lambda name, frame, checks: [[] for _ in checks]
    gc.disable()
    function(*arguments)


def exit_code_of(function, *arguments):
    process = PROCESSES.Process(target=quickly, args=(function, *arguments))
    process.start()
    process.join()
    return process.exitcode


# In the order of a run: where it dies, and whether it has committed by then.
KILLS = [
    ("store.warehouse.Warehouse.prepare", None, False),
    ("pipeline.stages.Analysis.validate", None, False),
    ("store.output.Output.write_run", None, False),
    ("store.output.Output.write_run", 5_000, False),
    ("store.recovery.save", None, False),
    ("store.recovery.save", 5_000, False),
    ("store.warehouse.Warehouse.commit", None, False),
    ("store.warehouse.Warehouse.commit", 5_000, False),  # in the write-ahead log
    ("store.warehouse.Warehouse.commit", 1_000_000, True),  # in the checkpoint
    ("store.output.Output.point_latest_at", None, True),
    ("store.recovery.drop_outdated", None, True),
]


@pytest.mark.xdist_group("crashes")
def test_each_killed_run_leaves_all_whole_and_the_next_gets_further(config, last_week):
    runs = 1
    for function, size, has_committed in KILLS:
        assert exit_code_of(run_until, config, function, size) == -(signal.SIGXFSZ if size else signal.SIGKILL)
        runs += has_committed
        assert assert_whole(config, last_week) == runs, (function, size)
    assert_no_clean_up_is_needed(config, last_week)


def run_with_room(config, size):
    """Files can't grow past `size`: to the writer, a full disk."""
    signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, size))
    try:
        stored_run(config)
    except BlockedError as error:
        sys.exit(3 if "disk is full" in str(error) else 1)


@pytest.mark.xdist_group("crashes")
def test_a_full_disk(config, last_week):
    # The largest size takes the report and the commit, but not the checkpoint that follows them.
    for size, has_committed in ((10, False), (20_000, False), (1_000_000, True)):
        assert exit_code_of(run_with_room, config, size) == (0 if has_committed else 3)
        assert (config.parent / "cmma-output" / "warehouse.duckdb.wal").exists() == has_committed
        assert assert_whole(config, last_week) == 1 + has_committed
    assert_no_clean_up_is_needed(config, last_week)


def test_overlapping_runs_queue_and_a_killed_flow_frees_the_lock(config, last_week, connected):
    def read_until(words):
        return next(line for line in flow.stderr if words in line)

    def kill_the_flow(message):
        waited.append(message)
        flow.kill()

    arguments, waited = [sys.executable, "-m", "cmma", "run", config], []
    with Output(load_config(config)).locked(print):
        flow = subprocess.Popen(arguments, stderr=subprocess.PIPE, stdout=subprocess.DEVNULL, text=True)
        assert f"process {os.getpid()} on" in read_until("Waiting for another run")
    with flow:
        read_until("Read ")
        flow.send_signal(signal.SIGSTOP)
        try:
            with open_run(load_config(config), {}, kill_the_flow) as run:
                run.store(run.analysis.complete())
        finally:
            flow.kill()
    assert [f"process {flow.pid} on" in message for message in waited] == [True]
    assert assert_whole(config, last_week) == 2


def migrate_until_killed(config):
    real = migration.transaction

    @contextmanager
    def dying(db):
        with real(db):
            yield
            os.kill(os.getpid(), signal.SIGKILL)

    migration.transaction = dying
    stored_run(config)


@pytest.mark.xdist_group("crashes")
def test_a_migration_that_is_killed_halfway(tmp_path):
    stored_project("v1", tmp_path)
    assert exit_code_of(migrate_until_killed, tmp_path / "cmma.toml") == -signal.SIGKILL
    with duckdb.connect(tmp_path / "cmma-output" / "warehouse.duckdb", read_only=True) as db:
        assert db.sql("from warehouse").fetchall() == [(1,)]
    assert_same_effects(stored_run(tmp_path / "cmma.toml"), cmma.load_result(tmp_path / "result.json"))
