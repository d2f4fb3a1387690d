"""Effects that are given as hazard, odds or risk ratios."""

import numpy as np
import pandas as pd
import pytest
from reading import read

from cmma.common.errors import InputError
from cmma.common.limits import Z_95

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
    return read({"kind": "effects", "data": rows, **settings}, candidates=["mrr"])


def assert_logs(got):
    for metric, rows in LOGS.groupby("metric"):
        assert got.archive.effect(metric) == pytest.approx(rows["log"].to_numpy())
        assert got.archive.variance(metric) == pytest.approx(rows["se"].to_numpy() ** 2)
    assert [(note.metric, note.count) for note in got.notes("read_as_log")] == [("gmv", 12), ("mrr", 12)]


@pytest.mark.parametrize("shape", LONG)
def test_ratios_in_a_long_table_are_read_as_logs(shape):
    assert_logs(effects(LOGS[["experiment", "metric"]].assign(**LONG[shape])))


def test_ratios_in_a_wide_table_are_paired_with_their_intervals():
    long = LOGS.assign(HR=RATIO, CI="[" + LOW.astype(str) + "," + HIGH.astype(str) + "]")
    wide = long.pivot(index="experiment", columns="metric", values=["HR", "CI"])
    assert_logs(effects(wide.set_axis(map(" ".join, wide.columns), axis=1).assign(gmv="OS").reset_index()))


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
    assert effects(rows).reasons == {("t00", "treatment", "gmv"): "unreadable_value"}
