"""Logs as they really are: each gives a plain join of its clean form, or stops and names what settles it."""

import duckdb
import numpy as np
import pandas as pd
import pytest

import cmma
from cmma.config import load_config
from cmma.pipeline.stages import open_analysis
from cmma.sources.context import Hooks
from cmma.tables.database import Database
from helpers import DAY, DEFINED, START, assert_close, findings, plain_join, raw_tables, source, stored_run, write

METRICS = {name: DEFINED[name] for name in ("gmv", "clicks")}
SECOND = pd.Timedelta(seconds=1)


@pytest.fixture
def raw():
    """Times are whole seconds, and there are three clicks for each order."""
    assignments, log, ends = raw_tables(experiments=2, users=200, events=4000)
    rng = np.random.default_rng(1)
    log["event"] = log.event.replace({"view": "click", "scroll": "click"})
    timed = (rows.assign(time=rows.time + rng.integers(0, 3600, len(rows)) * SECOND) for rows in (assignments, log))
    return *timed, ends


@pytest.fixture(params=["files", "database"])
def place(request, tmp_path):
    """Makes a source of a frame."""

    def in_database(kind, rows, **settings):
        with duckdb.connect(tmp_path / "logs.duckdb") as db:
            db.register("incoming", rows).execute(f"create or replace table {kind} as from incoming")
        return {"kind": kind, "path": tmp_path / "logs.duckdb", "table": kind, **settings}

    return source if request.param == "files" else in_database


def extracted(assignments, log, ends, *more, place=source, on_assignments=None, metrics=METRICS, **on_events):
    """Each arm's count, means and variances, and the notes. It stops before validation, which takes longer."""
    sources = [place("assignments", assignments, **on_assignments or {}), place("events", log, **on_events), *more]
    kpi, *candidates = metrics
    settings = {"kpi": kpi, "candidates": candidates, "metrics": metrics, "max_degree": 1}
    with open_analysis(load_config(settings | {"sources": [*sources, source("experiments", ends)]})) as analysis:
        analysis.extract(Hooks())
        moments = "select * from arm_moments where metric = other_metric and n > 0 order by experiment, arm, metric"
        return analysis.db.execute(moments).df(), analysis.db.execute("from read_notes").df()


def assert_joined(found, assignments, log, ends, metrics=METRICS):
    units = plain_join(assignments, log, ends, metrics).melt(["experiment", "arm"], list(metrics))
    expected = units.groupby(["experiment", "arm", "variable"])["value"].agg(["size", "mean", "var"])
    np.testing.assert_allclose(found[0][["n", "mean", "covariance"]], expected)
    assert found[0]["fault"].isna().all()


def noted(found, reason):
    return found[1][found[1]["reason"] == reason]


def folder_of(tmp_path, *parts):
    for number, rows in enumerate(parts):
        write(rows, tmp_path / "events" / f"{number}.{['csv', 'parquet'][number % 2]}")
    return tmp_path / "events"


def test_an_event_id_counts_once_at_its_first_time(raw, place):
    assignments, log, ends = raw
    log["insert_id"] = pd.Series(log.index.astype(str)).mask(log.index % 10 == 0)
    retries = log.dropna(subset="insert_id").sample(frac=0.3, random_state=0)
    sent = pd.concat([retries.assign(time=retries.time + 2 * DAY), log])
    found = extracted(assignments, sent, ends, place=place, columns={"event_id": "insert_id"})
    assert_joined(found, *raw)
    assert noted(found, "event_repeated")["affected"].sum() > 800
    changed = pd.concat([log, retries.assign(amount=retries.amount + 1)])
    with pytest.raises(cmma.InputError, match="rows with different values"):
        extracted(assignments, changed, ends, place=place, columns={"event_id": "insert_id"})


def test_a_column_of_event_types_is_not_taken_for_ids(raw, place):
    assignments, log, ends = raw
    assert_joined(extracted(assignments, log.assign(event_id=log.event.factorize()[0]), ends, place=place), *raw)


@pytest.mark.parametrize("share", [0.02, 0.5])
def test_identical_rows_beyond_chance_have_to_be_settled(raw, place, share):
    assignments, log, ends = raw
    twice = pd.concat([log, log[log.event == "order"].sample(frac=share, random_state=0)])
    with pytest.raises(cmma.InputError, match=r'identical to others.*duplicates = "drop"'):
        extracted(assignments, twice, ends, place=place)
    assert_joined(extracted(assignments, twice, ends, place=place, duplicates="drop"), *raw)
    assert_joined(extracted(assignments, twice, ends, place=place, duplicates="keep"), assignments, twice, ends)


def test_rows_that_differ_in_an_unused_column_are_separate_events(raw, place):
    assignments, log, ends = raw
    both = pd.concat([log, log.assign(page="z")])
    assert_joined(extracted(assignments, both, ends, place=place), assignments, both, ends)


@pytest.mark.parametrize("tick", ["D", "h"])
def test_identical_rows_of_a_coarse_clock_are_real(tick, tmp_path):
    assignments, log, ends = raw_tables(experiments=2, users=70, events=20_000)
    log = log.assign(time=log.time.dt.floor(tick)).drop(columns="page")
    assert log.duplicated().sum() > 500
    found = extracted(assignments, folder_of(tmp_path, log[::2], log[1::2]), ends)
    assert_joined(found, assignments.assign(time=assignments.time.dt.floor(tick)), log, ends)


def test_a_log_that_was_exported_twice_counts_once_however_it_is_sharded(raw, tmp_path):
    assignments, log, ends = raw
    shards = (log[first::step] for step in (2, 3) for first in range(step))
    assert_joined(extracted(assignments, folder_of(tmp_path, *shards), ends), *raw)


@pytest.mark.parametrize("form", ["timed", "dated", "stamped"])
def test_exports_that_overlap_in_part_are_refused(raw, tmp_path, form):
    assignments, log, ends = raw
    log = log.assign(time=log.time.dt.normalize()) if form == "dated" else log
    first, second = log[log.time < START + 9.3 * DAY], log[log.time >= START + 9 * DAY]
    second = second.assign(exported="later") if form == "stamped" else second
    with pytest.raises(cmma.InputError, match=r"0\.csv.*1\.parquet.*2026-01-10"):
        extracted(assignments, folder_of(tmp_path, first, second[::2], second[1::2]), ends)


@pytest.mark.parametrize("stray", ["1970-01-01", "2025-12-01", "2099-01-01"])
def test_a_stray_time_costs_only_its_row_and_is_quoted(raw, stray):
    assignments, log, ends = raw
    running = ends.assign(end=pd.Timestamp("2200-01-01"))
    strayed = [pd.concat([rows, rows[:1].assign(unit="aB1", time=pd.Timestamp(stray))]) for rows in raw[:2]]
    strayed[1].iloc[-1, strayed[1].columns.get_loc("event")] = "click"
    found = extracted(*strayed, running)
    assert_joined(found, assignments, log, running)
    assert noted(found, "stray_time")["file"].str.contains(stray).tolist() == [True, True]
    assert noted(found, "days_not_covered").empty


@pytest.mark.parametrize(("time", "quoted"), [(pd.Timestamp(0), "1970-01-01"), (pd.NaT, "an empty cell")])
def test_many_bad_times_stop_the_run(raw, place, time, quoted):
    assignments, log, ends = raw
    is_lost = (log.event == "order") & (log.index % 20 == 0)
    broken = log.assign(time=log.time.mask(is_lost, time))
    with pytest.raises(cmma.InputError, match=f'events for gmv.*{quoted}.*bad_times = "drop"'):
        extracted(assignments, broken, ends, place=place)
    assert_joined(extracted(assignments, broken, ends, place=place, bad_times="drop"), assignments, log[~is_lost], ends)


def test_a_time_that_cannot_be_read_is_quoted(raw):
    with pytest.raises(cmma.InputError, match='no time that can be read, such as "week 1"'):
        extracted(raw[0], raw[1].assign(time="week 1"), raw[2])
    found = extracted(raw[0], pd.concat([raw[1].astype({"time": str}), raw[1][:3].assign(time="soon")]), raw[2])
    assert_joined(found, *raw)
    assert noted(found, "row_without_time")["experiment"].tolist() == ['"soon"']


def test_a_small_experiment_long_before_the_others_is_no_stray(raw):
    assignments, log, ends = raw
    old = [rows.assign(time=rows.time - 800 * DAY) for rows in (assignments.query("experiment == 'e0'"), log[::5])]
    old[0]["experiment"] = "old"
    ends = pd.concat([ends, pd.DataFrame({"experiment": ["old"], "end": [ends.end[0] - 800 * DAY]})])
    tables = pd.concat([assignments, old[0]]), pd.concat([log, old[1]]), ends
    assert_joined(extracted(*tables), *tables)


@pytest.mark.parametrize("tick", ["s", "min"])
def test_times_are_compared_at_the_coarser_precision(raw, place, tick):
    """The clicks are on a fine clock, and the orders on a coarse one."""
    assignments, log, ends = raw
    rng = np.random.default_rng(2)
    assignments["time"] += pd.to_timedelta(rng.integers(1, 900, len(assignments)), "ms")
    log["time"] += pd.to_timedelta(rng.integers(1, 900, len(log)), "ms")
    at_once = assignments[["unit", "time"]]
    log = pd.concat(
        [
            log,
            at_once.assign(event="order", amount=5.0),
            at_once.assign(event="click", time=at_once.time - SECOND / 1000),
        ]
    )
    log = log[(log.event == "order") | (log.time != log.time.dt.floor("s"))]
    is_order = log.event == "order"
    coarse = log.assign(time=log.time.mask(is_order, log.time.dt.floor(tick)))
    latest = coarse.assign(time=coarse.time + is_order.astype(int) * (pd.Timedelta(1, tick) - pd.Timedelta(1, "us")))
    assert_joined(extracted(assignments, coarse, ends, place=place), assignments, latest, ends)


def test_events_under_another_id_are_joined_through_identities(raw, place):
    assignments, log, ends = raw
    logged_in = log.assign(unit=log.unit.mask((log.event == "order") & (log.index % 4 > 0), "account " + log.unit))
    with pytest.raises(cmma.InputError, match=r'events for gmv \(7\d%\) match no unit.*kind = "identities"'):
        extracted(assignments, logged_in, ends, place=place)
    ids = assignments[["unit"]].assign(alias="account " + assignments.unit)
    ids = pd.concat([ids, ids[:1].assign(alias=ids.unit), ids[:2].assign(alias="shared")])
    found = extracted(assignments, logged_in, ends, place("identities", ids), place=place)
    assert_joined(found, *raw)
    assert noted(found, "alias_of_several_units")["affected"].sum() == 1


def test_units_outside_a_test_late_in_the_funnel_do_not_stop_the_run(raw):
    assignments, log, ends = raw
    visitors = pd.concat([log[log.event == "click"].assign(unit=tag) for tag in "xy"])
    assert_joined(extracted(assignments, pd.concat([log, visitors]), ends), *raw)


def test_amounts_in_several_currencies_are_never_added(raw, place):
    assignments, log, ends = raw
    log["Currency Code"] = np.where(log.index == log.amount.idxmax(), "jpy", "USD")
    with pytest.raises(cmma.InputError, match=r"2 currencies \(JPY and USD\).*one_currency = true"):
        extracted(assignments, log, ends, place=place)
    for settled in ({"one_currency": True}, {"where": {"Currency Code": "USD"}}, {"value": "amount_usd"}):
        metrics, converted = METRICS | {"gmv": METRICS["gmv"] | settled}, log.assign(amount_usd=log.amount)
        found = extracted(assignments, converted, ends, place=place, metrics=metrics)
        assert_joined(found, assignments, converted, ends, metrics)


def test_currencies_show_in_signs_in_nested_cells_and_across_files(raw, tmp_path):
    assignments, log, ends = raw
    log, is_late = log.dropna(subset="amount"), log.dropna(subset="amount").time > START + 9 * DAY
    codes, metrics = np.where(is_late, "EUR", "USD"), {"gmv": METRICS["gmv"], "bought": DEFINED["bought"]}
    nested = [f'{{"value": {amount}, "currency": "{code}"}}' for amount, code in zip(log.amount, codes, strict=True)]
    for rows, value in (
        (log.assign(amount=np.where(is_late, "€", "$") + log.amount.astype(str)), "amount"),
        (log.assign(details=nested), "details.value"),
        (folder_of(tmp_path, log[is_late].assign(currency="EUR"), log[~is_late].assign(currency="USD")), "amount"),
    ):
        with pytest.raises(cmma.InputError, match="EUR and USD"):
            extracted(assignments, rows, ends, metrics=metrics | {"gmv": metrics["gmv"] | {"value": value}})


def test_7_and_7_point_0_are_one_id_and_one_distinct_value(raw, tmp_path):
    assignments, log, ends = raw
    numbers = {unit: number - 100 for number, unit in enumerate(sorted({*assignments.unit, *log.unit}))}
    assignments, log = (rows.assign(unit=rows.unit.map(numbers)) for rows in (assignments, log))
    log["page"], metrics = log.page.map(ord), {"gmv": METRICS["gmv"], "pages": DEFINED["pages"]}
    folder = folder_of(tmp_path, log[::2].astype({"unit": float, "page": float}), log[1::2])
    assert_joined(extracted(assignments, folder, ends, metrics=metrics), assignments, log, ends, metrics)


@pytest.mark.parametrize("first", [0, 1])
def test_a_zone_on_only_some_rows(raw, first):
    assignments, log, ends = raw
    local = log.time.dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo").astype(str)
    mixed = log.assign(time=local.mask(log.index % 2 == first, local.str[:19]))
    assert_joined(extracted(assignments, mixed, ends, timezone="Asia/Tokyo"), *raw)
    with pytest.raises(cmma.InputError, match=r"some times have a zone.*timezone ="):
        extracted(assignments, mixed, ends)


@pytest.mark.parametrize("options", [{}, {"use_deprecated_int96_timestamps": True}])
def test_nanosecond_and_int96_times_are_instants(raw, tmp_path, options):
    pytest.importorskip("pyarrow")
    assignments, log, ends = raw
    log.assign(time=log.time.dt.as_unit("ns").dt.tz_localize("UTC")).to_parquet(tmp_path / "log.parquet", **options)
    assert_joined(extracted(assignments, tmp_path / "log.parquet", ends, timezone="Asia/Tokyo"), *raw)


@pytest.mark.parametrize(
    ("form", "shift"), [("%Y-%m-%dT00:00:00Z", 1), ("%Y-%m-%d 16:00:00-08:00", 0), ("%Y-%m-%d", 0)]
)
def test_an_end_at_midnight_gains_no_day(raw, form, shift):
    assignments, log, ends = raw
    assert_joined(extracted(assignments, log, ends.assign(end=(ends.end + shift * DAY).dt.strftime(form))), *raw)


@pytest.mark.parametrize("hours", [0, 15])
def test_a_restart_begins_afresh(raw, place, hours):
    assignments, log, ends = raw
    starts = ends.assign(start=ends.end - 4 * DAY + pd.Timedelta(hours=hours))
    is_early = assignments.time < assignments.merge(starts, how="left").start
    first_try = assignments.assign(arm=assignments.arm.mask(is_early, "control"))
    assert_joined(extracted(first_try, log, starts, place=place), assignments[~is_early], log, ends)


@pytest.mark.parametrize(("label", "settings"), [("false", {}), ("not assigned", {}), ("QA", {"ignore_arms": "qa"})])
def test_values_outside_the_test_put_no_unit_in_two_arms(raw, place, label, settings):
    assignments, log, ends = raw
    before = assignments[::2].assign(arm=label, time=assignments.time - 20 * DAY)
    assert_joined(extracted(pd.concat([before, assignments]), log, ends, place=place, on_assignments=settings), *raw)


def test_a_clustered_column_is_noticed(raw, place):
    assignments, log, ends = raw
    company = assignments.unit.str[2:].astype(int) // 2
    described = assignments.assign(company_id=company, country=company % 3)
    assert_joined(extracted(described, log, ends, place=place), *raw)
    clustered = described.assign(arm=np.where(company % 2, "b", "control"))
    with pytest.raises(cmma.InputError, match='cluster = "company_id"'):
        extracted(clustered, log, ends, place=place)


def test_one_log_may_hold_exposures_and_events(raw, tmp_path):
    assignments, log, ends = raw
    path = write(pd.concat([assignments.assign(event="exposure"), log]), tmp_path / "all.csv")
    assert_joined(extracted(path, path, ends, on_assignments={"where": {"event": "exposure"}}), *raw)


@pytest.mark.parametrize("place", ["database"], indirect=True)
@pytest.mark.parametrize("unix", [False, True])
def test_a_database_is_asked_only_for_the_days_that_are_needed(raw, place, unix, monkeypatch):
    assignments, log, ends = raw
    years = pd.concat([log, *(log.assign(unit="nobody", time=log.time + shift * DAY) for shift in (-40, 40))])
    years = years.assign(time=(years.time - pd.Timestamp(0)) // SECOND) if unix else years
    asked, frame = [], Database.frame
    monkeypatch.setattr(Database, "frame", lambda self, sql: asked.append(sql) or frame(self, sql))
    found = extracted(assignments, years, ends, place=place)
    assert_joined(found, *raw)
    assert noted(found, "event_of_unknown_unit")["affected"].sum() < len(log) / 10
    # The query that counts units by day names the events in a step that it does not read.
    scans = [sql for sql in asked if "LIMIT 1" not in sql]
    assert [sum(sql.count(f"{name} as source_rows") for sql in scans) for name in ("events", "assignments")] == [4, 5]


def project(folder, raw, *weeks, top=""):
    for old in folder.glob("events/*"):
        old.unlink()
    write(raw[0], folder / "exposures.parquet")
    write(raw[2], folder / "tests.csv")
    folder_of(folder, *weeks)
    (folder / "cmma.toml").write_text(
        f"""kpi = "gmv"
        candidates = ["clicks"]
        max_degree = 1
        {top}
        metrics.gmv = {{ aggregate = "sum", value = "amount" }}
        metrics.clicks = {{ aggregate = "count", where = {{ event = "click" }} }}
        sources = [
            {{ kind = "assignments", path = "exposures.parquet" }},
            {{ kind = "events", path = "events" }},
            {{ kind = "experiments", path = "tests.csv" }},
        ]"""
    )
    return folder / "cmma.toml"


def assert_fresh(config):
    assert_close(findings(stored_run(config)), findings(cmma.analyze(config)))


@pytest.mark.slow
def test_copies_in_next_weeks_file_are_seen(raw, tmp_path):
    log = raw[1].assign(event_id=raw[1].index)
    early, late = log[log.time < START + 10 * DAY], log[log.time >= START + 8.5 * DAY]
    stored_run(config := project(tmp_path, raw, early))
    write(late, tmp_path / "events" / "late.csv")
    assert_fresh(config)
    write(raw[2].assign(end=raw[2].end - DAY), tmp_path / "tests.csv")
    assert_fresh(config)
    stored_run(project(tmp_path, raw, early.drop(columns="event_id")))
    write(late[late.time >= START + 9.5 * DAY].drop(columns="event_id"), tmp_path / "events" / "late.csv")
    with pytest.raises(cmma.InputError, match="identical to others"):
        stored_run(config)


@pytest.mark.slow
def test_keep_vanished_lets_corrections_through(raw, tmp_path):
    assignments, log, ends = raw
    top = "keep_vanished = true"
    stored_run(project(tmp_path, raw, pd.concat([log, log]), top=top))
    assert_fresh(project(tmp_path, raw, log[::2], top=top))
    assert_fresh(project(tmp_path, (assignments, log, ends.assign(end=ends.end - 3 * DAY)), log[::2], top=top))
