"""Ranking metrics from search logs, against trec_eval."""

import duckdb
import numpy as np
import pandas as pd
import pytest
import pytrec_eval

import cmma
from cmma.config import Engine, Source
from cmma.sources.events import files, groups, searches
from cmma.sources.reading import Reading
from cmma.store.queries import Resources, connect
from cmma.tables.formats import frame_to_file, open_parquet
from helpers import (
    DAY,
    DEFINED,
    START,
    analyze,
    as_effects,
    assert_close,
    assert_same_effects,
    findings,
    note,
    plain_join,
    public_data,
    raw_tables,
    reasons,
    source,
    stored_run,
    write,
)


def scores(log, metrics, tmp_path, **settings):
    """Each search's scores, by its id."""
    settings = Source(kind="searches", path="log", **settings)
    with connect(Resources(Engine(), tmp_path)) as db:
        path = frame_to_file(db, log.assign(experiment="e", unit="u"), "log", tmp_path)
        opened, _ = searches.open_log(db, open_parquet(db, path, "log"), settings, metrics)
        found = searches.score_searches(db, [opened], settings, metrics, tmp_path, Reading())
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


def test_one_log_serves_overlapping_experiments_by_time():
    result = analyze(source("units", UNITS), source("searches", LOG), ENDS, candidates=["mrr"], max_degree=1)
    assert_same_effects(result, as_effects(UNITS.assign(mrr=[0.5, 0, 0.5, 0, 0, 0, 0.5, 0.25]), ["gmv", "mrr"]))
    with pytest.raises(cmma.InputError, match='"end" column'):
        analyze(source("units", UNITS), source("searches", LOG), candidates=["mrr"])
    with pytest.raises(cmma.InputError, match='no column "exposure"'):
        analyze(source("units", UNITS.drop(columns="exposure")), source("searches", LOG), ENDS, candidates=["mrr"])


@pytest.mark.parametrize(
    ("rows", "reason"),
    [
        ([{"position": 0}], "search_with_position_below_1"),
        ([{"position": 3}, {"position": 3}], "search_with_repeated_position"),
        ([{"position": 300}, {"position": 300}], "search_with_repeated_position"),
        ([{"position": 1.5}], "search_with_unreadable_position"),
        ([{"relevance": np.inf}], "search_with_unreadable_relevance"),
        ([{"time": "soon"}], "search_without_time"),
        ([{"search": None}], "search_without_id"),
        ([{"unit": "99"}], "search_of_unknown_unit"),
    ],
)
def test_a_bad_search_is_counted_and_left_out(rows, reason):
    good = {"unit": "2", "search": "x", "time": "2026-01-06", "position": 1, "relevance": 1}
    log = pd.concat([LOG, pd.DataFrame([good | row for row in rows])])
    result, expected = (
        analyze(source("units", UNITS), source("searches", rows), ENDS, candidates=["mrr"]) for rows in (log, LOG)
    )
    assert note(result, reason).count == 1
    assert_same_effects(result, expected)


def test_a_log_that_counts_from_zero_needs_its_setting():
    def run(log, **settings):
        return analyze(source("units", UNITS), source("searches", log, **settings), ENDS, candidates=["ndcg"])

    from_zero = LOG.assign(position=LOG.position - 1)
    with pytest.raises(cmma.InputError, match=r"3 results have position 0.*first_position = 0"):
        run(from_zero)
    assert_same_effects(run(from_zero, first_position=0), run(LOG))


@pytest.mark.slow
def test_the_weekly_run_picks_up_a_changed_log(tmp_path):
    write(UNITS, tmp_path / "units.csv")
    config = tmp_path / "cmma.toml"
    config.write_text(
        'kpi = "gmv"\ncandidates = ["mrr"]\n'
        'sources = [{kind = "units", path = "units.csv"}, {kind = "searches", path = "log.csv"}]'
    )
    log = pd.concat([LOG, LOG[:1].assign(unit="99")]).assign(experiment="e")
    write(log, tmp_path / "log.csv")
    first, again = stored_run(config), stored_run(config)
    assert (again.run.files_read, again.effects, again.warnings) == (0, first.effects, first.warnings)
    write(log[1:], tmp_path / "log.csv")
    changed = stored_run(config)
    assert changed.effects != first.effects
    assert_same_effects(changed, cmma.analyze(config))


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
    return assignments, events, ends, log, as_effects(units.assign(**{"mrr^2": units.mrr**2}), ["gmv", "mrr", "mrr^2"])


def beside_assignments(assignments, events, ends, log, **settings):
    raw = [source("assignments", assignments), source("events", events), source("experiments", ends)]
    return analyze(
        *raw, source("searches", log, **settings), candidates=["mrr"], metrics={"gmv": DEFINED["gmv"]}, max_degree=2
    )


def test_beside_assignments_a_log_equals_a_plain_join(tmp_path):
    *raw, log, expected = with_searches()
    bad = log[:1].assign(search=-1, position=1.5)
    for number, rows in pd.concat([log, bad]).groupby(lambda row: row % 2):  # each search lies in both files
        write(rows, tmp_path / "log" / f"{number}.csv")
    result = beside_assignments(*raw, tmp_path / "log")
    assert_same_effects(result, expected)
    assert note(result, "search_with_unreadable_position").count == 1
    assert [own.files for own in result.provenance.sources if own.kind == "searches"] == [2]


@pytest.mark.parametrize(
    ("change", "settings"),
    [
        (lambda log: pd.concat([log.assign(experiment=None), log[log.search % 2 == 0].assign(experiment="e1")]), {}),
        (lambda log: log.assign(time=log.time + DAY * 9 / 24), {"timezone": "Asia/Tokyo"}),
        (lambda log: log.assign(time=log.time.dt.tz_localize("UTC").dt.tz_convert("EST")), {"timezone": "Asia/Tokyo"}),
        (lambda log: log.rename(columns={"unit": "user", "time": "ts"}), {"columns": {"unit": "user", "time": "ts"}}),
    ],
    ids=["repeated for each experiment", "local times", "times with a zone", "other names"],
)
def test_beside_assignments_a_log_may_be_written_otherwise(change, settings):
    *raw, log, expected = with_searches(1)
    assert_same_effects(beside_assignments(*raw, change(log), **settings), expected)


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
        result = analyze(units, source("searches", log), source("experiments", raw[2]), candidates=["mrr"])
    else:
        result = beside_assignments(*raw, log)
    assert reasons(result) == {("e0", "b", "mrr"): "log_incomplete"}
    assert "mrr: 3, in e1" in note(result, "days_not_covered").message


@pytest.mark.slow
def test_a_new_week_of_searches_joins_only_what_it_can_touch(tmp_path, monkeypatch):
    assignments, events, ends, log, expected = with_searches()
    with duckdb.connect(tmp_path / "raw.duckdb") as db:
        db.from_df(assignments).create("assignments")
        db.from_df(events).create("events")
    write(ends, tmp_path / "ends.csv")
    write(log[log.time < START + 28 * DAY], tmp_path / "log" / "old.parquet")
    (config := tmp_path / "cmma.toml").write_text(
        """kpi = "gmv"
        candidates = ["mrr"]
        max_degree = 2
        metrics.gmv = { aggregate = "sum", value = "amount", where = { event = "order" }, window_days = 5 }
        sources = [
            { kind = "assignments", path = "raw.duckdb", table = "assignments" },
            { kind = "events", path = "raw.duckdb", table = "events" },
            { kind = "searches", path = "log" },
            { kind = "experiments", path = "ends.csv" },
        ]"""
    )
    first, joined = stored_run(config), []
    monkeypatch.setattr(files, "measure_group", lambda group: joined.extend(group.needs) or groups.measure_group(group))
    assert_close(findings(stored_run(config)), findings(first))
    assert joined == []
    write(log[log.time >= START + 28 * DAY], tmp_path / "log" / "new.parquet")
    result = stored_run(config)
    assert sorted(joined) == ["e4", "e5"]
    assert_same_effects(result, expected)
    assert_close(findings(result), findings(cmma.analyze(config)))
