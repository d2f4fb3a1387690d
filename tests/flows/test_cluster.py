"""Extraction on a real Dask scheduler with two worker processes, on loopback."""

import subprocess
import sys
from contextlib import ExitStack

import pandas as pd
import pytest

import cmma
from cmma.cli import main
from cmma.common.errors import BlockedError
from cmma.config import Engine, load_config
from cmma.pipeline.stages import open_analysis
from cmma.sources.context import Hooks
from cmma.sources.units import source as unit_source
from cmma.sources.units.measure import measure
from helpers import assert_close, findings, free_port, project, wait_for, write

pytestmark = pytest.mark.xdist_group("server")


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """Yields the scheduler's address, the workers' processes and a client. The last test to use it kills them."""
    from distributed import Client

    def start(*arguments):
        process = subprocess.Popen(
            [
                sys.executable,
                "-m",
                "dask",
                *arguments,
                "--host",
                "127.0.0.1",
                "--no-dashboard",
                "--dashboard-address",
                "127.0.0.1:0",
            ],
            stderr=subprocess.DEVNULL,
            cwd=tmp_path_factory.mktemp("dask"),
        )
        stack.callback(process.wait)
        stack.callback(process.kill)
        return process

    port = free_port()
    address = f"tcp://127.0.0.1:{port}"
    with ExitStack() as stack:
        start("scheduler", "--port", str(port))
        workers = [start("worker", address, "--nthreads", "1", "--no-nanny") for _ in range(2)]
        client = stack.enter_context(Client(address, timeout=120, set_as_default=False))
        client.wait_for_workers(2, timeout=120)
        yield address, workers, client


@pytest.fixture
def config(cluster, units, tmp_path, monkeypatch):
    """Small batches, of which one has an experiment that spans files and repeats a unit across them."""
    monkeypatch.setattr(unit_source, "BATCH_ROWS", 600)
    monkeypatch.setattr(unit_source, "ROWS_A_MOMENT", 0)
    monkeypatch.setattr(unit_source, "_FILES_A_JOB", 4)
    late = units[(units.experiment == "e03") & (units.unit % 3 == 0)]
    write(pd.concat([late, units[units.experiment == "e03"][1:2]]), tmp_path / "units" / "late.parquet")
    return project(
        tmp_path, units.drop(late.index), top=f'engine = {{ dask_scheduler = "{cluster[0]}", wait_seconds = 3 }}'
    )


def test_the_flow_on_a_cluster_gives_the_local_result(cluster, config, connected):
    assert main(["run", str(config)]) == 0
    assert_close(findings(cmma.load_result(config.parent / "cmma-output" / "latest")), findings(cmma.analyze(config)))
    jobs_done = cluster[2].run(lambda dask_worker: dask_worker.state.executed_count)
    assert len(jobs_done) == 2
    assert min(jobs_done.values()) > 0


def test_a_killed_worker_costs_nothing_and_losing_them_all_is_an_error(cluster, config):
    from cmma.tasks.support.cluster import mapper

    def extract(victim):
        def kill_while_busy(function, jobs):
            results = iter(on_cluster(function, jobs))
            if function is measure:
                yield next(results)
                assert any(cluster[2].processing().values())
                victim.kill()
                wait_for(lambda: victim.poll() is not None, "the worker to die")
            yield from results

        with open_analysis(load_config(config)) as analysis, mapper(analysis.config.engine) as on_cluster:
            return analysis.complete(Hooks(kill_while_busy))

    assert_close(findings(extract(cluster[1][0])), findings(cmma.analyze(config)))
    with pytest.raises(BlockedError, match="no worker for 3 s"):
        extract(cluster[1][1])


@pytest.mark.slow
def test_an_unreachable_scheduler_is_named():
    from cmma.tasks.support.cluster import mapper

    engine = Engine(dask_scheduler=f"tcp://127.0.0.1:{free_port()}", wait_seconds=1)
    with (
        pytest.raises(BlockedError, match=f"No Dask scheduler answered at {engine.dask_scheduler} within 1 s"),
        mapper(engine),
    ):
        pass
