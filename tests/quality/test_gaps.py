"""What reaches the archive when summaries have gaps: in results, standard errors, covariances and dates."""

import numpy as np
import pandas as pd
import pytest
from reading import as_wide, read

import cmma
from helpers import METRICS, as_arms, as_comparisons, as_effects, source, unit_rows, write

SHAPES = {"arms": as_arms, "comparisons": as_comparisons, "effects": as_effects}
CENTRES = {"arms": ["mean"], "comparisons": ["mean_treatment"], "effects": ["effect"]}
SPREADS = {"arms": ["variance"], "comparisons": ["variance_control", "variance_treatment"], "effects": ["se"]}
UNITS = unit_rows(12, 60)
EFFECTS = as_effects(UNITS).set_index(["metric", "experiment", "arm"]).sort_index()


def read_as(kind, form, rows, folder):
    return read(source(kind, write(as_wide(rows) if form == "wide" else rows, folder / "results.csv")))


def with_copy(rows, name, columns, spread):
    """The rows with another candidate, which is a copy of mrr but for the `columns` of its spread."""
    return pd.concat([rows, rows[rows.metric == "mrr"].assign(metric=name, **dict.fromkeys(columns, spread))])


def assert_exact(archive, name, unknown):
    """The candidate has mrr's effects and no noise, and the variance of so many trials is `unknown`."""
    np.testing.assert_allclose(archive.effect(name), EFFECTS.effect["mrr"])
    variance = archive.covariance(name, name)
    assert not np.nan_to_num(variance).any()
    assert np.isnan(variance).sum() == unknown
    np.testing.assert_allclose(archive.covariance("gmv", "gmv"), EFFECTS.se["gmv"] ** 2)


@pytest.mark.parametrize("form", ["long", "wide"])
@pytest.mark.parametrize("kind", SHAPES)
def test_a_gap_costs_only_its_cell_and_a_candidate_without_noise_keeps_its_trials(kind, form, tmp_path):
    rows = SHAPES[kind](UNITS)
    for name, spread in {"clicks": np.nan, "orders": 0, "views": 0}.items():
        rows = with_copy(rows, name, SPREADS[kind], spread).reset_index(drop=True)
    rows.loc[(rows.metric == "views") & (rows.experiment == "e01"), SPREADS[kind]] = np.nan
    empty, no_spread, absent = ((rows.experiment == e) & (rows.metric == "mrr") for e in ("e01", "e02", "e03"))
    rows.loc[empty, CENTRES[kind]] = np.nan
    rows.loc[no_spread, SPREADS[kind]] = np.nan
    found = read_as(kind, form, rows[~absent], tmp_path)
    assert set(found.config.candidates) == {"mrr", "ndcg", "clicks", "orders", "views"}
    assert found.reasons == {
        ("e01", "b", "mrr"): "missing_value",
        ("e02", "b", "mrr"): "missing_variance",
        ("e03", "b", "mrr"): "missing_metric" if form == "long" else "missing_value",
    }
    expected = EFFECTS.effect.copy()
    expected.loc["mrr", ["e01", "e02", "e03"]] = np.nan
    for name in METRICS:
        np.testing.assert_allclose(found.archive.effect(name), expected[name])
    assert set(found.archive.noise) == {(name, name) for name in (*METRICS, "orders", "views")}
    for name, unknown in {"clicks": 15, "orders": 0, "views": 1}.items():
        assert_exact(found.archive, name, unknown)


@pytest.mark.parametrize("form", ["long", "wide"])
@pytest.mark.parametrize("kind", SHAPES)
def test_a_candidate_whose_file_has_no_spread_keeps_its_trials(kind, form, tmp_path):
    rows = SHAPES[kind](UNITS)
    rows.loc[rows.metric == "mrr", SPREADS[kind]] = np.nan
    for name, some in rows.groupby("metric"):
        write((as_wide(some) if form == "wide" else some).dropna(axis=1), tmp_path / f"{name}.csv")
    found = read(source(kind, tmp_path))
    assert (found.config.candidates, found.reasons) == (("mrr", "ndcg"), {})
    assert_exact(found.archive, "mrr", 15)


@pytest.mark.parametrize("kind", ["arms", "effects"])
def test_a_spread_of_0_beside_others_or_in_the_kpi_was_lost(kind, tmp_path):
    rows = SHAPES[kind](UNITS)
    rows.loc[(rows.metric == "mrr") & (rows.experiment == "e01"), SPREADS[kind]] = 0
    assert read_as(kind, "long", rows, tmp_path).reasons == {("e01", "b", "mrr"): "variance_lost"}
    rows.loc[rows.metric == "gmv", SPREADS[kind]] = 0
    with pytest.raises(cmma.InputError, match=r"no trial is left.*variance_lost"):
        read_as(kind, "long", rows, tmp_path)


def test_the_kpi_of_arms_needs_a_spread():
    with pytest.raises(cmma.InputError, match="gmv has no spread"):
        read(source("arms", as_arms(UNITS).drop(columns="variance")))


@pytest.mark.parametrize("kind", SHAPES)
def test_covariances_for_some_tests_and_pairs(kind, tmp_path):
    rows = SHAPES[kind](UNITS)
    columns = ["covariance_control", "covariance_treatment"] if kind == "comparisons" else ["covariance"]
    pairs = rows.loc[(rows.metric == "gmv") & (rows.experiment < "e03"), ["experiment", "arm", "metric"]]
    given = pairs.assign(other_metric="mrr", **dict.fromkeys(columns, 0.01))
    given.loc[given.experiment == "e02", columns] = np.nan
    found = read_as(kind, "long", pd.concat([rows, given, pairs.assign(other_metric="ndcg")]), tmp_path)
    assert not found.reasons
    expected = 0.01 if kind == "effects" else 0.02 / 60
    np.testing.assert_allclose(found.archive.covariance("gmv", "mrr"), [expected] * 3 + [np.nan] * 12)
    assert set(found.archive.noise) == {("gmv", "mrr"), *((name, name) for name in METRICS)}


def test_a_trial_is_dated_by_its_start_or_else_its_end():
    dates = pd.DataFrame(
        [
            ("e00", "1970-01-11 23:00", "1970-01-31"),
            ("e01", None, "1970-01-21"),
            ("e02", "soon", "1970-01-22"),
            ("e03", "soon", None),
            ("e05", "1970-01-02", "1970-01-23"),
            ("e05", "1970-01-03", "1970-01-23"),
        ],
        columns=["experiment", "start", "end"],
    )
    effects = source("effects", as_effects(UNITS))
    found = read(effects, source("experiments", dates))
    np.testing.assert_array_equal(found.archive.day, [10, 10, 20, 21, np.nan, np.nan, 22, *[np.nan] * 7])
    assert found.reasons == {("e03", None, None): "still_running"}
    assert [note.count for note in found.notes("unclear_start")] == [3]
    assert read(effects).archive.day is None
