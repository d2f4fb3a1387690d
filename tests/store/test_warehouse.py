"""The warehouse: what releases stored, locks, damage, repair and pruning."""

import hashlib
import shutil
import subprocess
import sys

import duckdb
import pytest

import cmma
from cmma.cli import main
from cmma.common.errors import BlockedError
from cmma.store import migration, warehouse
from cmma.store.queries import query
from helpers import as_arms, assert_same_effects, small_project, stored_project, stored_run, unit_rows, write


@pytest.fixture
def version_1(tmp_path):
    """A project whose warehouse the first release wrote, with one run."""
    return stored_project("v1", tmp_path)[0]


def test_a_stored_version_1_warehouse_opens_whole(version_1, tmp_path):
    old = cmma.load_result(tmp_path / "result.json")
    assert main(["history", str(version_1), "--rebuild", old.run.id]) == 0
    assert cmma.load_result(tmp_path / "cmma-output" / "runs" / old.run.id) == old
    result = stored_run(version_1)  # its sources now have two experiments, and it keeps the rest
    assert [past.id for past in result.run.history] == [old.run.id]
    assert_same_effects(result, old)


@pytest.mark.parametrize("lost", [False, True])
@pytest.mark.parametrize("version", ["v2", "v3", "v3-events", "v4", "v5"])
def test_a_stored_warehouse_with_a_recovery_folder_opens_whole(tmp_path, version, lost):
    config, old = stored_project(version, tmp_path)
    output = tmp_path / "cmma-output"
    if lost:
        (output / "warehouse.duckdb").unlink()
        assert main(["history", str(config), "--repair"]) == 0
    assert main(["history", str(config), "--rebuild", old.run.id]) == 0
    assert cmma.load_result(output / "runs" / old.run.id) == old
    result = stored_run(config)  # part of what it read has left its sources
    assert min(past.id for past in result.run.history) == old.run.id
    assert_same_effects(result, old)
    with duckdb.connect(output / "warehouse.duckdb", read_only=True) as db:
        kept = db.sql("select distinct snapshot from arm_snapshots where source = 'kept' order by all").fetchall()
    assert kept == ([] if version == "v2" else [(1,), (3,), (7,), (8,)])


@pytest.mark.parametrize("fails", [False, True])
def test_a_migration_runs_whole_or_not_at_all(version_1, tmp_path, monkeypatch, fails):
    ending = "select error('halfway')" if fails else ""
    monkeypatch.setattr(migration, "query", lambda name, **values: query(name, **values) + ending * bool(values))
    if fails:
        with pytest.raises(duckdb.Error, match="halfway"):
            stored_run(version_1)
    else:
        stored_run(version_1)
    with duckdb.connect(tmp_path / "cmma-output" / "warehouse.duckdb", read_only=True) as db:
        assert db.sql("from warehouse").fetchall() == [(1 if fails else warehouse.SCHEMA_VERSION,)]
        assert (("file_spans",) in db.sql("show tables").fetchall()) != fails


@pytest.mark.parametrize(
    ("change", "words"),
    [("update warehouse set schema_version = 99", "newer release"), ("drop table warehouse", "not a cmma")],
)
def test_a_warehouse_that_is_not_ours_to_read_is_left_untouched(version_1, tmp_path, change, words):
    path = tmp_path / "cmma-output" / "warehouse.duckdb"
    with duckdb.connect(path) as db:
        db.execute(change)
    before = hashlib.sha256(path.read_bytes()).digest()
    with pytest.raises(cmma.InputError, match=words):
        stored_run(version_1)
    assert hashlib.sha256(path.read_bytes()).digest() == before


@pytest.fixture(scope="module")
def three_runs(tmp_path_factory):
    """Two weekly runs and an ad-hoc one. An experiment has left the sources, and one run folder is pruned."""
    folder = tmp_path_factory.mktemp("project")
    config = small_project(folder, "keep_vanished = true\nkeep_runs = 1\nengine.wait_seconds = 0.3")
    stored_run(config)
    (folder / "units" / "e03.parquet").unlink()
    weekly = stored_run(config)
    stored_run(config, leave_out=["e01"])
    return folder, weekly


def on_three_runs(test):
    return pytest.mark.slow(pytest.mark.xdist_group("warehouse")(test))


@pytest.fixture
def used(three_runs, tmp_path):
    shutil.copytree(three_runs[0], tmp_path, symlinks=True, dirs_exist_ok=True)
    return str(tmp_path / "cmma.toml"), tmp_path / "cmma-output"


def contents(path):
    with duckdb.connect(path, read_only=True) as db:
        return {name: db.sql(f"from {name} order by all").fetchall() for (name,) in db.sql("show tables").fetchall()}


DAMAGE = {
    "empty": lambda data: b"",
    "cut short": lambda data: data[: len(data) // 3],
    "corrupted": lambda data: data[:20_000] + bytes(len(data) - 20_000),
    "corrupted header": lambda data: data[:4200] + b"\xff" * 5000 + data[9200:],
    "missing": None,
}


@on_three_runs
def test_a_notebook_that_holds_the_warehouse_is_named(used, capsys):
    config, output = used
    for read_only in (True, False):
        script = f"import duckdb, sys; db = duckdb.connect(sys.argv[1], read_only={read_only}); input('open\\n')"
        arguments = [sys.executable, "-c", script, output / "warehouse.duckdb"]
        with subprocess.Popen(arguments, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as notebook:
            notebook.stdout.readline()
            with pytest.raises(BlockedError, match=f"still open in .*PID {notebook.pid}.* after 0.3 s"):
                stored_run(config)
        assert capsys.readouterr().out.count("Waiting up to 0.3 s") == 1
    assert len(stored_run(config).run.history) == 2


@pytest.mark.parametrize("damage", DAMAGE)
@on_three_runs
def test_a_damaged_warehouse_stops_every_command_and_can_be_repaired(used, three_runs, capsys, damage):
    config, output = used
    path = output / "warehouse.duckdb"
    before, damaged = contents(path), DAMAGE[damage] and DAMAGE[damage](path.read_bytes())
    path.unlink() if damaged is None else path.write_bytes(damaged)
    for flags in ([], ["--rebuild", three_runs[1].run.id]):
        assert main(["history", config, *flags]) == 2
        shown = capsys.readouterr().err
        assert ("cmma history --repair" in shown, shown.count("\n")) == (True, 1)
    with pytest.raises(cmma.InputError, match="--repair"):
        stored_run(config)

    assert main(["history", config, "--repair"]) == 0
    assert "3 runs" in (shown := capsys.readouterr().out)
    assert "Not brought back" not in shown
    assert [aside.read_bytes() for aside in output.glob("*.damaged-*")] == ([] if damaged is None else [damaged])
    assert contents(path) == before


@on_three_runs
def test_pruning_keeps_the_latest_and_all_that_a_repair_needs(used, three_runs, capsys):
    config, output = used
    assert len(list((output / "runs").iterdir())) == 2  # the ad-hoc run, and the one that is latest
    assert cmma.load_result(output / "latest") == three_runs[1]
    assert main(["history", config, "--repair"]) == 0
    assert "Nothing is damaged" in capsys.readouterr().out
    (output / "warehouse.duckdb").unlink()
    assert main(["history", config, "--repair"]) == 0
    after = stored_run(config)
    assert (len(after.run.history), [path.name for path in (output / "runs").iterdir()]) == (2, [after.run.id])
    assert_same_effects(after, three_runs[1])


def test_a_repair_from_the_folders_of_release_0_1_0_says_what_is_lost(version_1, tmp_path, capsys):
    old = cmma.load_result(tmp_path / "result.json")
    (folder := tmp_path / "cmma-output" / "runs" / old.run.id).mkdir(parents=True)
    shutil.copy(tmp_path / "result.json", folder)
    (folder.parent / "20200101-000000-0000").mkdir()
    (tmp_path / "cmma-output" / "warehouse.duckdb").write_bytes(b"")
    assert main(["history", str(version_1), "--repair"]) == 0
    shown = capsys.readouterr().out
    for words in (
        f"arm moments of 1 run, whose results are back: {old.run.id}",
        "20200101-000000-0000",
        "keep_vanished",
    ):
        assert words in shown
    assert main(["history", str(version_1), "--rebuild", old.run.id]) == 0
    assert cmma.load_result(folder) == old


def test_one_run_makes_all_that_release_0_1_0_stored_recoverable(version_1, tmp_path):
    stored_run(version_1, leave_out=["e01"])
    before = contents(path := tmp_path / "cmma-output" / "warehouse.duckdb")
    path.unlink()
    assert main(["history", str(version_1), "--repair"]) == 0
    assert contents(path) == before


def test_an_output_belongs_to_one_name(tmp_path, capsys):
    config = small_project(tmp_path, 'name = "shop"')
    first = stored_run(config)
    (other := tmp_path / "other.toml").write_text(config.read_text().replace('"shop"', '"blog"'))
    with pytest.raises(cmma.InputError, match=r'runs of "shop".*output = "blog-output"'):
        stored_run(other)
    assert [main([command, str(other)]) for command in ("forecast", "history")] == [2, 2]
    assert main(["history", str(other), "--take-over"]) == 0
    assert [past.id for past in stored_run(other).run.history] == [first.run.id]
    assert main(["history", str(config)]) == 2


@pytest.mark.parametrize("is_marked", [True, False])
def test_a_repair_does_not_bring_back_a_run_that_never_committed(tmp_path, monkeypatch, is_marked):
    """Earlier releases did not mark such a run. A later run's history then shows it."""

    def killed(*_):
        raise KeyboardInterrupt

    config, output = small_project(tmp_path), tmp_path / "cmma-output"
    committed = [stored_run(config).run.id]
    monkeypatch.setattr(warehouse.Warehouse, "commit", killed)
    with pytest.raises(KeyboardInterrupt):
        stored_run(config)
    monkeypatch.undo()
    if not is_marked:
        (mark,) = (output / "pending").iterdir()
        mark.unlink()
        row = output / "recovery" / mark.name / "runs.parquet"
        duckdb.execute(f"copy (select * replace ('0.4.0' as version) from '{row}') to '{row}'")
        committed.append(stored_run(config).run.id)
    (output / "warehouse.duckdb").unlink()
    assert main(["history", str(config), "--repair"]) == 0
    assert cmma.load_result(output / "latest").run.id == committed[-1]
    assert [past.id for past in stored_run(config).run.history] == committed


def test_rows_as_earlier_releases_wrote_them_are_brought_up_to_date(tmp_path):
    """Names were stored as 7.0, and rows that add up were not marked so. Experiments 5 to 7 then lose files."""
    units = unit_rows(experiments=8, units=30).assign(experiment=lambda rows: rows.experiment.str[-1])
    for (name, day), rows in units.groupby(["experiment", units.unit % 2]):
        if name in "56":
            write(as_arms(rows).assign(snapshot=day + 1), tmp_path / "days" / name / f"{day}.csv")
        else:
            write(rows, tmp_path / "units" / f"{name}-{day}.parquet")
    (config := tmp_path / "cmma.toml").write_text(
        """kpi = "gmv"
        candidates = ["mrr"]
        max_degree = 1
        keep_vanished = true
        sources = [{ kind = "units", path = "units" }, { kind = "arms", rows = "additive", path = "days/*/*.csv" }]"""
    )
    first = stored_run(config)
    with duckdb.connect(path := tmp_path / "cmma-output" / "warehouse.duckdb") as db:
        for table in ("arm_moments", "file_arms"):
            db.execute(f"update {table} set experiment = experiment || '.0', source = replace(source, 'additive ', '')")
        db.execute("insert into experiment_facts values ('old', 'old.csv', '4.0', 'first_arm', 'control', null)")
        db.execute("update source_files set stamp = 'older'; update warehouse set schema_version = 3")
        db.execute("alter table read_notes drop column example; drop table shelved_rows")
    shutil.rmtree(tmp_path / "days" / "5")
    for name in ("4-0", "4-1", "7-1"):
        (tmp_path / "units" / f"{name}.parquet").unlink()
    assert_same_effects(stored_run(config), first)
    with duckdb.connect(path, read_only=True) as db:
        assert db.sql("select experiment from experiment_facts where fact = 'has_phases'").fetchall() == [("4",)]
