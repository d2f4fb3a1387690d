"""Logs as they really are: each gives a plain join of its clean form, or stops and names what settles it.

Files and databases have one reader, so a test takes both only where a shortcut for files takes part.
"""

import numpy as np
import pandas as pd
import pytest
from event_logs import METRICS, in_database, joined

import cmma
from cmma.tables.database import Database
from helpers import (
    DAY,
    DEFINED,
    START,
    analyze,
    as_effects,
    assert_same_effects,
    note,
    plain_join,
    raw_tables,
    source,
    write,
)

SECOND = pd.Timedelta(seconds=1)


@pytest.fixture
def raw():
    """Times are whole seconds, and there are three clicks for each order."""
    assignments, log, ends = raw_tables(experiments=2, users=200, events=4000)
    rng = np.random.default_rng(1)
    log["event"] = log.event.replace({"view": "click", "scroll": "click"})
    timed = (rows.assign(time=rows.time + rng.integers(0, 3600, len(rows)) * SECOND) for rows in (assignments, log))
    return *timed, ends


@pytest.fixture
def database(tmp_path):
    return in_database(tmp_path)


@pytest.fixture(params=["files", "database"])
def place(request, database):
    return source if request.param == "files" else database


def folder_of(tmp_path, *parts):
    for number, rows in enumerate(parts):
        write(rows, tmp_path / "events" / f"{number}.{['csv', 'parquet'][number % 2]}")
    return tmp_path / "events"


def test_files_and_a_database_clean_a_dirty_log_alike(raw, database):
    assignments, log, ends = raw
    # A database counts only the days that it reads.
    log = log[log.time.between(START + 3 * DAY, START + 18 * DAY)].assign(site="shop")
    log["insert_id"] = pd.Series(log.index.astype(str), log.index).mask(log.index % 10 == 0)
    log = pd.concat([log, log[log.insert_id.isna() & (log.event == "click")][:2]])
    retries = log.dropna(subset="insert_id").sample(frac=0.3, random_state=0)
    junk = log[log.event == "click"][:3].assign(insert_id=None)
    dirty = [retries.assign(time=retries.time + SECOND), log, junk.assign(site="blog"), junk.assign(time=pd.NaT)]
    dirty = pd.concat([*dirty, junk[:1].assign(time=pd.Timestamp(0))], ignore_index=True)
    dirty["unit"] = dirty.unit.mask(dirty.event == "order", "account " + dirty.unit)
    aliases = assignments[["unit"]].assign(alias="account " + assignments.unit)
    aliases = pd.concat([aliases, aliases[:1].assign(alias=aliases.unit), aliases[:2].assign(alias="shared")])
    outside = assignments[::2].assign(time=assignments.time - 20 * DAY)
    outside["arm"] = np.resize(["false", "not assigned", "QA"], len(outside))
    exposures = pd.concat([outside, assignments, assignments[:1].assign(unit=None)]).assign(team="ads")
    results = [
        analyze(
            place("assignments", exposures, ignore_arms="qa"),
            place("events", dirty, columns={"event_id": "insert_id"}, where={"site": "shop"}),
            place("identities", aliases),
            source("experiments", ends),
            metrics=METRICS,
            candidates=["clicks"],
            covariates=["team"],
            max_degree=1,
        )
        for place in (source, database)
    ]
    for result in results:
        assert_same_effects(result, as_effects(plain_join(assignments, log, ends, METRICS), list(METRICS)))
    from_files, from_database = ([(n.reason, n.metric, n.count, n.share) for n in r.quality.notes] for r in results)
    assert from_files == from_database
    counts = {"identical_events": 2, "row_without_time": 3, "stray_time": 1, "alias_of_several_units": 1}
    counts |= {"event_repeated": ((retries.event == "click") | (retries.event == "order")).sum()}
    counts |= {"row_not_selected": 3, "row_without_id": 1}
    assert {reason: note(results[0], reason).count for reason in counts} == counts
    assert "such as an empty cell: 3" in note(results[1], "row_without_time").message
    assert "the events DataFrame (1970-01-01)" in note(results[0], "stray_time").message


def test_an_event_id_counts_at_its_first_time_and_has_one_value(raw, place):
    assignments, log, ends = raw
    log["event_id"] = log.index
    retries = log.sample(frac=0.3, random_state=0)
    sent = pd.concat([retries.assign(time=retries.time + 2 * DAY), log])
    joined(assignments, sent, ends, place=place).assert_joined(*raw)
    with pytest.raises(cmma.InputError, match="rows with different values"):
        joined(assignments, pd.concat([log, retries.assign(amount=retries.amount + 1)]), ends, place=place)


def test_rows_are_compared_in_the_columns_that_are_used(raw, place):
    assignments, log, ends = raw
    log = log.assign(event_id=log.event.factorize()[0])  # a column of types is no id
    twice = pd.concat([log.assign(loaded_at="2026-06-01"), log.assign(loaded_at="2026-06-02")])
    with pytest.raises(cmma.InputError, match=r'identical to others in the columns that are used.*"drop"'):
        joined(assignments, twice, ends, place=place)
    joined(assignments, twice, ends, place=place, duplicates="drop").assert_joined(*raw)
    either = {"gmv": METRICS["gmv"], "seen": {"where": {"event": ["click", "view"]}, "aggregate": "count"}}
    both = pd.concat([log, log[log.event == "click"].assign(event="view")])
    joined(assignments, both, ends, place=place, metrics=either).assert_joined(assignments, both, ends, either)


@pytest.mark.parametrize(("share", "delay"), [(0.03, SECOND), (0.5, DAY)])
def test_retries_under_an_id_that_is_not_mapped_are_asked_about(raw, place, share, delay):
    assignments, log, ends = raw
    visits = log.unit + log.time.dt.strftime("%j")
    log = log.assign(ref=[f"r{index}" for index in log.index], visit=visits, sid=visits, item=log.index % 300)
    joined(assignments, log, ends, place=place).assert_joined(*raw)
    retries = log.sample(frac=share, random_state=0)
    sent = pd.concat([log, retries.assign(time=retries.time + delay)])
    with pytest.raises(cmma.InputError, match=r'repeat the "ref".*event_id = "ref"'):
        joined(assignments, sent, ends, place=place)
    joined(assignments, sent, ends, place=place, columns={"event_id": "ref"}).assert_joined(*raw)


def test_identical_rows_beyond_chance_have_to_be_settled(raw, place):
    assignments, log, ends = raw
    for share in (0.5, 0.02):
        twice = pd.concat([log, log[log.event == "order"].sample(frac=share, random_state=0)])
        with pytest.raises(cmma.InputError, match=r'identical to others.*duplicates = "drop"'):
            joined(assignments, twice, ends, place=place)
    found = joined(assignments, twice, ends, place=place, duplicates="drop")
    found.assert_joined(*raw)
    assert 0 < found.count("event_repeated") <= len(twice) - len(log)
    if place is source:
        joined(assignments, twice, ends, duplicates="keep").assert_joined(assignments, twice, ends)


@pytest.mark.parametrize("tick", ["D", "h"])
def test_identical_rows_of_a_coarse_clock_are_real(tick, tmp_path):
    assignments, log, ends = raw_tables(experiments=2, users=70, events=20_000)
    log = log.assign(time=log.time.dt.floor(tick)).drop(columns="page")
    assert log.duplicated().sum() > 500
    found = joined(assignments, folder_of(tmp_path, log[::2], log[1::2]), ends)
    found.assert_joined(assignments.assign(time=assignments.time.dt.floor(tick)), log, ends)
    assert (found.count("daily_events") > 0) == (tick == "D")


def test_a_log_that_was_exported_twice_counts_once_however_it_is_sharded(raw, tmp_path, database):
    assignments, log, ends = raw
    shards = [log[first::step] for step in (2, 3) for first in range(step)]
    joined(assignments, folder_of(tmp_path, *shards), ends).assert_joined(*raw)
    joined(assignments, pd.concat(shards), ends, place=database).assert_joined(*raw)


@pytest.mark.parametrize("form", ["timed", "dated", "stamped", "whole days"])
def test_exports_that_overlap_in_part_are_refused(raw, tmp_path, form):
    assignments, log, ends = raw
    log = log.assign(time=log.time.dt.normalize()) if form == "dated" else log
    first, second = (
        log[log.time < START + (10 if form == "whole days" else 9.3) * DAY],
        log[log.time >= START + 9 * DAY],
    )
    second = second.assign(exported="later") if form == "stamped" else second
    parts, words = ([second], "very same events on ") if form == "whole days" else ([second[::2], second[1::2]], "")
    with pytest.raises(cmma.InputError, match=rf"0\.csv.*1\.parquet.*{words}2026-01-10"):
        joined(assignments, folder_of(tmp_path, first, *parts), ends)


@pytest.mark.parametrize("stray", ["1970-01-01", "2025-12-01", "2099-01-01"])
def test_a_stray_time_costs_only_its_row_and_is_quoted(raw, stray):
    assignments, log, ends = raw
    running = ends.assign(end=pd.Timestamp("2200-01-01"))
    strayed = [pd.concat([rows, rows[:1].assign(unit="aB1", time=pd.Timestamp(stray))]) for rows in raw[:2]]
    strayed[1].iloc[-1, strayed[1].columns.get_loc("event")] = "click"
    metrics = {name: DEFINED[name] for name in ("bought", "clicks")}
    found = joined(*strayed, running, metrics=metrics)
    found.assert_joined(assignments, log, running, metrics)
    assert found.noted("stray_time")["example"].tolist() == [stray, stray]
    assert found.noted("days_not_covered").empty


def test_many_bad_times_stop_the_run(raw, database):
    assignments, log, ends = raw
    is_reset, is_empty = ((log.event == "order") & (log.index % 20 == rest) for rest in (0, 1))
    reset = log.time.mask(is_reset, pd.Timestamp(0))
    for times, quoted in ((reset, "1970-01-01"), (log.time.mask(is_empty), "an empty cell")):
        with pytest.raises(cmma.InputError, match=f'events for gmv.*{quoted}.*bad_times = "drop"'):
            joined(assignments, log.assign(time=times), ends, place=database)
    found = joined(assignments, log.assign(time=reset.mask(is_empty)), ends, bad_times="drop")
    found.assert_joined(assignments, log[~is_reset & ~is_empty], ends)


def test_a_time_that_cannot_be_read_is_quoted(raw):
    with pytest.raises(cmma.InputError, match='no time that can be read, such as "week 1"'):
        joined(raw[0], raw[1].assign(time="week 1"), raw[2])
    found = joined(*(pd.concat([rows.astype({"time": str}), rows[:3].assign(time="soon")]) for rows in raw[:2]), raw[2])
    found.assert_joined(*raw)
    assert found.noted("row_without_time")["example"].tolist() == ['"soon"', '"soon"']


def test_a_small_experiment_long_before_the_others_is_no_stray(raw):
    assignments, log, ends = raw
    old = [rows.assign(time=rows.time - 800 * DAY) for rows in (assignments.query("experiment == 'e0'"), log[::5])]
    old[0]["experiment"] = "old"
    ends = pd.concat([ends, pd.DataFrame({"experiment": ["old"], "end": [ends.end[0] - 800 * DAY]})])
    tables = pd.concat([assignments, old[0]]), pd.concat([log, old[1]]), ends
    joined(*tables).assert_joined(*tables)


@pytest.mark.parametrize(("tick", "place"), [("s", "files"), ("min", "database")], indirect=["place"])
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
    joined(assignments, coarse, ends, place=place).assert_joined(assignments, latest, ends)


def test_unknown_units_stop_the_run_only_late_in_the_funnel(raw):
    assignments, log, ends = raw
    logged_in = log.assign(unit=log.unit.mask((log.event == "order") & (log.index % 4 > 0), "account " + log.unit))
    with pytest.raises(cmma.InputError, match=r'events for gmv \(7\d%\) match no unit.*kind = "identities"'):
        joined(assignments, logged_in, ends)
    visitors = pd.concat([log[log.event == "click"].assign(unit=tag) for tag in "xy"])
    joined(assignments, pd.concat([log, visitors]), ends).assert_joined(*raw)


def test_ids_that_are_written_in_another_way_are_quoted(raw, place):
    assignments, log, ends = raw
    numbers = {unit: number for number, unit in enumerate(sorted({*assignments.unit, *log.unit}), 1)}
    assignments, log = (rows.assign(unit=rows.unit.map(numbers)) for rows in (assignments, log))
    mostly_padded = log.unit.map(lambda unit: f"{unit:05}" if unit % 5 else str(unit))
    for ids in (mostly_padded, log.unit.map("user-{}".format)):
        with pytest.raises(cmma.InputError, match=r'ids such as "(0000|user-)\d'):
            joined(assignments, log.assign(unit=ids), ends, place=place)


def test_amounts_in_several_currencies_are_never_added(raw, database):
    assignments, log, ends = raw
    log["Currency Code"] = np.where(log.index == log.amount.idxmax(), "jpy", "USD")
    with pytest.raises(cmma.InputError, match=r"2 currencies \(JPY and USD\).*one_currency = true"):
        joined(assignments, log, ends, place=database)
    settled = {
        "gmv": {"one_currency": True},
        "usd": {"where": {"Currency Code": "USD"}},
        "all": {"value": "amount_usd"},
    }
    metrics, log = {name: METRICS["gmv"] | own for name, own in settled.items()}, log.assign(amount_usd=log.amount)
    joined(assignments, log, ends, metrics=metrics).assert_joined(assignments, log, ends, metrics)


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
            joined(assignments, rows, ends, metrics=metrics | {"gmv": metrics["gmv"] | {"value": value}})


def test_7_and_7_point_0_are_one_id_and_one_distinct_value(raw, tmp_path):
    assignments, log, ends = raw
    numbers = {unit: number - 100 for number, unit in enumerate(sorted({*assignments.unit, *log.unit}))}
    assignments, log = (rows.assign(unit=rows.unit.map(numbers)) for rows in (assignments, log))
    log["page"], metrics = log.page.map(ord), {"gmv": METRICS["gmv"], "pages": DEFINED["pages"]}
    folder = folder_of(tmp_path, log[::2].astype({"unit": float, "page": float}), log[1::2])
    joined(assignments, folder, ends, metrics=metrics).assert_joined(assignments, log, ends, metrics)


def test_each_file_may_write_its_times_in_its_own_way(raw, tmp_path):
    assignments, log, ends = raw
    zoned = log.time.dt.as_unit("ns").dt.tz_localize("UTC")
    tokyo = zoned.dt.tz_convert("Asia/Tokyo")
    text, local = tokyo.astype(str), tokyo.dt.tz_localize(None)
    mixed = [text.mask(log.index // 7 % 2 == first, text.str[:19]) for first in (0, 1)]
    for number, times in enumerate([*mixed, text, local.astype(str)]):
        write(log.assign(time=times)[number::7], tmp_path / f"{number}.csv")
    for number, (times, is_int96) in enumerate([(local, False), (zoned, False), (zoned, True)], 4):
        rows = log.assign(time=times)[number::7]
        rows.to_parquet(tmp_path / f"{number}.parquet", use_deprecated_int96_timestamps=is_int96)
    micros = assignments.assign(time=(assignments.time - pd.Timestamp(0)) // pd.Timedelta("1us"))
    joined(micros, tmp_path, ends, timezone="Asia/Tokyo").assert_joined(*raw)
    with pytest.raises(cmma.InputError, match=r"some times have a zone.*timezone ="):
        joined(assignments, tmp_path / "0.csv", ends)
    assert joined(micros, tmp_path / "4.parquet", ends).count("mixed_time_zones") > 0


def test_an_end_at_midnight_gains_no_day_and_a_restart_begins_afresh(tmp_path):
    assignments, log, ends = raw_tables(experiments=3)
    starts = ends.assign(start=ends.end - 4 * DAY + pd.to_timedelta([0, 15, 0], "h"))
    for number, (form, shift) in enumerate(
        [("%Y-%m-%dT00:00:00Z", 1), ("%Y-%m-%d 16:00:00-08:00", 0), ("%Y-%m-%d", 0)]
    ):
        write(starts.assign(end=(ends.end + shift * DAY).dt.strftime(form))[number:][:1], tmp_path / f"{number}.csv")
    is_early = assignments.time < assignments.merge(starts, how="left").start
    first_try = assignments.assign(arm=assignments.arm.mask(is_early, "control"))
    joined(first_try, log, tmp_path).assert_joined(assignments[~is_early], log, ends)


def test_a_clustered_column_is_noticed(raw, place):
    assignments, log, ends = raw
    company = assignments.unit.str[2:].astype(int) // 2
    described = assignments.assign(company_id=company, country=company % 3)
    joined(described, log, ends, place=place).assert_joined(*raw)
    with pytest.raises(cmma.InputError, match='cluster = "company_id"'):
        joined(described.assign(arm=np.where(company % 2, "b", "control")), log, ends, place=place)


def test_one_log_may_hold_exposures_and_events(raw, tmp_path):
    assignments, log, ends = raw
    path = write(pd.concat([assignments.assign(event="exposure"), log]), tmp_path / "all.csv")
    joined(path, path, ends, on_assignments={"where": {"event": "exposure"}}).assert_joined(*raw)


@pytest.mark.parametrize("unix", [False, True])
def test_a_database_is_asked_only_for_the_days_that_are_needed_and_gives_only_counts(raw, database, unix, monkeypatch):
    assignments, log, ends = raw
    years = pd.concat([log, *(log.assign(unit="nobody", time=log.time + shift * DAY) for shift in (-40, 40))])
    years = years.assign(time=(years.time - pd.Timestamp(0)) // SECOND) if unix else years
    answers, frame = {}, Database.frame
    monkeypatch.setattr(Database, "frame", lambda self, sql: answers.setdefault(sql, frame(self, sql)))
    found = joined(assignments, years, ends, place=database)
    found.assert_joined(*raw)
    assert found.count("event_of_unknown_unit") < len(log) / 10
    scans = [sql for sql in answers if "LIMIT 1" not in sql]
    assert [sum(sql.count(f"{name} as source_rows") for sql in scans) for name in ("events", "assignments")] == [3, 5]
    assert max(map(len, answers.values())) < assignments.unit.nunique() / 2
