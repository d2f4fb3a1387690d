"""GrowthBook's bulk and paged results, and Statsig's raw export, in the layouts that their docs give."""

import json

import numpy as np
import pandas as pd
import pytest
from extracting import summarized

from cmma.common.errors import InputError


def snapshot(experiment, effect=1.0, day=1, kind="standard", **more):
    def arms(lift):
        means = enumerate([10, 10 + lift])
        return [
            {"variationIndex": arm, "variationKey": str(arm), "users": 1000, "analyses": [{"mean": mean, "stddev": 3}]}
            for arm, mean in means
        ]

    metrics = [{"metricId": "gmv", "variations": arms(effect)}, {"metricId": "mrr", "variations": arms(0.5)}]
    return {
        "snapshotId": f"{experiment}-{day}",
        "experimentId": experiment,
        "phase": "0",
        "type": kind,
        "dateCreated": f"2026-01-{day:02}T04:00:00.000Z",
        "settings": {"regressionAdjustmentEnabled": False},
        "results": [{"dimensionValue": "", "metrics": metrics}],
    } | more


def growthbook(tmp_path, *responses):
    for place, response in enumerate(responses):
        (tmp_path / f"{place}.json").write_text(json.dumps(response))
    return summarized({"kind": "growthbook", "path": str(tmp_path)}, candidates=["mrr"])


def test_the_latest_standard_snapshot_is_the_result(tmp_path):
    by_country = {"dimension": {"type": "experiment"}}
    results = [
        snapshot("a", 9, 5, "report", settings={"segmentId": "seg_mobile"}),
        snapshot("a", 8, 4, "exploratory", **by_country),
        snapshot("a", 1, 3),
        snapshot("a", 1.01, 3, **by_country),
        snapshot("a", 7, 2),
    ]
    got = growthbook(tmp_path, {"results": results}, {"results": [snapshot("b", 2, 1, "exploratory", **by_country)]})
    assert got.archive.effect("gmv") == pytest.approx([1, 2])
    assert got.notes("growthbook_report")
    assert not got.notes("growthbook_cuped")


def test_reports_alone_are_refused(tmp_path):
    with pytest.raises(InputError, match="only reports"):
        growthbook(tmp_path, {"results": [snapshot("a", kind="report")]})


def test_a_metric_that_had_cuped_is_not_used(tmp_path):
    cuped = {"regressionAdjustmentEnabled": True}
    without = [
        {"metricId": name, "effectiveSettings": {"regressionAdjustmentEnabled": False}} for name in ("gmv", "mrr")
    ]
    results = [snapshot("a", settings=cuped), snapshot("b", 2, settings=cuped | {"goals": without})]
    got = growthbook(tmp_path, {"results": results})
    assert got.archive.effect("gmv") == pytest.approx([2])
    assert {row["experiment"] for row in got.validation.excluded if "CUPED" in row["detail"]} == {"a"}


@pytest.mark.parametrize(("offsets", "is_whole"), [((0, 2, 4), True), ((0, 4), False)])
def test_drafts_do_not_make_a_download_incomplete(tmp_path, offsets, is_whole):
    with_results = {0: "a", 2: "", 4: "e"}
    pages = [
        {"experimentResults": list(map(snapshot, with_results[offset])), "count": len(with_results[offset])}
        | {"limit": 2, "offset": offset, "total": 5, "hasMore": offset < 4}
        for offset in offsets
    ]
    assert bool(growthbook(tmp_path, *pages).notes("missing_pages")) != is_whole


@pytest.fixture
def statsig_raw(tmp_path):
    """Two experiments that share users, with an effect of 1 on each of two days. A slice repeats each top line."""
    unit = np.arange(60)
    exposures = {"unit_id": unit, "name": "e1", "experiment_group": np.where(unit % 2, "Test", "Control")}
    exposures |= {"first_exposure_utc": "2026-03-01 20:00:00", "first_exposure_pst_date": "2026-03-01"}
    pd.DataFrame(exposures).to_csv(tmp_path / "e1_first_exposures.csv", index=False)
    days = pd.concat(
        pd.DataFrame({"pst_ds": day, "unit_id": unit, "metric_name": name, "metric_dimension": part}).assign(
            metric_value=values
        )
        for day in ("2026-03-01", "2026-03-02")
        for name, values in (("gmv", 1 + unit % 2 + unit // 2 % 3), ("mrr", unit // 2 % 5))
        for part in ("!statsig_topline", "ios")
    )
    days.to_csv(tmp_path / "e1_user_metrics.csv", index=False)
    pd.DataFrame(exposures | {"name": "e2"})[:30].to_csv(tmp_path / "e2_first_exposures.csv", index=False)
    days[days["unit_id"] < 30].to_csv(tmp_path / "e2_user_metrics.csv", index=False)
    return str(tmp_path / "*_first_exposures.csv"), str(tmp_path / "*_user_metrics.csv")


@pytest.mark.parametrize("where", [{"metric_dimension": "!statsig_topline"}, {}])
def test_statsigs_raw_export_is_joined_without_its_slices(statsig_raw, where):
    exposures, days = statsig_raw
    roles = {"experiment": "name", "arm": "experiment_group", "unit": "unit_id", "time": "first_exposure_pst_date"}
    got = summarized(
        {"kind": "assignments", "path": exposures, "columns": roles},
        {"kind": "events", "path": days, "columns": {"unit": "unit_id", "time": "pst_ds"}, "where": where},
        candidates=["mrr"],
        metrics={
            name: {"where": {"metric_name": name}, "aggregate": "sum", "value": "metric_value"}
            for name in ("gmv", "mrr")
        },
    )
    assert got.archive.effect("gmv") == pytest.approx([2, 2])


@pytest.mark.parametrize("kind", ["units", "statsig"])
def test_statsigs_raw_metrics_alone_say_where_the_arms_are(statsig_raw, kind):
    with pytest.raises(InputError, match="first_exposures"):
        summarized({"kind": kind, "path": statsig_raw[1]}, candidates=["mrr"])
