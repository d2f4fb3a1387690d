"""Pulling from GrowthBook's API."""

import json
from dataclasses import replace
from datetime import UTC, datetime
from types import SimpleNamespace

import pandas as pd
import pytest
from extracting import extracted, summarized
from growthbook import KEY, Experiment, Snapshot, answer, serving_growthbook

import cmma
from cmma.common.errors import PassingError
from cmma.sources.summaries import growthbook_api
from helpers import analyze, as_arms, as_effects, assert_same_effects, note, reasons, source, unit_rows

UNITS, NOW = unit_rows(experiments=14, units=120), datetime.now(UTC).isoformat()
ARMS = dict(iter(as_arms(UNITS).groupby("experiment")))
AT = "/api/v1/experiments/e03/results"


@pytest.fixture
def server(monkeypatch):
    tests = {f"draft{number}": Experiment(status="draft") for number in range(3)}
    tests |= {
        name: Experiment([Snapshot(arms)], ("control", "b", "c")[: len(arms) // 3]) for name, arms in ARMS.items()
    }
    tests["e01"].results = tests["e04"].results = "won"
    tests["e04"].released, tests["e05"].results, tests["e05"].released = "var_2", "lost", "var_0"
    tests["e13"] = Experiment([Snapshot(ARMS["e13"], NOW)], status="running")
    with serving_growthbook(tests) as api:
        api.pauses = []
        monkeypatch.setenv("GB_KEY", KEY)
        monkeypatch.setattr(growthbook_api, "_PAGE", 5)
        monkeypatch.setattr("urllib3.util.retry.time", SimpleNamespace(sleep=api.pauses.append))
        yield api


def launches(found):
    return sorted(found.shipped[["experiment", "arm"]].itertuples(index=False, name=None))


def test_every_experiment_is_read_with_its_dates_and_launches(server):
    server.faults = {AT: iter([429, 503])}
    server.experiments["e02"].snapshots.append(Snapshot(ARMS["e03"], NOW, "report", "seg_vip"))
    server.experiments["e06"].snapshots.append(Snapshot(ARMS["e03"], NOW, "report"))
    result = analyze(server.source)
    assert_same_effects(result, as_effects(UNITS[UNITS.experiment != "e13"]))
    assert [forecast.experiment for forecast in result.forecasts] == ["e13"]
    launched = [(row.experiment, row.arm, str(row.day)) for row in (*result.impact.launches, *result.impact.left_out)]
    assert sorted(launched) == [("e01", "b", "2025-01-20"), ("e04", "c", "2025-01-20")]
    assert server.pauses == [7, 6]
    assert KEY not in result.to_json()


def test_a_saved_list_says_that_it_may_hold_a_report(server, tmp_path):
    server.experiments["e02"].snapshots.append(Snapshot(ARMS["e03"], NOW, "report", "seg_vip"))
    _, page = answer(server.experiments, "/experiments/results", {"limit": [100], "offset": [0]})
    (tmp_path / "list.json").write_text(json.dumps(page))
    assert note(summarized(source("growthbook", tmp_path)), "growthbook_segment").count == 1


def test_what_the_platform_says_against_a_result_excludes_it(server):
    tests, lossy = server.experiments, ARMS["e07"].assign(n=lambda arms: arms.arm.map({"control": 5000, "b": 4000}))
    tests["e01"].cuped, tests["e02"].status = True, "draft"
    tests["e03"] = replace(tests["e13"], archived=True)
    tests["e05"].snapshots[0].created = "2025-01-03T00:00:00.000Z"
    tests["e06"].snapshots[0].segment = "seg_old"
    tests["e07"] = Experiment([Snapshot(lossy)], ("Old: a, b", "New=1"))
    tests["e09"] = replace(tests["e07"], weights=(0.56, 0.44))
    tests["e10"] = replace(tests["e07"], type="multi-armed-bandit")
    assert reasons(summarized(server.source)) == {
        ("e01", "b", "gmv"): "missing_value",
        ("e01", "b", "mrr"): "missing_value",
        ("e01", "b", "ndcg"): "missing_value",
        ("e02", None, None): "not_selected",
        ("e03", None, None): "not_selected",
        ("e05", None, None): "stale_result",
        ("e06", None, None): "stale_result",
        ("e07", "New=1", None): "sample_ratio_mismatch",
        ("e13", None, None): "still_running",
    }


def test_a_released_variation_that_is_gone_is_no_launch(server):
    server.experiments["e01"].released = "var_deleted"
    found = summarized(server.source)
    assert (launches(found), note(found, "growthbook_release_unknown").count) == ([("e04", "c")], 1)


def test_a_teams_own_dates_and_launches_overrule(server):
    own = pd.DataFrame({"experiment": ["e01", "e02"], "end": [None, "2999-01-01"], "shipped": [None, None]})
    found = summarized(server.source, source("experiments", own))
    assert [name for name, timing in found.times.items() if timing.running] == ["e02", "e13"]
    assert launches(found) == [("e04", "c")]


@pytest.mark.parametrize(("status", "fault"), [(500, PassingError), (403, cmma.InputError), (404, cmma.InputError)])
def test_a_failed_page_stops_the_run_without_the_key(server, status, fault):
    server.faults = {AT: iter([status] * 9)}
    with pytest.raises(fault, match=f"HTTP {status}") as raised:
        extracted(server.source)
    assert KEY not in str(raised.value)


def test_the_key_has_to_be_in_the_environment(server):
    for key_env, words in (("UNSET_KEY", "UNSET_KEY is not set"), (KEY, "not the key itself")):
        with pytest.raises(cmma.InputError, match=words) as raised:
            extracted(server.source | {"key_env": key_env})
        assert KEY not in str(raised.value)
