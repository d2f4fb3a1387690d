"""Simulated summaries that give each kind of verdict."""

import numpy as np
import pandas as pd

from helpers import analyze, source


def metric_store(*, others=1, tests=150, stops=False, followers=0):
    """gmv has elasticities of 0.6 in clicks and −0.3 in latency, which features raise together.

    With `stops`, clicks do nothing in the last third. With `followers`, that many metrics follow clicks.
    """
    rng = np.random.default_rng(0)
    true = {"clicks": rng.normal(0, 0.03, tests)}
    true["latency"] = true["clicks"] + rng.normal(0, 0.03, tests)
    works = np.arange(tests) < (2 * tests // 3 if stops else tests)
    true["gmv"] = 0.6 * true["clicks"] * works - 0.3 * true["latency"]
    true |= {f"follower{number}": true["clicks"] + rng.normal(0, 0.02, tests) for number in range(followers)}
    true |= {f"other{number}": rng.normal(0, 0.03, tests) for number in range(others)}
    rows = pd.DataFrame(true).rename_axis("experiment").reset_index().melt("experiment", var_name="metric")
    control, treatment = 10 + rng.normal(0, 0.02, (2, len(rows)))
    return rows.drop(columns="value").assign(
        arm="b",
        mean_control=control,
        mean_treatment=treatment + 10 * rows.value,
        **dict.fromkeys(["n_control", "n_treatment"], 10_000),
        **dict.fromkeys(["sd_control", "sd_treatment"], 2),
    )


def analyze_store(rows, candidates=("*",), **settings):
    ids = rows.experiment.unique()
    days = pd.DataFrame({"experiment": ids, "start": pd.date_range("2022-01-01", periods=len(ids), freq="5D")})
    sources = source("comparisons", rows), source("experiments", days)
    return analyze(*sources, candidates=list(candidates), **{"lower_is_better": ["latency"], **settings})
