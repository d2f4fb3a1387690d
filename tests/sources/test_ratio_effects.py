"""Effects that are given as hazard, odds or risk ratios."""

import numpy as np
import pandas as pd
import pytest
from extracting import extracted, summarized

from cmma.common.errors import InputError
from cmma.common.limits import Z_95
from helpers import reasons, write

rng = np.random.default_rng(0)
LOGS = pd.DataFrame(
    {
        "experiment": np.repeat([f"t{trial:02}" for trial in range(12)], 2),
        "metric": ["gmv", "mrr"] * 12,
        "log": rng.normal(0, 0.3, 24),
        "se": rng.uniform(0.1, 0.2, 24),
    }
)
RATIO, LOW, HIGH = (np.exp(LOGS["log"] + side * Z_95 * LOGS["se"]) for side in (0, -1, 1))
LONG = {
    "hr": {"hr": RATIO, "ci_lower": LOW, "ci_upper": HIGH},
    "odds, with the ratio's own se": {"odds_ratio": RATIO, "se": RATIO * LOGS["se"], "or_lcl": LOW, "or_ucl": HIGH},
    "relative risk": {"Relative risk": RATIO, "95% CI": LOW.astype(str) + "–" + HIGH.astype(str)},
    "one cell": {"HR (95% CI)": RATIO.astype(str) + " (" + LOW.astype(str) + "-" + HIGH.astype(str) + ")"},
    "unnamed": {"effect": RATIO, "conf.low": LOW, "conf.high": HIGH},
    "z": {"hr": RATIO, "se": LOGS["se"], "z": LOGS["log"] / LOGS["se"]},
}


def effects(rows, **settings):
    return summarized({"kind": "effects", "data": rows, **settings}, candidates=["mrr"])


def test_ratios_are_read_as_logs_in_long_tables_and_in_a_wide_one(tmp_path):
    tables = {shape: LOGS[["experiment", "metric"]].assign(**columns) for shape, columns in LONG.items()}
    long = LOGS.assign(HR=RATIO, CI="[" + LOW.astype(str) + "," + HIGH.astype(str) + "]")
    wide = long.pivot(index="experiment", columns="metric", values=["HR", "CI"])
    tables["wide"] = wide.set_axis(map(" ".join, wide.columns), axis=1).assign(gmv="OS").reset_index()
    for index, rows in enumerate(tables.values()):
        write(rows, tmp_path / f"{index}.parquet")
    source = {"kind": "effects", "path": str(tmp_path)}
    got = extracted(source, candidates=["mrr"], tables=["given_effects", "read_notes"])
    assert got.given_effects.file.nunique() == len(tables)
    for file, rows in got.given_effects.sort_values(["experiment", "metric"]).groupby("file"):
        assert rows.effect.tolist() == pytest.approx(LOGS["log"].tolist()), file
        assert rows.covariance.tolist() == pytest.approx((LOGS["se"] ** 2).tolist()), file
        notes = got.read_notes.query("file == @file and reason == 'read_as_log'")
        assert sorted(zip(notes.metric, notes.affected, strict=True)) == [("gmv", 12), ("mrr", 12)]


def test_positive_differences_with_even_intervals_are_no_ratios():
    effect = LOGS["log"] + 2
    rows = LOGS[["experiment", "metric"]].assign(effect=effect, ci_lower=effect - 0.3, ci_upper=effect + 0.3).round(2)
    assert effects(rows).archive.effect("gmv") == pytest.approx(rows["effect"][::2].to_numpy())


def test_a_ratio_with_only_a_standard_error_is_refused():
    with pytest.raises(InputError, match="the ratio or of its log"):
        effects(LOGS[["experiment", "metric", "se"]].assign(hr=RATIO))


def test_a_ratio_of_zero_costs_only_its_trial():
    rows = LOGS[["experiment", "metric"]].assign(**LONG["hr"])
    rows.loc[0, "ci_lower"] = 0
    got = effects(rows)
    assert reasons(got) == {("t00", "treatment", "gmv"): "unreadable_value"}
    assert [(note.metric, note.count) for note in got.notes("read_as_log")] == [("gmv", 12), ("mrr", 12)]
