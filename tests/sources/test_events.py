"""Assignments and events, against a plain join in pandas."""

import numpy as np
import pandas as pd
import pytest
from event_logs import METRICS, extract, in_database, joined

import cmma
from cmma.cli import main
from cmma.sources.events import measure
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
    reasons,
    source,
    write,
)

NAMES = list(DEFINED)


@pytest.fixture
def raw():
    return raw_tables()


def run(assignments, log, ends, **settings):
    sources = source("assignments", assignments), source("events", log), source("experiments", ends)
    return analyze(*sources, **{"metrics": DEFINED, "max_degree": 1} | settings)


@pytest.mark.parametrize(("seed", "form"), [(0, "csv"), (1, "parquet")])
def test_every_aggregate_equals_a_plain_join_whatever_the_arms_are_named(seed, form, tmp_path, monkeypatch):
    monkeypatch.setattr(measure, "_FEWEST_ROWS", 500)
    assignments, log, ends = raw_tables(seed)
    assignments.loc[assignments.arm == "b", "arm"] = "it's " + assignments.experiment
    files = write(assignments, tmp_path / f"a.{form}"), write(log, tmp_path / f"b.{form}")
    found = joined(*files, ends, metrics=DEFINED)
    found.assert_joined(assignments, log, ends, DEFINED)
    in_time = assignments.merge(ends.assign(end=ends.end + DAY)).query("time < end").groupby(["experiment", "unit"])
    assert found.count("unit_in_two_arms") == (in_time.arm.nunique() > 1).sum()
    assert found.count("exposed_after_end") == assignments.groupby(["experiment", "unit"]).ngroups - in_time.ngroups
    assert found.count("event_of_unknown_unit") == (~log.unit.isin(assignments.unit)).sum()


def test_powers_and_caps_apply_as_to_unit_rows(raw):
    settings = {"candidates": ["clicks", "pages"], "max_degree": 3, "caps": {"gmv": {"quantile": 0.95}, "clicks": 3}}
    assert_same_effects(run(*raw, **settings), analyze(source("units", plain_join(*raw)), **settings))


def test_several_logs(raw):
    assignments, log, ends = raw
    defined = {"gmv": DEFINED["gmv"] | {"events": "orders"}, "clicks": DEFINED["clicks"] | {"events": "web"}}
    sources = [
        source("assignments", assignments),
        source("events", log[log.event == "order"], name="orders"),
        source("events", log.drop(columns="amount"), name="web"),
        source("experiments", ends),
    ]
    extract(sources, defined).assert_joined(*raw)
    with pytest.raises(cmma.InputError, match='one events source: "orders" or "web"'):
        extract(sources)


def test_incomplete_windows_can_be_left_out(raw):
    units = plain_join(*raw)
    complete = units[units.exposed + 5 * DAY <= units.end]
    found = joined(*raw, on_assignments={"complete_windows": True}, metrics=DEFINED)
    found.assert_units(complete, DEFINED)
    assert found.count("window_incomplete") == len(units) - len(complete)


def test_a_log_of_dates_counts_the_day_of_exposure(raw):
    assignments, log, ends = raw
    dated = log.assign(time=log.time.dt.normalize())
    found = joined(assignments, dated.assign(time=dated.time.dt.strftime("%Y-%m-%d")), ends)
    found.assert_joined(assignments.assign(time=assignments.time.dt.normalize()), dated, ends)
    assert found.count("daily_events") > 0


def test_no_end_a_renamed_arm_and_times_without_a_zone_are_on_the_first_screen(raw):
    """With no end, events count to the end of the log."""
    assignments, log, ends = raw
    later = assignments.query("experiment == 'e2' and arm == 'b'")[::2].assign(arm="new b")
    assignments = pd.concat([assignments, later])
    result = run(assignments.assign(time=assignments.time.dt.tz_localize("UTC")), log, ends[:4], candidates=["clicks"])
    units = plain_join(assignments, log, ends.assign(end=ends.end.mask(ends.index > 3, START + 999 * DAY)), METRICS)
    assert_same_effects(result, as_effects(units, list(METRICS)))
    for reason, words in {
        "many_in_two_arms": "1 experiment (e2)",
        "no_end": "no end date: 2",
        "mixed_time_zones": "no time zone",
    }.items():
        assert words in note(result, reason).message
        assert note(result, reason).message in result.caveats


def test_ids_that_differ_only_where_a_hash_is_weak_stay_apart():
    assignments, log, ends = raw_tables(experiments=2, users=1200)
    weak = [(7, 15, 23), (3, 11, 19), (6, 7, 14), (3, 7, 15)]
    names = sorted({*assignments.unit, *log.unit})
    letters = [
        dict(zip(weak[index % 4], f"{index // 4:03}", strict=True)) | {0: str(index % 4)} for index in range(1201)
    ]
    ids = {name: "".join(own.get(at, "0") for at in range(32)) for name, own in zip(names, letters, strict=False)}
    renamed = [rows.assign(unit=rows.unit.map(ids)) for rows in (assignments, log)]
    joined(*renamed, ends).assert_joined(assignments, log, ends)


def test_padded_ids_are_trimmed_whatever_their_length(raw):
    assignments, log, ends = raw
    pad = np.resize(["{}", " {}", "{} ", "\u00a0{}", "{}\t\t"], len(log))
    assert assignments.unit.str.len().nunique() > 1
    padded = log.assign(unit=[form.format(unit) for form, unit in zip(pad, log.unit, strict=True)])
    joined(assignments, padded, ends).assert_joined(*raw)


def test_among_many_files_an_empty_one_is_counted_and_a_damaged_one_named(raw, tmp_path):
    folders = tmp_path / "exposures", tmp_path / "events"
    for folder, rows in zip(folders, raw, strict=False):
        for name, part in (("even", rows[::2]), ("odd", rows[1::2]), ("extra", rows[:0])):
            write(part, folder / f"{name}.parquet")
    found = joined(*folders, raw[2])
    found.assert_joined(*raw)
    assert found.count("empty_file") == 2
    for folder, rows in reversed(list(zip(folders, raw, strict=False))):
        whole = (extra := write(rows, folder / "extra.parquet")).read_bytes()
        extra.write_bytes(whole[:4] + b"\xff" * (len(whole) // 2) + whole[4 + len(whole) // 2 :])
        with pytest.raises(cmma.InputError, match=rf"{folder.name}/extra.parquet: can't be read"):
            joined(*folders, raw[2])


def test_a_where_that_matches_nothing_is_named(raw):
    with pytest.raises(cmma.InputError, match=r'event = \["clik"\].*event has click, order, scroll and view'):
        joined(*raw, metrics=METRICS | {"clicks": {"where": {"event": "clik"}, "aggregate": "count"}})


def test_lacking_days_unknown_units_and_a_bad_value_cost_only_their_trials(raw):
    assignments, log, ends = raw
    last = plain_join(*raw).query("experiment == 'e5'").sort_values("exposed").iloc[-1]
    bad = pd.DataFrame([{"unit": last.unit, "time": last.exposed, "event": "order", "amount": "free"}])
    log = pd.concat([log[(log.event != "click") | (log.time > START + 12 * DAY)].astype({"amount": "string"}), bad])
    strangers = assignments.unit.mask(assignments.experiment == "e2", "device " + assignments.unit)
    result = run(assignments.assign(unit=strangers), log, ends, candidates=["clicks"])
    found = reasons(result)
    assert found.pop(("e5", "b", "gmv"))
    assert found.pop(("e0", "b", "clicks")) == "log_incomplete"
    assert {(key[0], reason) for key, reason in found.items()} == {("e2", "missing_metric")}
    assert note(result, "days_not_covered").count == 3  # e1 starts on day 9
    assert note(result, "event_value_unreadable").count == 1


class Weekly:
    """A project whose log has a file for each week."""

    def __init__(self, folder, raw, **settings):
        self.folder, self.settings = folder, settings
        self.put(exposures=raw[0], tests=raw[2])

    def put(self, **tables):
        for name, rows in tables.items():
            write(rows, self.folder / name.partition("_")[0] / f"{name}.parquet")

    def run(self, **settings):
        kinds = {"assignments": "exposures", "events": "events", "experiments": "tests", "identities": "aliases"}
        sources = [source(kind, self.folder / name) for kind, name in kinds.items() if (self.folder / name).exists()]
        return extract(sources, warehouse=self.folder / "warehouse.duckdb", **self.settings | settings)


@pytest.mark.slow
def test_an_unchanged_source_is_not_read_and_any_change_joins_afresh(tmp_path):
    assignments, log, ends = raw = raw_tables(experiments=2, users=100, events=2000)
    log["event_id"] = log.index
    project, aliases = Weekly(tmp_path, raw), pd.DataFrame({"unit": ["aB1"], "alias": ["nobody"]})
    project.put(events_early=log[log.time < START + 10 * DAY], events_empty=log[:0], aliases=aliases)
    first, again = project.run(), project.run()
    assert (first.files_read, again.files_read) == (5, 0)
    pd.testing.assert_frame_equal(again.moments, first.moments)
    assert sorted(again.notes.reason) == sorted(first.notes.reason)

    project.put(events_late=log[log.time >= START + 8.5 * DAY])  # with copies of last week's events
    project.run().assert_joined(*raw)
    project.put(exposures=(assignments := assignments[10:]))
    project.run().assert_joined(assignments, log, ends)
    project.put(tests=(ends := ends.assign(end=ends.end - DAY)))
    project.run().assert_joined(assignments, log, ends)
    project.put(aliases=aliases.assign(alias="stranger"))
    project.run().assert_joined(assignments, log := log.replace({"unit": {"stranger": "aB1"}}), ends)
    shorter = METRICS | {"gmv": METRICS["gmv"] | {"window_days": 2}}
    project.run(metrics=shorter).assert_joined(assignments, log, ends, shorter)


@pytest.mark.slow
def test_a_log_that_rotates_away_can_be_kept_and_corrections_come_through(tmp_path):
    assignments, log, ends = raw = raw_tables(experiments=2, users=100, events=2000)
    project = Weekly(tmp_path, raw, keep_vanished=True)
    project.put(events=pd.concat([log, log]))
    project.run()
    ends = ends.assign(end=ends.end - 2 * DAY)
    project.put(events=(log := log[::2]), tests=ends)
    project.run().assert_joined(assignments, log, ends)
    project.put(events=(late := log[log.time >= START + 7 * DAY]))
    for settings in ({}, {}, {"max_degree": 1, "caps": {"gmv": 1e9}}):
        (found := project.run(**settings)).assert_joined(assignments, log, ends)
        assert found.kept == ["e0"]
    project.run(keep_vanished=False).assert_units(plain_join(assignments, late, ends), METRICS)


@pytest.mark.slow
def test_a_database_that_drops_old_days_can_be_kept_but_not_for_a_metric_that_is_redefined(tmp_path):
    assignments, log, ends = raw = raw_tables(experiments=2, users=100, events=4000)
    place = in_database(tmp_path)

    def weekly(log, metrics=METRICS):
        sources = [place("assignments", assignments), place("events", log), source("experiments", ends)]
        return extract(sources, metrics, tmp_path / "warehouse.duckdb", keep_vanished=True)

    log.loc[log.time.dt.day == 11, "page"] = "p"
    weekly(log)
    narrower = METRICS | {"clicks": {"where": {"event": "click", "page": "q"}, "aggregate": "count"}}
    weekly(log, narrower).assert_joined(*raw, narrower)
    weekly(log[log.time >= START + 7 * DAY], narrower).assert_joined(*raw, narrower)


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
