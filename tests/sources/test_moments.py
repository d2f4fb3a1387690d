"""The moments of unit files, against NumPy in extended precision."""

import pickle
import threading
from concurrent.futures import ThreadPoolExecutor

import duckdb
import numpy as np
import pandas as pd
import pytest

import cmma
from cmma.common.errors import PassingError
from cmma.config import Engine, load_config
from cmma.pipeline.stages import open_analysis
from cmma.sources.context import Hooks
from cmma.sources.units import measure, numpy_moments
from cmma.store.queries import Resources, job_cursor
from helpers import BASE, METRICS, source, unit_rows, write
from moment_checks import assert_moments, extracted


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr(numpy_moments, "_CHUNK_CELLS", 1)
    monkeypatch.setattr(numpy_moments, "_BLOCK_CELLS", 1000)


@pytest.mark.parametrize("shuffled", [False, True])
@pytest.mark.parametrize("every", [1, 10, 500])
def test_moments_of_dense_and_sparse_units_in_any_order(shuffled, every):
    units = unit_rows(4, 3000)
    units.loc[units.unit % every > 0, METRICS] = 0
    units = units.sample(frac=1, random_state=0) if shuffled else units
    assert_moments(extracted(source("units", units)), units)


@pytest.mark.parametrize("empty_cells", ["zero", "drop"])
def test_repeats_empty_cells_and_caps_hold_where_each_experiment_is_spread_over_files(tmp_path, empty_cells):
    units = unit_rows(4, 2000)
    units.loc[units.unit % 10 > 0, METRICS] = 0
    units.loc[units.unit % 97 == 0, "ndcg"] = np.nan
    twice = units[units.unit % 55 == 0]
    rows = pd.concat([units, twice]).sample(frac=1, random_state=0)
    for index in range(12):
        write(rows[index::12], tmp_path / f"part{index}.parquet")
    found = extracted(source("units", tmp_path, empty_cells=empty_cells), caps={"mrr": {"value": 5}})
    once = units.drop(twice.index).assign(mrr=units.mrr.clip(upper=5))
    assert_moments(found, once.fillna(0) if empty_cells == "zero" else once.dropna())


ID_TYPES = {
    "int": "unit::integer",
    "long": "unit::bigint",
    "unsigned": "unit::ubigint",
    "double": "unit::double",
    "decimal": "unit::decimal(38, 0)",
    "text": "unit::bigint::text",
    "uuid": "md5(unit::text)::uuid",
    "uuid as text": "md5(unit::text)::uuid::text",
}


@pytest.mark.parametrize("long", [False, True])
@pytest.mark.parametrize(
    "types",
    [
        ["uuid"],
        ["double"],
        ["decimal"],
        ["int", "long"],
        ["int", "unsigned"],
        ["long", "double", "text"],
        ["uuid", "uuid as text"],
    ],
    ids=" and ".join,
)
def test_repeats_are_found_however_each_file_stores_its_ids(tmp_path, types, long):
    units = unit_rows(2, 2000).drop(columns="team")
    units.loc[units.unit % 10 > 0, METRICS] = 0
    twice = units[units.unit % 55 == 0]
    rows = pd.concat([units, twice]).sample(frac=1, random_state=0)
    for index in range(6):
        part = rows[index::6].melt(["experiment", "arm", "unit"], var_name="metric") if long else rows[index::6]
        typed = duckdb.from_df(part).select(f"* replace ({ID_TYPES[types[index * len(types) // 6]]} as unit)")
        typed.write_parquet(str(tmp_path / f"part{index}.parquet"))
    assert_moments(extracted(source("units", tmp_path)), units.drop(twice.index))


def test_a_repeat_of_007_does_not_take_7_out_of_a_file_of_numbers(tmp_path):
    units = unit_rows(2, 3000)
    units.loc[units.unit % 10 != 7, METRICS] = 0
    for index in range(4):
        write(units[index::4], tmp_path / f"numbers{index}.parquet")
    guests = units[:2000].assign(unit=[f"guest {n}" for n in range(2000)])
    write(pd.concat([guests, *[units[:1].assign(unit="007")] * 2]), tmp_path / "text.parquet")
    assert_moments(extracted(source("units", tmp_path)), pd.concat([units, guests]))


def test_few_rows_with_many_moments_are_taken_and_stored_batch_by_batch(monkeypatch):
    def counting(function, jobs):
        sizes.extend(job.rows for job in jobs if function is measure.measure)
        return map(function, jobs)

    monkeypatch.setattr("cmma.sources.units.batches.MOST_ROWS", 3000)
    monkeypatch.setattr("cmma.sources.cache._MOST_HELD", 150)
    units, sizes = unit_rows(8, 20), []
    found = extracted(source("units", units), counting)
    assert len(sizes) > 2
    assert sum(sizes) == len(units) < 3000
    assert len(found) == len(found.drop_duplicates(["experiment", "arm", "metric", "other_metric"]))
    assert_moments(found, units)


def test_an_outlier_costs_few_digits():
    units = unit_rows(2, 20_000)
    units.loc[units.unit % 10**5 == 0, METRICS] = 1e7
    assert_moments(extracted(source("units", units)), units)


def test_a_unit_counts_if_any_one_of_its_metrics_is_not_zero():
    units = unit_rows(2, 3000)
    for index, metric in enumerate(METRICS):
        units[metric] = -units[metric].where(units.unit % 30 == index, 0)
    assert_moments(extracted(source("units", units)), units)


def test_a_far_offset_is_exact_beside_sparse_experiments_and_an_empty_first_unit():
    units = unit_rows(4, 3000)
    units.loc[(units.experiment < "e02") & (units.unit % 10 > 0), METRICS] = 0
    units.loc[units.experiment >= "e02", METRICS] += 1e9
    units.loc[units.unit == 0, "mrr"] = np.nan
    assert_moments(extracted(source("units", units, empty_cells="drop"), max_degree=1), units.dropna())


def test_a_constant_has_no_variance_at_all():
    found = extracted(source("units", unit_rows(2, 3000).assign(ndcg=0.1)))
    assert set(found.covariance[found.metric.str.startswith("ndcg")]) == {0}


@pytest.mark.parametrize("active", [50, 10])
def test_empty_cells_are_told_from_infinity_in_any_of_many_metrics(tmp_path, active):
    names = [f"metric{index:02}" for index in range(40)]
    units = unit_rows(2, 50)
    units[names] = np.random.default_rng(0).random((len(units), len(names)))
    units.loc[units.unit % 10**5 >= active, names] = 0
    for count, name in enumerate([names[0], names[30], names[31], names[39]], 1):
        units.loc[: count - 1, name] = np.nan
    with duckdb.connect() as db:
        infinite = "if(experiment = 'e01' and unit = 3, 'inf', metric39) as metric39"
        db.from_df(units).select(f"* replace ({infinite})").write_parquet(str(tmp_path / "units.parquet"))
    found = extracted(source("units", tmp_path), candidates=names, max_degree=1).dropna(subset="fault")
    empty = found[found.fault == "empty_cells"]
    assert dict(zip(empty.metric, empty.detail.str[:7], strict=True)) == {
        "metric00": "1 of 50",
        "metric30": "2 of 50",
        "metric31": "3 of 50",
        "metric39": "4 of 50",
    }
    assert found.drop(empty.index)[["experiment", "arm", "metric"]].to_numpy().tolist() == [
        ["e01", "control", "metric39"]
    ]


def test_damage_late_in_a_sparse_file_is_an_error_and_not_more_zeros(tmp_path):
    units = unit_rows(2, 150_000)
    units.loc[units.unit % 3 > 0, METRICS] = 0
    path = write(units, tmp_path / "units.parquet")
    last_page = "select max(data_page_offset) from parquet_metadata(?) where path_in_schema = 'mrr'"
    with path.open("r+b") as stream:
        stream.seek(duckdb.execute(last_page, [str(path)]).fetchall()[0][0])
        stream.write(b"\xff" * 200)
    with pytest.raises(cmma.InputError, match=r"units\.parquet: can't be read"):
        extracted(source("units", path))


def test_arms_whose_quick_keys_meet_stay_apart(monkeypatch):
    monkeypatch.setattr(numpy_moments, "_ARM_KEYS", ("hash(arm)", *numpy_moments._ARM_KEYS[1:]))
    units = unit_rows(4, 300)
    units.loc[units.unit % 10 > 0, METRICS] = 0
    assert_moments(extracted(source("units", units)), units)


@pytest.mark.parametrize("change", ["a new arm", "more rows"])
def test_a_file_that_changes_after_its_survey_is_an_error(tmp_path, change):
    def rewrite_and_map(function, jobs):
        if function is measure.measure:
            added = units.assign(unit=units.unit + 10**9, mrr=1.0, **({"arm": "new"} if change == "a new arm" else {}))
            write(pd.concat([units, added]), path)
        return map(function, jobs)

    units = unit_rows(2, 300)
    units.loc[units.unit % 10 > 0, METRICS] = 0
    path = write(units, tmp_path / "units.parquet")
    config = load_config({**BASE, "sources": [source("units", path)]})
    with open_analysis(config) as analysis, pytest.raises(PassingError, match="changed while it was being read"):
        analysis.extract(Hooks(rewrite_and_map))


def test_two_threads_may_analyse_data_with_repeated_units_at_once(monkeypatch):
    def in_step(*arguments):
        """Each analysis has found its repeats before the other goes on."""
        repeats = without_repeats(*arguments)
        barrier.wait(timeout=60)
        return repeats

    def effects(_):
        config = {**BASE, "max_degree": 1, "sources": [source("units", rows)]}
        return pd.DataFrame(cmma.analyze(config).effects)

    units = unit_rows(4, 300)
    rows = pd.concat([units, units[:3]])
    alone, barrier, without_repeats = effects(0), threading.Barrier(2), measure.without_repeats
    monkeypatch.setattr(measure, "without_repeats", in_step)
    with ThreadPoolExecutor(2) as pool:
        for together in pool.map(effects, range(2)):
            pd.testing.assert_frame_equal(together, alone)


def test_an_analysis_keeps_its_database_when_another_starts_or_its_job_is_sent_away(tmp_path):
    first, second = Resources(Engine(), tmp_path / "first"), Resources(Engine(), tmp_path / "second")
    db = job_cursor(first).execute("create table kept as select 1")
    assert job_cursor(second).execute("show tables").fetchall() == []
    assert db.execute("from kept").fetchall() == job_cursor(first).execute("from kept").fetchall() == [(1,)]
    assert pickle.loads(pickle.dumps(first)) == first
