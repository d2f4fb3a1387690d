"""An output in S3, against a moto server on loopback. Each run starts in a new, empty folder."""

import shutil
from itertools import count
from urllib.request import urlopen

import pytest
from s3 import SECRET, serving_s3

import cmma
from cmma.cli import main
from cmma.common.errors import BlockedError
from cmma.config import load_config
from cmma.pipeline.run import open_run, past_runs
from cmma.report.site import serving_reports
from cmma.store.output import Output
from helpers import as_effects, assert_same_effects, free_port, stored_project, stored_run, unit_rows, write

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("bucket output")]
EFFECTS, NUMBERS = as_effects(unit_rows(experiments=12, units=30)), count()


@pytest.fixture(scope="module")
def store():
    with serving_s3() as store:
        yield store


@pytest.fixture
def url(store):
    yield f"s3://lab/cmma-{next(NUMBERS)}"
    store.spoils = None


@pytest.fixture
def worker(url, tmp_path):
    """Gives the config of a new worker."""

    def new(effects=EFFECTS, top=""):
        folder = write(effects, tmp_path / str(next(NUMBERS)) / "effects.csv").parent
        (folder / "cmma.toml").write_text(
            f'kpi = "gmv"\ncandidates = ["mrr"]\nnoise_correlation = 0.5\n'
            f'output = "{url}"\nkeep_vanished = true\n{top}\n'
            'sources = [{ kind = "effects", path = "effects.csv" }]'
        )
        return folder / "cmma.toml"

    return new


def run_ids(config):
    return [run.id for run in past_runs(load_config(config), print)]


def test_history_kept_experiments_alerts_and_commands_outlast_their_workers(worker, url):
    first = stored_run(worker())
    harmful = EFFECTS.assign(effect=EFFECTS.effect.mask(EFFECTS.metric == "mrr", -EFFECTS.effect))
    second = stored_run(config := worker(harmful[harmful.experiment != "e00"], "keep_runs = 1"))
    assert ([past.id for past in second.run.history], second.quality.kept) == ([first.run.id], first.quality.kept)
    assert sorted(path.name for path in config.parent.iterdir()) == ["cmma.toml", "effects.csv"]
    stored_run(worker(), leave_out=["e01"])
    assert cmma.load_result(f"{url}/latest") == second
    for waiting in (["cmma.verdict.changed"], []):
        with open_run(load_config(worker()), {}, print) as run:
            assert [alert.event for alert in run.waiting_alerts()] == waiting
            list(map(run.outbox.remove, run.waiting_alerts()))
    with pytest.raises(cmma.InputError, match="no such object"):
        cmma.load_result(f"{url}/runs/{first.run.id}")
    assert main(["history", str(worker()), "--rebuild", first.run.id]) == 0
    assert cmma.load_result(f"{url}/runs/{first.run.id}") == first
    assert main(["forecast", str(config)]) == 0
    with serving_reports(Output(load_config(config)), free_port(), 0) as address:
        assert urlopen(address).read().count(b'/report.html"') == 4
        assert second.run.id.encode() in urlopen(f"{address}/latest/result.json").read()


def test_of_two_overlapping_runs_the_later_stops_and_leaves_nothing(worker, url):
    with open_run(load_config(worker()), {}, print) as slow:
        result, quick = slow.analysis.complete(), stored_run(worker())
        with pytest.raises(BlockedError, match="Run it again"):
            slow.store(result)
    assert run_ids(worker()) == [quick.run.id]
    assert set(slow.output.bucket.names("runs")) == {"report.html", "result.json", "effects.csv"}
    assert len(slow.output.bucket.names("runs")) == 3


def test_a_run_that_is_cut_off_leaves_the_state_of_a_complete_one(worker, url, store):
    ids = [stored_run(worker()).run.id]
    for last_write, has_committed in (("/runs/", False), ("/versions/", False), ("/state/0", True), ("/latest/", True)):
        store.requests.clear()
        store.spoils = lambda _, last_write=last_write: (
            any(line.startswith("PUT") and last_write in line for line in store.requests[:-1]) and "403 No"
        )
        with pytest.raises(cmma.InputError, match="access is denied") as error:
            stored_run(worker())
        assert SECRET not in f"{error.value} {error.value.__context__}"
        store.spoils = None
        now = run_ids(worker())
        assert (now[: len(ids)], len(now)) == (ids, len(ids) + has_committed), last_write
        assert cmma.load_result(f"{url}/latest").run.id == now[-1]
        ids = now
    assert [past.id for past in stored_run(worker()).run.history] == ids
    bucket = Output(load_config(worker())).bucket
    for folder in ("runs", "recovery", "quality"):
        assert len(bucket.names(folder)) == sum(path.startswith(folder) for path in bucket.manifest().objects)
    assert len(bucket.names("versions")) == 2  # the warehouse and its owner


def test_a_lost_warehouse_is_repaired(worker, url):
    first, bucket = stored_run(worker()), Output(load_config(worker())).bucket
    bucket.remove([bucket.manifest().objects["warehouse.duckdb"]])
    with pytest.raises(cmma.InputError, match="--repair"):
        stored_run(worker())
    assert main(["history", str(worker()), "--repair"]) == 0
    assert_same_effects(stored_run(worker(EFFECTS[EFFECTS.experiment == "e00"])), first)


def test_a_store_that_overwrites_regardless_is_refused_by_name(worker, url, store, monkeypatch):
    moto = store.moto
    monkeypatch.setattr(
        store, "moto", lambda environ, respond: moto({k: v for k, v in environ.items() if "MATCH" not in k}, respond)
    )
    with pytest.raises(cmma.InputError, match=f"{url}: this store can't refuse"):
        stored_run(worker())
    with pytest.raises(cmma.InputError, match="ftp://"):
        load_config(worker(), {"output": "ftp://example/cmma"})


@pytest.mark.parametrize("version", ["v1", "v2", "v3"])
def test_an_output_of_an_earlier_release_moves_there_whole(url, tmp_path, version):
    config, old = stored_project(version, tmp_path)
    config.write_text(f'output = "{url}"\n{config.read_text()}')
    for code in (0, 2):
        assert main(["history", str(config), "--move-from", str(tmp_path / "cmma-output")]) == code
    shutil.rmtree(tmp_path / "cmma-output")
    result = stored_run(config)
    assert [past.id for past in result.run.history] == [old.run.id]
    assert_same_effects(result, old)
