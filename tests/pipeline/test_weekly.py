"""From run to run: only what changed is read, and the result is that of a fresh analysis."""

import os
import shutil

import duckdb
import pandas as pd
import pytest

import cmma
from cmma.cli import main
from cmma.common.errors import PassingError
from cmma.config import load_config
from cmma.pipeline.stages import open_analysis
from cmma.sources.context import Hooks
from cmma.store.queries import query
from helpers import as_arms, assert_close, assert_same_effects, findings, project, stored_run, unit_rows, write


def run_and_compare(config):
    """Returns the result, and how many files were read."""
    result = stored_run(config)
    expected = findings(cmma.analyze(config))
    found = findings(result)
    vanished = [notice.message for notice in result.notices if notice.code == "experiments_vanished"]
    found["notices"] = [notice for notice in found["notices"] if notice["message"] not in vanished]
    for key in ("warnings", "caveats"):
        found[key] = [text for text in found[key] if text not in vanished]
    assert_close(found, expected)
    return result, result.run.files_read


def edit(config, old, new):
    assert old in config.read_text()
    config.write_text(config.read_text().replace(old, new))


@pytest.mark.slow
def test_only_experiments_that_changed_are_read_again(units, tmp_path):
    units = units[units.experiment < "e12"]
    config, folder = project(tmp_path, units[units.experiment != "e11"], top="max_degree = 1"), tmp_path / "units"
    first, again = stored_run(config), stored_run(config)
    assert (first.run.files_read, again.run.files_read) == (11, 0)
    assert_close(findings(again), findings(first))

    write(units[units.experiment == "e11"], folder / "e11.parquet")
    result, read = run_and_compare(config)
    assert (read, result.run.changes[:2]) == (1, ["The verdict is the same.", "1 new experiment: e11."])

    late = units[units.experiment == "e02"][::5]
    write(pd.concat([late.assign(unit=late.unit + 1000, gmv=9), late[:1]]), folder / "late.parquet")
    assert run_and_compare(config)[1] == 2  # with e02's other file

    (folder / "late.parquet").unlink()
    assert run_and_compare(config)[1] == 1

    times = (folder / "e05.parquet").stat()
    write(units[units.experiment == "e05"].rename(columns={"mrr": "ndcg", "ndcg": "mrr"}), folder / "e05.parquet")
    os.utime(folder / "e05.parquet", ns=(times.st_atime_ns, times.st_mtime_ns))
    assert run_and_compare(config)[1] == 1

    (folder / "e07.parquet").unlink()
    result, read = run_and_compare(config)
    assert read == 0
    assert any("1 experiment vanished" in text and "e07" in text for text in result.caveats)


@pytest.mark.slow
def test_a_config_change_redoes_only_what_it_affects(tmp_path):
    units = unit_rows(experiments=8, units=30)
    write(units[["experiment"]].drop_duplicates().assign(weeks=range(8)), tmp_path / "tests.csv")
    config = project(tmp_path, units, tail='[[sources]]\nkind = "experiments"\npath = "tests.csv"')
    stored_run(config)
    steps = [
        ('["team"]', '["weeks"]', 1),
        ('kind = "units"', 'kind = "units"\ncontrol = "b"', 8),  # periods and outside arms go by the control
        ('kpi = "gmv"', 'kpi = "gmv"\nlower_is_better = ["ndcg"]\nmax_degree = 2', 0),
        ("max_degree = 2", "max_degree = 3", 8),
        ('kpi = "gmv"', 'kpi = "gmv"\ncaps = { ndcg = 9 }', 8),
        ('["mrr", "ndcg"]', '["ndcg"]', 0),  # its moments were all taken
        ('kpi = "gmv"', 'kpi = "mrr"', 8),
    ]
    for old, new, files in steps:
        edit(config, old, new)
        assert run_and_compare(config)[1] == files, new


@pytest.mark.slow
def test_summary_files_are_read_one_by_one(units, tmp_path):
    config = tmp_path / "cmma.toml"
    config.write_text('kpi = "gmv"\ncandidates = ["mrr"]\nsources = [{ kind = "arms", path = "*.csv" }]')
    for metric, rows in as_arms(units).groupby("metric"):
        write(rows, tmp_path / f"{metric}.csv")
    assert (stored_run(config).run.files_read, run_and_compare(config)[1]) == (3, 0)
    edit(config, '["mrr"]', '["ndcg"]')
    assert run_and_compare(config)[1] == 1


@pytest.mark.slow
def test_experiments_that_rotate_away_can_be_kept(units, tmp_path):
    units = units[units.experiment < "e12"]
    config, folder = project(tmp_path, units, top="keep_vanished = true\nmax_degree = 1"), tmp_path / "units"
    own = units[units.experiment == "e02"]
    write(own[::2], folder / "e02.parquet")
    write(own[1::2], folder / "e02-more.parquet")
    first = stored_run(config)
    (folder / "e01.parquet").unlink()
    (folder / "e02-more.parquet").unlink()
    for _ in range(2):
        result = stored_run(config)
        assert_close(result.to_dict()["candidates"], first.to_dict()["candidates"])
        assert any("2 experiments kept from the warehouse" in text for text in result.caveats)
    edit(config, "keep_vanished = true", "")
    assert run_and_compare(config)[0].quality.kept == 14


@pytest.mark.slow
def test_an_export_with_a_rolling_window_can_be_kept(units, tmp_path):
    config, arms = tmp_path / "cmma.toml", as_arms(units)
    config.write_text(
        'kpi = "gmv"\ncandidates = ["mrr"]\nkeep_vanished = true\nsources = [{ kind = "arms", path = "a.csv" }]'
    )
    for window in (
        arms[arms.experiment < "e15"].assign(mean=lambda r: r["mean"] * (1 + (r.experiment > "e10"))),
        arms[arms.experiment > "e08"],
    ):
        write(window, tmp_path / "a.csv")
        result = stored_run(config)
    write(arms, tmp_path / "a.csv")
    assert_same_effects(result, cmma.analyze(config))


@pytest.fixture(scope="module")
def three_runs(tmp_path_factory):
    """A config, the results of a weekly, an ad-hoc and another weekly run, and what was latest after the second."""
    config = project(tmp_path_factory.mktemp("project"))
    weekly, ad_hoc = stored_run(config), stored_run(config, kpi="mrr", leave_out=["e01"])
    latest = cmma.load_result(config.parent / "cmma-output" / "latest")
    return config, weekly, ad_hoc, stored_run(config), latest


@pytest.mark.slow
@pytest.mark.xdist_group("three runs")
def test_an_ad_hoc_run_is_recorded_and_replaces_nothing(three_runs, capsys):
    config, weekly, ad_hoc, after, latest = three_runs
    assert (ad_hoc.kpi, list(ad_hoc.candidates), ad_hoc.run.ad_hoc) == ("mrr", ["ndcg"], True)
    assert latest == weekly
    assert ([past.id for past in after.run.history], after.run.files_read) == ([weekly.run.id], 0)
    for flags, listed in (([], False), (["--all"], True)):
        assert main(["history", str(config), *flags]) == 0
        shown = capsys.readouterr().out
        assert (shown.count("winner: mrr"), ad_hoc.run.id in shown) == (2, listed)


@pytest.mark.slow
@pytest.mark.xdist_group("three runs")
def test_a_past_report_can_be_rebuilt_without_its_sources(three_runs, tmp_path):
    shutil.copytree(three_runs[0].parent, tmp_path, symlinks=True, dirs_exist_ok=True)
    config, run = tmp_path / "cmma.toml", three_runs[3].run.id
    folder = tmp_path / "cmma-output" / "runs" / run
    files = {path.name: path.read_bytes() for path in folder.iterdir()}
    assert b"The verdict is the same" in files["report.html"]
    shutil.rmtree(folder)
    shutil.rmtree(tmp_path / "units")
    assert main(["history", str(config), "--rebuild", run]) == 0
    assert {path.name: path.read_bytes() for path in folder.iterdir()} == files
    with duckdb.connect(tmp_path / "cmma-output" / "warehouse.duckdb", read_only=True) as db:
        assert db.sql("select distinct version, config ->> 'kpi' from runs order by 2").fetchall() == [
            (cmma.__version__, kpi) for kpi in ("gmv", "mrr")
        ]
        assert db.sql("select count(distinct run_id) from run_moments").fetchall() == [(3,)]
        assert len(db.sql(query("summarize/effects", moments="kept_moments"))) == 30 * 7


@pytest.mark.slow
def test_a_source_that_changes_while_it_is_read_is_not_trusted(units, tmp_path):
    config = project(tmp_path)

    def rewrite(share, what):
        write(units[:10], tmp_path / "units" / "e00.parquet")

    with open_analysis(load_config(config)) as analysis, pytest.raises(PassingError, match=r"e00\.parquet changed"):
        analysis.extract(Hooks(progress=rewrite))
