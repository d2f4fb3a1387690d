"""However a mix of unit files is divided into batches and chunks, its moments are those of plain pandas."""

import duckdb
import numpy as np
import pandas as pd
import pytest

from helpers import METRICS, source, unit_rows
from moment_checks import assert_moments, extracted

# The sizes of batches and chunks, and values that put these small files on each side of them.
THRESHOLDS = {
    "sources.units.batches.MOST_ROWS": [700, 2500],
    "sources.units.repeats.MOST_ROWS": [700],
    "sources.units.source.BATCH_ROWS": [1],
    "sources.units.source.ROWS_A_MOMENT": [0],
    "sources.units.source._FILES_A_JOB": [2],
    "sources.units.numpy_moments._CHUNK_CELLS": [1],
    "sources.units.numpy_moments._BLOCK_CELLS": [1000],
}
NUMBERS = ["unit::integer", "unit::bigint", "unit::double", "unit::decimal(18, 0)"]
TEXTS = ["unit", "unit || '  '", "chr(9) || unit || chr(160)"]


def rough_units(rng):
    """Sparse or dense units, with repeats, empty cells, missing ids, and ids that differ only in their zeros."""
    units = unit_rows(4, 300).drop(columns="team").assign(unit=lambda rows: rows.unit.astype(str))
    units.loc[rng.random(len(units)) > rng.choice([0.1, 0.1, 1]), METRICS] = 0
    units.loc[rng.random(len(units)) < rng.choice([0, 0.01]), "arm"] = None
    lookalikes = units[units.gmv != 0].dropna().sample(6, random_state=rng).assign(unit=lambda rows: "00" + rows.unit)
    units = pd.concat([units, lookalikes, lookalikes[: rng.choice([0, 3])]], ignore_index=True)
    twice = units.sample(rng.choice([0, 10]), random_state=rng)
    units = pd.concat([units, twice[:5], twice[5:].assign(arm="b")], ignore_index=True)
    units.loc[rng.random(len(units)) < rng.choice([0, 0.01]), "unit"] = None
    units.loc[rng.random(len(units)) < rng.choice([0, 0.02]), "ndcg"] = np.nan
    units.loc[units.experiment == "e01", "gmv"] += rng.choice([0, 0, 1e6])
    return units


def scatter(rng, units, folder):
    """Each file has some experiments or a share of all, and its own format and ways of writing keys."""
    spread = rng.integers(rng.choice([1, 2, 5]), size=len(units))
    places = [units.unit.str.startswith("00"), units.experiment * rng.integers(2), spread]
    suffixes = rng.choice(["parquet", "parquet", "csv", "csv.gz", "jsonl"], rng.integers(1, 3))
    numbers = rng.choice(NUMBERS, rng.integers(1, 3))
    with duckdb.connect() as db:
        for index, ((is_text, *_), rows) in enumerate(units.groupby(places)):
            suffix = rng.choice(suffixes)
            unit = rng.choice(numbers if suffix == "parquet" and not is_text else TEXTS)
            arm, experiment = rng.choice(["arm", "upper(arm)"]), rng.choice(["experiment", "experiment || ' '"])
            db.register("units", rows)
            db.execute(
                f"copy (select * replace ({unit} as unit, {arm} as arm, {experiment} as experiment) from units) "
                f"to '{folder}/{index:02}.{suffix}'"
            )


def plainly(units, empty_cells, cap):
    units = units.dropna(subset="arm")
    units = units[units.unit.isna() | ~units.duplicated(["experiment", "unit"], keep=False)]
    units = units.fillna({"ndcg": 0}) if empty_cells == "zero" else units.dropna(subset=METRICS)
    if "quantile" in cap:
        return units.assign(mrr=units.mrr.clip(upper=units.groupby("experiment").mrr.transform("quantile", 0.99)))
    return units.assign(mrr=units.mrr.clip(upper=cap.get("value")))


@pytest.mark.parametrize("seed", range(24))
def test_any_mix_of_files_gives_the_plain_moments(tmp_path, monkeypatch, seed):
    rng = np.random.default_rng(seed)
    for name, values in THRESHOLDS.items():
        if choice := rng.integers(len(values) + 1):
            monkeypatch.setattr(f"cmma.{name}", values[choice - 1])
    units, empty_cells = rough_units(rng), str(rng.choice(["zero", "drop"]))
    cap = rng.choice([{}, {}, {"value": 5}, {"quantile": 0.99}])
    scatter(rng, units, tmp_path)
    found = extracted(source("units", tmp_path, empty_cells=empty_cells), caps={"mrr": cap} if cap else {})
    assert_moments(found.assign(arm=found.arm.str.lower()), plainly(units, empty_cells, cap), rtol=1e-8)
