"""Ranking metrics from search logs, against trec_eval."""

from collections import Counter

import numpy as np
import pandas as pd
import pytest
import pytrec_eval
from event_logs import extract, in_database

import cmma
from cmma.config import Engine, Source
from cmma.sources.events import searches
from cmma.sources.extracted import ExtractedRows
from cmma.store.queries import Resources, connect
from cmma.tables.formats import frame_to_file, open_parquet
from helpers import (
    DAY,
    DEFINED,
    START,
    analyze,
    as_effects,
    assert_same_effects,
    note,
    plain_join,
    public_data,
    raw_tables,
    reasons,
    source,
    write,
)


def scores(log, metrics, tmp_path, **settings):
    """Each search's scores, by its id."""
    settings = Source(kind="searches", path="log", **settings)
    with connect(Resources(Engine(), tmp_path)) as db:
        path = frame_to_file(db, log.assign(experiment="e", unit="u"), "log", tmp_path)
        opened, _ = searches.open_log(db, open_parquet(db, path, "log"), settings, metrics)
        found = searches.score_searches(db, [opened], settings, metrics, tmp_path, ExtractedRows())
        frame = db.sql(f"from {found.relation}").df().set_index("search")
    assert frame.fault.isna().all()
    return frame.rename(columns={column: metric for metric, column in found.columns.items()})


@pytest.mark.parametrize(("qrels", "file", "level"), [("binary", "binary", None), ("graded_l2", "graded", 2)])
def test_trec_evals_own_test_run(tmp_path, qrels, file, level):
    run, judged = (pd.read_csv(public_data(f"trec/trec_{name}.csv")) for name in ("run", f"qrels_{file}"))
    log = run.merge(judged, how="outer").rename(columns={"query_id": "search"})
    names = {"map": "map", "recip_rank": "mrr", "ndcg": "ndcg", "map_cut_10": "map@10"}
    names |= {f"ndcg_cut_{k}": f"ndcg@{k}" for k in (5, 10, 20)}
    found = scores(log, list(names.values()), tmp_path, cutoff=10_000, min_relevance=level)
    expected = pd.read_csv(public_data("trec/trec_expected.csv")).query("qrels == @qrels and measure in @names")
    assert len(expected) == 28
    for row in expected.itertuples():
        values = found[names[row.measure]]
        assert f"{values.mean() if row.query_id == 'all' else values[row.query_id]:.4f}" == f"{row.value:.4f}", row


@pytest.mark.parametrize("seed", range(4))
def test_pytrec_eval_on_random_logs(tmp_path, seed):
    rng = np.random.default_rng(seed)
    log = pd.DataFrame(
        [(f"s{s}", f"d{d}", d + 1.0) for s in range(60) for d in range(rng.integers(2, 90))],
        columns=["search", "doc", "position"],
    )
    log["relevance"] = rng.integers(1, [2, 5][seed % 2], len(log)) * (rng.random(len(log)) < 0.06)
    log.loc[log.groupby("search").tail(1).index, "position"] = np.nan  # judged, but not shown

    def by_search(rows, values):
        return {search: dict(zip(part.doc, values(part), strict=True)) for search, part in rows.groupby("search")}

    judge = pytrec_eval.RelevanceEvaluator(
        by_search(log, lambda r: r.relevance.tolist()), {"ndcg_cut.10,48", "map_cut.48", "recip_rank"}
    )
    expected = pd.DataFrame(judge.evaluate(by_search(log[log.position <= 48], lambda r: (-r.position).tolist()))).T
    names = {"ndcg": "ndcg_cut_48", "ndcg@10": "ndcg_cut_10", "map": "map_cut_48", "mrr": "recip_rank"}
    sparse = log[(log.relevance > 0) | ((log.position == 1) & (log.groupby("search").relevance.transform("max") == 0))]
    for rows in (log, sparse):
        found = scores(rows.sample(frac=1, random_state=0), list(names), tmp_path)
        np.testing.assert_allclose(found.loc[expected.index, list(names)], expected[list(names.values())], atol=1e-9)


UNITS = pd.DataFrame(
    {
        "experiment": ["e"] * 4 + ["f"] * 4,
        "arm": ["control", "control", "b", "b", "b", "control", "b", "control"],
        "unit": [1, 2, 3, 4] * 2,
        "gmv": [1.0, 2, 3, 5, 1, 2, 3, 5],
        "exposure": ["2026-01-01 00:00"] * 4 + ["2026-01-05 12:00"] * 4,
    }
)
LOG = pd.DataFrame(
    [
        ("1", "a", "2026-01-02", 1, 1, 1),
        ("1", "b", "2026-01-05 13:00", None, 0, 0),
        ("3", "a", "2026-01-10 23:00", 2, 1, 1),
        ("3", "a", "2026-01-10 23:00", 1, 0, 1),
        ("4", "a", "2026-01-11", 4, 1, 0),
        ("4", "b", "2025-12-31", 1, 1, 1),
    ],
    columns=["unit", "search", "time", "position", "relevance", "clicked"],
)
ENDS = source("experiments", pd.DataFrame({"experiment": ["e", "f"], "end": ["2026-01-10", "2026-01-20"]}))
BY_TIME, RANKED = UNITS.assign(mrr=[0.5, 0, 0.5, 0, 0, 0, 0.5, 0.25]), ["gmv", "mrr"]


def test_a_units_value_is_the_mean_over_its_searches():
    log = LOG.drop(columns="time").assign(experiment="e")
    metrics = ["mrr", "mrr@2", "mrr:clicked"]
    result = analyze(source("units", UNITS), source("searches", log), candidates=metrics, max_degree=2)
    values = np.zeros((8, 3))
    values[:4] = [[0.5, 0.5, 0.5], [0, 0, 0], [0.5, 0.5, 1], [0.625, 0.5, 0.5]]
    columns = dict(zip(metrics, values.T, strict=True))
    columns |= {f"{name}^2": column**2 for name, column in columns.items()}
    expected = as_effects(UNITS.assign(**columns), ["gmv", *columns])
    assert_same_effects(result, expected.query("experiment == 'e' or metric == 'gmv'"))
    assert reasons(result) == {("f", "b", metric): "missing_metric" for metric in metrics}


def test_each_bad_search_is_counted_and_left_out():
    faults = [
        ([{"position": 0}], "search_with_position_below_1"),
        ([{"position": 3}, {"position": 3}], "search_with_repeated_position"),
        ([{"position": 300}, {"position": 300}], "search_with_repeated_position"),
        ([{"position": 1.5}], "search_with_unreadable_position"),
        ([{"relevance": np.inf}], "search_with_unreadable_relevance"),
        ([{"time": "soon"}], "search_without_time"),
        ([{"search": None}], "search_without_id"),
        ([{"unit": "99"}], "search_of_unknown_unit"),
    ]
    good = {"unit": "2", "time": "2026-01-06", "position": 1, "relevance": 1}
    bad = [good | {"search": f"x{number}"} | row for number, (rows, _) in enumerate(faults) for row in rows]
    log = source("searches", pd.concat([LOG, pd.DataFrame(bad)]))
    result = analyze(source("units", UNITS), log, ENDS, candidates=["mrr"], max_degree=1)
    expected = Counter(reason for _, reason in faults)
    assert {reason: note(result, reason).count for reason in expected} == expected
    assert_same_effects(result, as_effects(BY_TIME, RANKED))


def beside_units(*sources, **settings):
    return extract(list(sources), {}, kpi="gmv", candidates=["mrr"], **settings)


def test_one_log_serves_overlapping_experiments_by_time():
    units, log = source("units", UNITS), source("searches", LOG)
    beside_units(units, log, ENDS).assert_units(BY_TIME, RANKED)
    with pytest.raises(cmma.InputError, match='"end" column'):
        beside_units(units, log)
    with pytest.raises(cmma.InputError, match='no column "exposure"'):
        beside_units(source("units", UNITS.drop(columns="exposure")), log, ENDS)


def test_a_log_that_counts_from_zero_needs_its_setting():
    units, from_zero = source("units", UNITS), LOG.assign(position=LOG.position - 1)
    with pytest.raises(cmma.InputError, match=r"3 results have position 0.*first_position = 0"):
        beside_units(units, source("searches", from_zero), ENDS)
    beside_units(units, source("searches", from_zero, first_position=0), ENDS).assert_units(BY_TIME, RANKED)


@pytest.mark.slow
def test_the_weekly_run_picks_up_a_changed_log(tmp_path):
    log = pd.concat([LOG, LOG[:1].assign(unit="99")])
    sources = source("units", write(UNITS, tmp_path / "u.csv")), source("searches", write(log, tmp_path / "log.csv"))
    sources += (source("experiments", write(ENDS["data"], tmp_path / "ends.csv")),)
    first, again = (beside_units(*sources, warehouse=tmp_path / "warehouse.duckdb") for _ in range(2))
    assert (again.files_read, sorted(again.notes.reason)) == (0, sorted(first.notes.reason))
    again.assert_units(BY_TIME, RANKED)
    write(log[1:], tmp_path / "log.csv")
    changed = beside_units(*sources, warehouse=tmp_path / "warehouse.duckdb")
    changed.assert_units(BY_TIME.assign(mrr=[0, *BY_TIME.mrr[1:]]), RANKED)


def with_searches(seed=0):
    """Assignments, orders, ends, and a log in which each click is a search with one relevant result among three."""
    assignments, events, ends = raw_tables(seed)
    found = events[events.event == "click"][["unit", "time"]].reset_index(names="search")
    found["hit"] = np.random.default_rng(seed).integers(1, 5, len(found))
    log = found.merge(pd.DataFrame({"position": [1, 2, 3]}), how="cross")
    log["relevance"] = (log.pop("hit") == log.position).astype(int)
    found["score"] = np.where(found.hit <= 3, 1 / found.hit, 0)
    units = plain_join(assignments, events, ends, {"gmv": DEFINED["gmv"]})
    units["mrr"] = plain_join(assignments, found, ends, {"mrr": {"aggregate": "mean", "value": "score"}}).mrr
    return assignments, events, ends, log, units


def raw_sources(assignments, events, ends, log, place=source, **settings):
    raw = [place("assignments", assignments), place("events", events), source("experiments", ends)]
    return [*raw, source("searches", log, **settings)]


def beside_assignments(*tables, warehouse=None, **settings):
    return extract(raw_sources(*tables, **settings), {"gmv": DEFINED["gmv"]}, warehouse, candidates=["mrr"])


def test_beside_assignments_a_log_equals_a_plain_join(tmp_path):
    *raw, log, units = with_searches()
    bad = log[:1].assign(search=-1, position=1.5)
    for number, rows in pd.concat([log, bad]).groupby(lambda row: row % 2):  # each search lies in both files
        write(rows, tmp_path / "log" / f"{number}.csv")
    sources = raw_sources(*raw, tmp_path / "log")
    result = analyze(*sources, candidates=["mrr"], metrics={"gmv": DEFINED["gmv"]}, max_degree=2)
    assert_same_effects(result, as_effects(units.assign(**{"mrr^2": units.mrr**2}), [*RANKED, "mrr^2"]))
    assert note(result, "search_with_unreadable_position").count == 1
    assert [own.files for own in result.provenance.sources if own.kind == "searches"] == [2]


@pytest.mark.parametrize(
    ("change", "settings"),
    [
        (lambda log: pd.concat([log.assign(experiment=None), log[log.search % 2 == 0].assign(experiment="e1")]), {}),
        (
            lambda log: log.assign(time=log.time + DAY * 9 / 24).rename(columns={"unit": "who", "time": "when"}),
            {"timezone": "Asia/Tokyo", "columns": {"unit": "who", "time": "when"}},
        ),
        (lambda log: log.assign(time=log.time.dt.tz_localize("UTC").dt.tz_convert("EST")), {"timezone": "Asia/Tokyo"}),
    ],
    ids=["repeated for each experiment", "local times under other names", "times with a zone"],
)
def test_beside_assignments_a_log_may_be_written_otherwise(change, settings):
    *raw, log, units = with_searches(1)
    beside_assignments(*raw, change(log), **settings).assert_units(units, RANKED)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda log: log.drop(columns="time").assign(experiment="e1"), 'no column "time"'),
        (lambda log: log.assign(unit="x" + log.unit), "its units are not those of the assignments"),
        (lambda log: log.assign(position=2), "no search can be scored.*repeated position"),
        (lambda log: log[:0], "there are no rows"),
    ],
)
def test_beside_assignments_a_useless_log_is_refused(change, message):
    *raw, log, _ = with_searches()
    with pytest.raises(cmma.InputError, match=message):
        beside_assignments(*raw, change(log))


@pytest.mark.parametrize("kind", ["assignments", "units"])
def test_days_that_the_search_log_lacks_are_not_zeros(kind):
    *raw, log, _ = with_searches()
    log = log[log.time >= START + 12 * DAY]
    if kind == "units":
        units = source("units", plain_join(*raw), columns={"exposure": "exposed"})
        found = beside_units(units, source("searches", log), source("experiments", raw[2]))
    else:
        found = beside_assignments(*raw, log)
    assert found.faults == {("e0", "mrr"): "log_incomplete"}
    assert found.noted("days_not_covered")[["experiment", "metric", "affected"]].to_numpy().tolist() == [
        ["e1", "mrr", 3]
    ]


@pytest.mark.slow
def test_a_new_week_of_searches_is_joined_to_tables_from_a_database(tmp_path):
    *raw, log, units = with_searches()
    for name, is_in in (("old", log.time < START + 28 * DAY), ("new", log.time >= START + 28 * DAY)):
        folder = write(log[is_in], tmp_path / "log" / f"{name}.parquet").parent
        found = beside_assignments(*raw, folder, place=in_database(tmp_path), warehouse=tmp_path / "warehouse.duckdb")
    found.assert_units(units, RANKED)
