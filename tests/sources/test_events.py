"""Assignments and events, against a plain join in pandas."""

import numpy as np
import pandas as pd
import pytest

import cmma
from cmma.cli import main
from cmma.sources.events import groups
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
    raw_tables,
    reasons,
    source,
    stored_run,
    write,
)

NAMES = list(DEFINED)


@pytest.fixture
def raw():
    return raw_tables()


def run(assignments, log, ends, on_assignments=None, on_events=None, **settings):
    sources = [source("assignments", assignments, **on_assignments or {}), source("events", log, **on_events or {})]
    if ends is not None:
        sources.append(source("experiments", ends))
    return analyze(*sources, **{"candidates": NAMES[1:], "metrics": DEFINED, "max_degree": 1} | settings)


def expected(*tables):
    return as_effects(plain_join(*tables), NAMES)


@pytest.mark.parametrize("seed", range(3))
def test_every_aggregate_equals_a_plain_join(seed, tmp_path, monkeypatch):
    monkeypatch.setattr(groups, "_FEWEST_ROWS", 500)
    assignments, log, ends = raw_tables(seed)
    files = [
        write(rows, tmp_path / f"{name}.{['csv', 'parquet'][seed % 2]}")
        for name, rows in (("a", assignments), ("b", log))
    ]
    result = run(*files, ends)
    assert_same_effects(result, expected(assignments, log, ends))
    in_time = (
        assignments.merge(ends.assign(end=ends.end + DAY))
        .query("time < end")
        .groupby(["experiment", "unit"])
        .arm.nunique()
    )
    assert note(result, "unit_in_two_arms").count == (in_time > 1).sum()
    assert note(result, "exposed_after_end").count == assignments.groupby(["experiment", "unit"]).ngroups - len(in_time)
    assert note(result, "event_of_unknown_unit").count == (~log.unit.isin(assignments.unit)).sum()


def test_powers_and_caps_apply_as_to_unit_rows(raw):
    settings = {"candidates": ["clicks", "pages"], "max_degree": 3, "caps": {"gmv": {"quantile": 0.95}, "clicks": 3}}
    assert_same_effects(run(*raw, **settings), analyze(source("units", plain_join(*raw)), **settings))


def test_several_logs(raw):
    assignments, log, ends = raw
    defined = {"gmv": DEFINED["gmv"] | {"events": "orders"}, "clicks": DEFINED["clicks"] | {"events": "web"}}
    logs = [
        source("events", log[log.event == "order"], name="orders"),
        source("events", log.drop(columns="amount"), name="web"),
    ]
    result = analyze(
        source("assignments", assignments),
        *logs,
        source("experiments", ends),
        candidates=["clicks"],
        metrics=defined,
        max_degree=1,
    )
    assert_same_effects(result, as_effects(plain_join(*raw), list(defined)))
    with pytest.raises(cmma.InputError, match='one events source: "orders" or "web"'):
        analyze(source("assignments", assignments), *logs, candidates=["clicks"], metrics=DEFINED)


def test_incomplete_windows_can_be_left_out(raw):
    units = plain_join(*raw)
    complete = units[units.exposed + 5 * DAY <= units.end]
    result = run(*raw, on_assignments={"complete_windows": True})
    assert_same_effects(result, as_effects(complete, NAMES))
    assert note(result, "window_incomplete").count == len(units) - len(complete)


def test_with_no_end_events_count_to_the_end_of_the_log(raw):
    assignments, log, ends = raw
    result = run(assignments, log, None)
    assert_same_effects(result, expected(assignments, log, ends.assign(end=START + 999 * DAY)))
    assert any("no end date: 6" in text for text in result.caveats)


def test_a_log_of_dates_counts_the_day_of_exposure(raw):
    assignments, log, ends = raw
    dated, defined = log.assign(time=log.time.dt.normalize()), {name: DEFINED[name] for name in NAMES[:2]}
    result = run(assignments, dated.assign(time=dated.time.dt.strftime("%Y-%m-%d")), ends, candidates=["clicks"])
    units = plain_join(assignments.assign(time=assignments.time.dt.normalize()), dated, ends, defined)
    assert_same_effects(result, as_effects(units, list(defined)))
    assert note(result, "daily_events").count > 0


def test_each_experiment_may_name_its_arms_in_its_own_way(raw, monkeypatch):
    monkeypatch.setattr(groups, "_FEWEST_ROWS", 500)
    assignments, log, ends = raw
    assignments.loc[assignments.arm == "b", "arm"] = "it's " + assignments.experiment
    assert_same_effects(run(assignments, log, ends), expected(assignments, log, ends))


def test_an_arm_that_was_renamed_while_units_came_back_is_on_the_first_screen(raw):
    assignments, log, ends = raw
    later = assignments.query("experiment == 'e2' and arm == 'b'")[::2].assign(arm="new b")
    result = run(pd.concat([assignments, later]), log, ends)
    assert "1 experiment (e2)" in note(result, "many_in_two_arms").message
    assert note(result, "many_in_two_arms").message in result.caveats


@pytest.mark.parametrize("places", [(7, 15, 23), (3, 11, 19), (6, 7, 14), (3, 7, 15)])
def test_ids_that_differ_only_where_a_hash_is_weak_stay_apart(raw, places):
    assignments, log, ends = raw
    names = sorted({*assignments.unit, *log.unit})
    letters = [dict(zip(places, f"{number:03}", strict=True)) for number in range(len(names))]
    ids = {name: "".join(own.get(at, "0") for at in range(32)) for name, own in zip(names, letters, strict=True)}
    renamed = [rows.assign(unit=rows.unit.map(ids)) for rows in (assignments, log)]
    assert_same_effects(run(*renamed, ends), expected(*raw))


@pytest.mark.slow
def test_time_zones(raw):
    assignments, log, ends = raw
    local = log.time.dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo")
    micros = assignments.assign(time=(assignments.time - pd.Timestamp(0)) // pd.Timedelta("1us"))
    assert_same_effects(run(micros, log.assign(time=local.astype(str)), ends), expected(*raw))
    naive = log.assign(time=local.dt.tz_localize(None))
    assert_same_effects(run(micros, naive, ends, on_events={"timezone": "Asia/Tokyo"}), expected(*raw))
    assert any("no time zone" in text for text in run(micros, naive, ends).caveats)


def test_ids_that_are_typed_differently(raw):
    assignments, log, ends = raw
    numbers = {unit: number for number, unit in enumerate(sorted({*assignments.unit, *log.unit}), 1)}
    assignments, log = (rows.assign(unit=rows.unit.map(numbers)) for rows in (assignments, log))
    assert_same_effects(run(assignments, log.assign(unit=log.unit.astype(float).astype(str)), ends), expected(*raw))
    for ids in (log.unit.map("{:05}".format), log.unit.map("user-{}".format)):
        with pytest.raises(cmma.InputError, match=r'ids such as "(0000|user-)1'):
            run(assignments, log.assign(unit=ids), ends)


def test_padded_ids_are_trimmed_whatever_their_length(raw):
    assignments, log, ends = raw
    pad = np.resize(["{}", " {}", "{} ", "\u00a0{}", "{}\t\t"], len(log))
    assert assignments.unit.str.len().nunique() > 1
    padded = log.assign(unit=[form.format(unit) for form, unit in zip(pad, log.unit, strict=True)])
    assert_same_effects(run(assignments, padded, ends), expected(*raw))


@pytest.mark.parametrize("folder", ["exposures", "events"])
@pytest.mark.slow
def test_among_many_files_an_empty_one_is_counted_and_a_damaged_one_named(raw, tmp_path, folder):
    config, _ = project(tmp_path, raw)
    rows, extra = raw[folder == "events"], tmp_path / folder / "extra.parquet"
    before = cmma.analyze(config)
    write(rows[:0], extra)
    after = cmma.analyze(config)
    assert_same_effects(after, before)
    assert note(after, "empty_file").count == 1
    whole = write(rows, extra).read_bytes()
    extra.write_bytes(whole[:4] + b"\xff" * (len(whole) // 2) + whole[4 + len(whole) // 2 :])
    with pytest.raises(cmma.InputError, match=r"extra.parquet: can't be read"):
        cmma.analyze(config)


def test_a_where_that_matches_nothing_is_named(raw):
    with pytest.raises(cmma.InputError, match=r'event = \["clik"\].*event has click, order, scroll and view'):
        run(*raw, metrics=DEFINED | {"clicks": {"where": {"event": "clik"}, "aggregate": "count"}})


def test_days_that_the_log_lacks_are_never_quietly_zeros(raw):
    assignments, log, ends = raw
    result = run(assignments, log[(log.event != "click") | (log.time > START + 12 * DAY)], ends, candidates=["clicks"])
    assert reasons(result) == {("e0", "b", "clicks"): "log_incomplete"}
    assert note(result, "days_not_covered").count == 3  # e1 starts on day 9
    strangers = assignments.assign(
        unit=assignments.unit.mask(assignments.experiment == "e2", "device " + assignments.unit)
    )
    assert set(reasons(run(strangers, log, ends, candidates=["clicks"])).values()) == {"missing_metric"}


def test_overlapping_exports_of_a_log_are_refused(raw, tmp_path):
    assignments, log, ends = raw
    write(log[log.time < START + 20 * DAY], tmp_path / "a.csv")
    write(log[log.time >= START + 18 * DAY], tmp_path / "b.csv")
    with pytest.raises(cmma.InputError, match="very same events on 2026-01-19"):
        run(assignments, tmp_path, ends)


def test_a_bad_value_costs_only_its_trials(raw):
    assignments, log, ends = raw
    first = plain_join(*raw).query("experiment == 'e0'").sort_values("exposed").iloc[0]
    bad = pd.DataFrame([{"unit": first.unit, "time": first.exposed, "event": "order", "amount": "free"}])
    log = pd.concat([log.astype({"amount": "string"}), bad])
    result = run(assignments, log, ends, candidates=["clicks"])
    assert (note(result, "event_value_unreadable").count, set(reasons(result))) == (1, {("e0", "b", "gmv")})


def project(folder, raw, top=""):
    assignments, log, ends = raw
    write(assignments, folder / "exposures" / "all.parquet")
    write(ends, folder / "tests.csv")
    weeks = dict(list(log.groupby((log.time - START).dt.days // 7)))
    for week in range(4):
        write(weeks[week], folder / "events" / f"week-{week}.parquet")
    (folder / "cmma.toml").write_text(
        f"""kpi = "gmv"
        candidates = ["clicks"]
        {top}
        metrics.gmv = {{ aggregate = "sum", value = "amount", adjust_days = 3 }}
        metrics.clicks = {{ aggregate = "count", where = {{ event = "click" }} }}
        sources = [
            {{ kind = "assignments", path = "exposures" }},
            {{ kind = "events", path = "events" }},
            {{ kind = "experiments", path = "tests.csv" }},
        ]"""
    )
    return folder / "cmma.toml", weeks


@pytest.mark.slow
def test_a_new_week_recomputes_only_what_it_can_touch(raw, tmp_path, monkeypatch):
    from cmma.sources.events import files

    def recomputed():
        joined.clear()
        result, names = stored_run(config), sorted(joined)
        assert_close(findings(result), findings(cmma.analyze(config)))
        return names

    (config, weeks), joined = project(tmp_path, raw), []
    monkeypatch.setattr(files, "measure_group", lambda group: joined.extend(group.needs) or groups.measure_group(group))
    stored_run(config)
    assert recomputed() == []
    write(weeks[4], tmp_path / "events" / "week-4.parquet")
    assert recomputed() == ["e4", "e5"]
    stranger = pd.DataFrame([{"experiment": "e1", "unit": "stranger", "arm": "b", "time": START + 10 * DAY}])
    write(pd.concat([raw[0], stranger]), tmp_path / "exposures" / "all.parquet")
    assert recomputed() == ["e1"]


@pytest.mark.slow
def test_a_log_that_rotates_away_can_be_kept(raw, tmp_path):
    config, _ = project(tmp_path, raw, "keep_vanished = true")
    first = stored_run(config)
    (tmp_path / "events" / "week-0.parquet").unlink()
    for _ in range(2):
        assert_same_effects(stored_run(config), first)


@pytest.mark.slow
def test_init_recognises_the_pair_and_proposes_metrics(raw, tmp_path, monkeypatch):
    assignments, log, ends = raw
    monkeypatch.chdir(tmp_path)
    write(assignments.rename(columns={"unit": "user_id", "time": "exposed_at"}), tmp_path / "raw" / "exposures.csv")
    for week, rows in log.rename(columns={"unit": "user_id", "time": "ts"}).groupby(log.time.dt.month):
        write(rows, tmp_path / "raw" / "events" / f"{week}.csv")
    write(ends, tmp_path / "raw" / "tests.csv")
    assert main(["init", "raw"]) == 0
    result = cmma.analyze(candidates=["click", "ctr"], max_degree=1)
    defined = {"amount": {"aggregate": "sum", "value": "amount"}, "click": DEFINED["clicks"]}
    assert 'path = "raw/events"' in (tmp_path / "cmma.toml").read_text()
    found = result.effects_table().query("metric != 'ctr'").sort_values(["experiment", "metric"])
    np.testing.assert_allclose(found.effect, as_effects(plain_join(*raw, defined), list(defined)).effect)


@pytest.mark.slow
def test_assignments_can_be_named_after_their_files_as_eppo_exports_them(raw, tmp_path, monkeypatch):
    assignments, log, ends = raw
    monkeypatch.chdir(tmp_path)
    for name, rows in assignments.groupby("experiment"):
        own = rows[["unit", "time", "arm"]].set_axis(["Subject", "Timestamp", "Variant"], axis=1)
        write(own, tmp_path / "raw" / "assigned" / f"{name}.csv")
    write(log, tmp_path / "raw" / "events.csv")
    write(ends, tmp_path / "raw" / "tests.csv")
    assert main(["init", "raw"]) == 0
    found = cmma.analyze(candidates=["click"], max_degree=1).effects_table().query("metric == 'click'")
    wanted = as_effects(plain_join(*raw, {"click": DEFINED["clicks"]}), ["click"])
    np.testing.assert_allclose(found.sort_values("experiment").effect, wanted.effect)
