"""Summaries that have each unit once for each of several dimensions."""

import numpy as np
import pandas as pd
import pytest
from extracting import initialised, summarized

import cmma
from helpers import METRICS, as_effects, assert_same_effects, source, unit_rows, write

RNG = np.random.default_rng(0)
UNITS = unit_rows(8, 600).drop(columns="team")
LEVELS = {"platform": ["app", "web"], "country": ["de", "uk", "us"], "kind": ["new", "back"]}
UNITS = UNITS.assign(**{name: RNG.choice(levels, len(UNITS)) for name, levels in LEVELS.items()})
UNITS["gmv"] += 2 * (UNITS.country == "us")


def by(*names, units=UNITS):
    long = units.melt(["experiment", "arm", *names], METRICS, "metric").groupby(["experiment", "arm", "metric", *names])
    return long["value"].agg(n="size", mean="mean", variance="var").reset_index()


LONG = pd.concat(by(name).rename(columns={name: "segment"}).assign(dimension=name) for name in LEVELS)
FORMS = {
    "named": LONG,
    "in one cell": LONG.assign(segment=LONG.dimension + "=" + LONG.segment).drop(columns="dimension"),
    "grouping sets": pd.concat(map(by, LEVELS)),
    "unnamed": LONG.drop(columns="dimension"),
    "one lacks some units": pd.concat(
        by(name, units=UNITS[(UNITS.unit % 50 > 0) | (name == "kind")])
        .rename(columns={name: "segment"})
        .assign(dimension=name)
        for name in LEVELS
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_one_dimension_is_used(form):
    found = summarized(source("arms", FORMS[form], rows="additive"))
    assert_same_effects(found, as_effects(UNITS))
    assert found.notes("other_dimension")


def test_init_counts_each_unit_once(tmp_path):
    assert_same_effects(initialised(tmp_path, {"segments.csv": LONG}), as_effects(UNITS))


@pytest.mark.parametrize("nested", [False, True])
def test_segments_that_part_the_units_are_all_added(nested):
    rows = by("platform", "country")
    rows = rows.assign(country=rows.platform + " in " + rows.country) if nested else rows
    if nested:  # its first level has the larger effects, as real regions differ
        rows["mean"] += 1.0 * (rows.platform == "app")
    found = summarized(source("arms", rows, rows="additive"))
    assert not found.notes("other_dimension")
    assert np.allclose(found.archive.effect("gmv"), as_effects(UNITS, ["gmv"]).effect, atol=0.1)


def test_a_file_for_each_dimension_is_refused(tmp_path):
    for name in LEVELS:
        write(by(name), tmp_path / "dimensions" / f"by_{name}.csv")
    with pytest.raises(cmma.InputError, match=r"each add up to the same units.*exclude"):
        summarized(source("arms", tmp_path / "dimensions", rows="additive"))
    for country, rows in by("country").groupby("country"):
        write(rows, tmp_path / "countries" / f"{country}.csv")
    assert_same_effects(summarized(source("arms", tmp_path / "countries", rows="additive")), as_effects(UNITS))
