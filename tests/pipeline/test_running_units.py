"""Decisions that need a running test's own units: its area, its outlying units and its windows. All are simulated."""

from datetime import date

import numpy as np
import pandas as pd
import pytest

import cmma
from helpers import DAY, analyze, source, unit_rows

TODAY = pd.Timestamp(date.today())


def ends(names, **facts):
    return pd.DataFrame(
        {"experiment": names, "end": [TODAY + (-9 if n[0] == "e" else 30) * DAY for n in names], **facts}
    )


def test_a_test_is_forecast_by_its_own_area_and_a_new_area_by_the_doubt_among_them():
    rng, slopes = np.random.default_rng(0), {"search": 0.5, "checkout": -0.4, "mail": 0}
    tests = [(f"e{i}", "search" if i < 90 else "checkout", rng.normal(0, 0.03), 1) for i in range(120)]
    tests += [(f"new in {area}", area, 0.05, 0) for area in slopes]
    rows = pd.DataFrame(
        {"experiment": name, "metric": metric, "effect": effect + luck * se * rng.normal(), "se": se}
        for name, area, move, luck in tests
        for metric, effect, se in (("gmv", slopes[area] * move, 0.01), ("mrr", move, 0.003))
        if luck or metric == "mrr"
    )
    names, areas, *_ = zip(*tests, strict=True)
    sources = source("effects", rows, relative=True), source("experiments", ends(names, area=areas))
    result = analyze(*sources, candidates=["mrr"], covariates=["area"], noise_correlation=0)
    checkout, mail, search = result.forecasts
    assert [one.decision for one in (search, checkout, mail)] == ["ship", "stop", "wait"]
    assert search.ci[0] < 0.025 < search.ci[1]
    assert checkout.ci[0] < -0.02 < checkout.ci[1]
    assert mail.ci[0] < -0.02 < 0.025 < mail.ci[1]
    assert result.forecast({"mrr": 0.05}, {"mrr": 0.003}, area="checkout").estimate == pytest.approx(checkout.estimate)
    assert {area: np.sign(own.weights["mrr"]) for area, own in result.score.areas.items()} == {
        "search": 1,
        "checkout": -1,
    }


def test_a_few_units_that_carry_an_effect_ship_nothing():
    def running(name, outliers=0, size=0.0, move=0.0, metric="mrr"):
        rng = np.random.default_rng(0)
        keen, noise = np.tile(rng.normal(size=(2, 3000)), 2)
        is_b = np.arange(6000) >= 3000
        mrr = 5 + keen + move * is_b
        rows = pd.DataFrame({"arm": np.where(is_b, "b", "control"), "gmv": 5 + 3 * mrr + 40 * noise, "mrr": mrr})
        rows.loc[6000 - outliers :, metric] += size
        return rows.assign(experiment=name, unit=range(6000))

    tests = [
        running("dozen", 12, 150),
        running("thirty", 30, 40),
        running("real", move=0.5),
        running("whales", 8, 3000, metric="gmv"),
    ]
    rows = pd.concat([unit_rows().drop(columns=["team", "ndcg"]), *tests])
    sources = source("units", rows), source("experiments", ends(rows.experiment.unique()))
    found = {one.experiment: one for one in analyze(*sources, candidates=["mrr"]).forecasts}
    assert [name for name, one in found.items() if one.decision != "wait"] == ["real"]
    assert all(
        f"about {n} of its units" in found[name].why for name, n in (("dozen", 12), ("thirty", 30), ("whales", 8))
    )
    assert "caps = { mrr = { quantile = 0.99 } }" in found["dozen"].why


@pytest.mark.parametrize("age", [10, 24])
def test_a_window_is_judged_on_the_units_that_have_had_it(age):
    """The running test only makes people order sooner. Its clicks and its orders within 14 days stay as they were."""
    rng, assignments, events, size = np.random.default_rng(0), [], [], 2000
    starts = {f"e{i:02}": TODAY - (60 + 2 * i) * DAY for i in range(14)} | {"sooner": TODAY - age * DAY}
    for number, (name, start) in enumerate(starts.items()):
        is_running, is_b = name == "sooner", np.arange(size) % 2 == 1
        units = pd.DataFrame({"unit": number * size + np.arange(size), "experiment": name})
        units["time"] = start + DAY * rng.uniform(0, age if is_running else 10, size)
        assignments.append(units.assign(arm=np.where(is_b, "b", "control")))
        moved = is_b * (0 if is_running else rng.normal(0, 0.1))
        delay = rng.uniform(0, np.where(is_b & is_running, 2, 14))
        events.append(units.assign(event="order", time=units.time + DAY * delay)[rng.random(size) < 0.3 + moved])
        events.append(units.assign(event="click")[rng.random(size) < 0.5 + moved])
    log, tests = (
        pd.concat(events).drop(columns="experiment").query("time < @TODAY"),
        ends(list(starts), start=starts.values()),
    )
    tests.loc[:13, "end"] = tests.start + 24 * DAY
    metrics = {
        "converted": {"where": {"event": "order"}, "aggregate": "any", "window_days": 14},
        "clicks": {"where": {"event": "click"}, "aggregate": "count"},
    }
    filler = pd.DataFrame(
        {"unit": 0, "time": pd.date_range(TODAY - 90 * DAY, TODAY - DAY).repeat(2), "event": ["order", "click"] * 90}
    )
    sources = [
        source("assignments", pd.concat(assignments)),
        source("events", pd.concat([log, filler]), duplicates="keep"),
    ]
    config = {"kpi": "converted", "candidates": ["clicks"], "metrics": metrics, "max_degree": 1}
    (found,) = cmma.analyze(config | {"sources": [*sources, source("experiments", tests)]}).forecasts
    assert (found.decision, found.reason, found.ci[0] < 0 < found.ci[1]) == ("wait", None, True)
    complete = assignments[-1][assignments[-1].time <= TODAY - 14 * DAY]
    by_arm = complete.unit.isin(log.unit[log.event == "order"]).groupby(complete.arm).mean()
    assert (found.measured and found.measured.estimate) == (
        pytest.approx(by_arm.b - by_arm.control) if age > 14 else None
    )
