"""Arm moments as extraction leaves them, against NumPy in extended precision."""

import numpy as np
import pytest

from cmma.config import load_config
from cmma.pipeline.stages import open_analysis
from cmma.sources.context import Hooks, map_locally
from helpers import BASE


def extracted(units, mapper=map_locally, **settings):
    with open_analysis(load_config({**BASE, **settings, "sources": [units]})) as analysis:
        analysis.extract(Hooks(mapper))
        return analysis.db.sql("from arm_moments").df()


def assert_moments(found, units, rtol=1e-10):
    arms = dict(list(units.groupby(["experiment", "arm"])))
    assert set(zip(found.experiment, found.arm, strict=True)) == arms.keys()
    for row in found.itertuples():
        terms = (term.partition("^") for term in (row.metric, row.other_metric))
        x, y = (arms[row.experiment, row.arm][m].to_numpy(np.longdouble) ** int(p or 1) for m, _, p in terms)
        dx, dy = x - x.mean(), y - y.mean()
        assert abs(row.covariance - dx @ dy / (len(x) - 1)) <= rtol * x.std() * y.std(), row
        if row.metric == row.other_metric:
            assert (row.n, row.mean) == (len(x), pytest.approx(float(x.mean()), rel=rtol)), row
        if row.metric == row.other_metric and "^" not in row.metric and dx.any():
            assert row.concentration == pytest.approx(float((dx**4).sum() / (dx @ dx) ** 2), rel=100 * rtol), row
