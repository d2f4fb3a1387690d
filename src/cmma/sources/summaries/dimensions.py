"""Summaries that are broken down in several ways, such as by platform and by country. Each way has all the units."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

WHOLE = {"", "all", "(all)", "__all__", "total", "overall", "all users", "everyone", "*", "!statsig_topline"}
# A dimension may leave out the units that have no value of it.
_FEWEST_UNITS = 0.8
_MOST_DIMENSIONS = 8


def other_dimensions(rows: pd.DataFrame, texts: pd.DataFrame, results: pd.Series) -> pd.Index:
    """The rows whose units are all in other rows too. Of each experiment's dimensions, the fullest stays.

    `texts` has the rows' unused cells, and rows that are about one arm and metric share their number in `results`.
    """
    side = "_control" if "n_control" in rows else ""
    if texts.empty or f"n{side}" not in rows:
        return rows.index[:0]
    n, segments = rows[f"n{side}"], texts.agg("\t".join, axis=1)
    total = rows[f"mean{side}"] * n if f"mean{side}" in rows else rows.get(f"sum{side}", n * np.nan)
    for dimensions, fewest in _readings(texts, segments, n, results):
        parts = pd.DataFrame({"n": n, "total": total, "squares": total**2 / n, "rows": 1})[n > 0]
        sums = parts.groupby([results, dimensions]).sum()
        sums["mean"] = sums["total"] / sums["n"]
        # Other units would differ in their mean by about as much as the segments suggest.
        sums["variance"] = (sums["squares"] / sums["n"] - sums["mean"] ** 2) / (sums["rows"] - 1).clip(1)
        low, high = sums.groupby(level=0).min(), sums.groupby(level=0).max()
        are_same = ((high["mean"] - low["mean"]) ** 2 <= high["variance"] / 4) & (low["n"] >= fewest * high["n"])
        if are_same[(sums.groupby(level=0).size() > 1) & (high["rows"] > 1)].mean() > 0.7:
            units = n.groupby([rows["experiment"], dimensions]).transform("sum")
            fullest = dimensions.loc[units.groupby(rows["experiment"]).idxmax()].set_axis(
                sorted(set(rows["experiment"]))
            )
            return rows.index[dimensions != rows["experiment"].map(fullest)]
    return rows.index[:0]


def _readings(
    texts: pd.DataFrame, segments: pd.Series, n: pd.Series, results: pd.Series
) -> Iterator[tuple[pd.Series, float]]:
    """Ways in which a row may name its dimension, each with the share of the units that a dimension has to have."""
    for name in texts:
        # In a table by platform and country, each country is under every platform.
        rest = texts.drop(columns=name)
        if len(rest.columns) and rest.assign(result=results.to_numpy()).duplicated().mean() < 0.25:
            yield texts[name], _FEWEST_UNITS
        if texts[name].str.contains(r"[=:]").all():
            yield texts[name].str.replace(r"[=:].*", "", regex=True), 0.99
    yield texts.map(lambda cell: "-" if cell.lower() in WHOLE else "x").agg("".join, axis=1), _FEWEST_UNITS
    # With no such sign, they may follow each other.
    first = n[results == results[n.groupby(results).transform("count").idxmax()]]
    for count in range(_MOST_DIMENSIONS, 1, -1):
        blocks = (count * (first.cumsum() - first / 2) // first.sum()).astype(str)
        yield segments.map(dict(zip(segments[first.index], blocks, strict=True))).fillna(""), 0.999
