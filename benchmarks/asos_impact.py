"""Pick winners on the first half of each ASOS experiment, and compare their totals with the second half.

`python benchmarks/asos_impact.py path/to/asos.csv` prints the table in docs/impact.md.
"""

import sys
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd

import cmma

KPI, TRIAL = "4", ["experiment_id", "variant_id"]
RULES = {
    "The KPI at z > 1.96": ([KPI], 1.96),
    "Any metric at z > 1.96": (list("1234"), 1.96),
    "The KPI is up": ([KPI], 0),
}


def halves(path: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Each trial's rows at half of its days, and at its end."""
    rows = pd.read_csv(path, dtype=dict.fromkeys([*TRIAL, "metric_id"], str))

    def latest(some: pd.DataFrame) -> pd.DataFrame:
        return some[some["time_since_start"] == some.groupby(TRIAL)["time_since_start"].transform("max")]

    days = rows.groupby(TRIAL)["time_since_start"].transform("max")
    return latest(rows[rows["time_since_start"] <= days / 2]), latest(rows)


def second_half(first: pd.DataFrame, last: pd.DataFrame) -> pd.DataFrame:
    """By trial, the relative effect on what each arm added to its KPI after the first half, and its variance."""
    early, final = (rows[rows["metric_id"] == KPI].set_index(TRIAL) for rows in (first, last))
    added = {s: final[f"mean_{s}"] - early[f"mean_{s}"] * early[f"count_{s}"] / final[f"count_{s}"] for s in "ct"}
    # If the two halves' totals are independent, their variances add.
    totals = sum(
        final[f"variance_{s}"] * final[f"count_{s}"] - early[f"variance_{s}"] * early[f"count_{s}"] for s in "ct"
    )
    variance = totals / (final["count_c"] * final["count_t"] * added["c"] ** 2)
    return pd.DataFrame({"effect": added["t"] / added["c"] - 1, "variance": variance})


if __name__ == "__main__":
    first, last = halves(sys.argv[1])
    later = second_half(first, last)
    settings = tomllib.loads((Path(__file__).parent.parent / "examples" / "asos" / "cmma.toml").read_text())
    results = {key: value for key, value in settings["sources"][0].items() if key != "path"} | {"data": first}
    scored = first.eval("z = (mean_t - mean_c) / sqrt(variance_t / count_t + variance_c / count_c)")
    print("| Shipped on | Launches | Raw | Corrected | Second half |\n|:--|--:|--:|--:|--:|")
    for rule, (metrics, least) in RULES.items():
        winners = scored[scored["metric_id"].isin(metrics) & (scored["z"] > least)].sort_values("z")
        shipped = winners.groupby("experiment_id")["variant_id"].last().rename_axis("experiment")
        tests = {"kind": "experiments", "data": shipped.reset_index(name="shipped")}
        impact = cmma.analyze(settings | {"sources": [results, tests]}).impact
        own = later.loc[[(one.experiment, one.arm) for one in impact.launches]]
        log, se = np.log1p(own["effect"]).sum(), own["variance"].sum() ** 0.5
        totals = ((impact.estimate, *impact.ci), np.expm1([log, log - 1.96 * se, log + 1.96 * se]))
        cells = " | ".join("{:.1%} ({:.1%} to {:.1%})".format(*total) for total in totals)
        print(f"| {rule} | {impact.trials}, and {len(impact.left_out)} left out | {impact.raw:.1%} | {cells} |")
