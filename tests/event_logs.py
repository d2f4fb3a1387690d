"""Assignments and events, read up to their moments. That stops before validation, which takes longer."""

from contextlib import nullcontext
from dataclasses import dataclass
from types import SimpleNamespace
from unittest.mock import patch

import duckdb
import numpy as np
import pandas as pd

from cmma.config import load_config
from cmma.pipeline.stages import open_analysis
from cmma.sources.context import Hooks
from cmma.store.warehouse import Warehouse
from helpers import DEFINED, plain_join, source

METRICS = {name: DEFINED[name] for name in ("gmv", "clicks")}


@dataclass(frozen=True)
class Found:
    """`moments` has each arm's count, means and variances."""

    moments: pd.DataFrame
    notes: pd.DataFrame
    files_read: int
    kept: list[str]

    def noted(self, reason):
        return self.notes[self.notes["reason"] == reason]

    def count(self, reason):
        return self.noted(reason)["affected"].sum()

    @property
    def faults(self):
        return {(row.experiment, row.metric): row.fault for row in self.moments.dropna(subset="fault").itertuples()}

    def assert_units(self, units, metrics):
        expected = units.melt(["experiment", "arm"], list(metrics)).groupby(["experiment", "arm", "variable"])["value"]
        expected = expected.agg(["size", "mean", "var"])
        assert list(expected.index) == list(self.moments.set_index(["experiment", "arm", "metric"]).index)
        np.testing.assert_allclose(self.moments[["n", "mean", "covariance"]], expected, rtol=1e-9, atol=1e-11)

    def assert_joined(self, assignments, log, ends, metrics=METRICS):
        self.assert_units(plain_join(assignments, log, ends, metrics), metrics)
        assert not self.faults


def extract(sources, metrics=METRICS, warehouse=None, **settings):
    """With a `warehouse` at this path, it builds on the last call as a weekly run does. Only then are there looks."""
    kpi, *candidates = metrics or [None]
    config = {"kpi": kpi, "candidates": candidates, "metrics": metrics, "max_degree": 1, "sources": sources} | settings
    looks = nullcontext() if warehouse else patch("cmma.sources.events.measure.AGES", ())
    with looks, open_analysis(load_config(config)) as analysis:
        db = analysis.db
        if warehouse:
            Warehouse(warehouse, 1).prepare(db)
        extraction = analysis.extract(Hooks())
        if warehouse:
            Warehouse(warehouse, 1).commit(db, SimpleNamespace(ad_hoc=False))
        moments = db.sql("from arm_moments where metric = other_metric and n > 0 order by experiment, arm, metric").df()
        return Found(moments, db.sql("from read_notes").df(), sum(extraction.files_read.values()), extraction.kept)


def joined(assignments, log, ends, *more, place=source, on_assignments=None, metrics=METRICS, **on_events):
    raw = [place("assignments", assignments, **on_assignments or {}), place("events", log, **on_events)]
    return extract([*raw, *more, *([] if ends is None else [source("experiments", ends)])], metrics)


def in_database(folder):
    """Like `source`, but it makes a table in one database."""

    def place(kind, rows, /, **settings):
        with duckdb.connect(folder / "logs.duckdb", config={"threads": 1}) as db:
            db.register("incoming", rows).execute(f"create or replace table {kind} as from incoming")
        return {"kind": kind, "path": folder / "logs.duckdb", "table": kind, **settings}

    return place
