"""Nothing is lost when a real process is killed, fills its disk, or meets another run."""

import multiprocessing
import os
import resource
import shutil
import signal
import subprocess
import sys
import time
from contextlib import contextmanager

import duckdb
import pytest

import cmma
from cmma.common.errors import BlockedError
from cmma.config import load_config
from cmma.store import migration
from cmma.store.output import Output
from helpers import ROOT, assert_close, assert_same_effects, findings, project, stored_run, unit_rows, wait_for, write

pytestmark = pytest.mark.slow
# Children are forked from a process that has loaded the libraries, and nothing else.
PROCESSES = multiprocessing.get_context("forkserver")
PROCESSES.set_forkserver_preload(["great_expectations", "cmma.pipeline.run"])


@pytest.fixture(scope="module")
def last_week(tmp_path_factory):
    """A project with one run behind it and a new experiment ahead, and what the next run must find."""
    folder, units = tmp_path_factory.mktemp("project"), unit_rows(experiments=10, units=30)
    config = project(folder, units[units.experiment != "e09"])
    config.write_text(config.read_text().replace(', "ndcg"', ""))
    stored_run(config)
    write(units[units.experiment == "e09"], folder / "units" / "e09.parquet")
    return folder, findings(cmma.analyze(config))


@pytest.fixture
def config(last_week, tmp_path):
    shutil.copytree(last_week[0], tmp_path, symlinks=True, dirs_exist_ok=True)
    return tmp_path / "cmma.toml"


def assert_whole(config, last_week):
    """The warehouse and latest/ are each at a complete run, and the next run needs no clean-up."""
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
    assert_close(findings(stored_run(config)), last_week[1])
    assert not (output / ".staging").exists()


def run_until(config, function, delay):
    """Die by SIGKILL on entering `function`, or `delay` seconds later."""

    def watch(frame, event, argument):
        if event == "call" and frame.f_code.co_name == function and "cmma" in frame.f_code.co_filename:
            sys.setprofile(None)
            killer = ["sh", "-c", f"sleep {delay}; kill -9 {os.getpid()}"]
            subprocess.Popen(killer) if delay else os.kill(os.getpid(), signal.SIGKILL)

    sys.setprofile(watch)
    stored_run(config)
    time.sleep(10 * bool(delay))


@pytest.mark.xdist_group("crashes")
@pytest.mark.parametrize(
    ("function", "delay"),
    [
        *((name, 0) for name in ("prepare", "flush", "validate", "write_run", "save", "commit", "point_latest_at")),
        ("drop_outdated", 0),
        ("extract", 0.1),
        *(("write_run", delay) for delay in (0.001, 0.003)),
        *(("commit", delay) for delay in (0.005, 0.02, 0.045, 0.09)),
    ],
)
def test_sigkill(config, last_week, function, delay):
    process = PROCESSES.Process(target=run_until, args=(config, function, delay))
    process.start()
    process.join()
    assert process.exitcode == -signal.SIGKILL
    assert_whole(config, last_week)


def run_with_room(config, size):
    """Files can't grow past `size`: to the writer, a full disk."""
    signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, size))
    try:
        stored_run(config)
    except BlockedError as error:
        sys.exit(3 if "disk is full" in str(error) else 1)


@pytest.mark.xdist_group("crashes")
@pytest.mark.parametrize(("size", "exit_code"), [(10, 3), (20_000, 3), (1_000_000, 0)])
def test_a_full_disk(config, last_week, size, exit_code):
    # The largest size takes the report and the commit, but not the checkpoint that follows them.
    process = PROCESSES.Process(target=run_with_room, args=(config, size))
    process.start()
    process.join()
    assert process.exitcode == exit_code
    assert_whole(config, last_week)


def test_overlapping_runs_queue_and_a_killed_flow_frees_the_lock(config, last_week, connected):
    def start():
        return subprocess.Popen(
            [sys.executable, "-m", "cmma", "run", config], stderr=subprocess.PIPE, stdout=subprocess.DEVNULL, text=True
        )

    def read_until(process, words):
        return next(line for line in process.stderr if words in line)

    with Output(load_config(config)).locked(print):
        first = start()
        assert f"process {os.getpid()} on" in read_until(first, "Waiting for another run")
    with first:
        read_until(first, "Read ")
        first.send_signal(signal.SIGSTOP)
        with start() as second:
            assert f"process {first.pid} on" in read_until(second, "Waiting for another run")
            first.kill()
            wait_for(lambda: second.poll() is not None, "the second run")
    assert second.returncode == 0
    assert_whole(config, last_week)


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
    shutil.copytree(ROOT / "tests" / "stored" / "v1", tmp_path, dirs_exist_ok=True)
    shutil.unpack_archive(tmp_path / "warehouse.zip", tmp_path / "cmma-output")
    process = PROCESSES.Process(target=migrate_until_killed, args=(tmp_path / "cmma.toml",))
    process.start()
    process.join()
    assert process.exitcode == -signal.SIGKILL
    with duckdb.connect(tmp_path / "cmma-output" / "warehouse.duckdb", read_only=True) as db:
        assert db.sql("from warehouse").fetchall() == [(1,)]
    assert_same_effects(stored_run(tmp_path / "cmma.toml"), cmma.load_result(tmp_path / "result.json"))
