"""Arm moments by matrix products. Where the units are few enough to fetch, that beats a sum in SQL for each pair."""

from collections.abc import Iterable, Iterator
from itertools import pairwise

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from cmma.sources.units.few.fetch import Share
from cmma.sources.units.moments import MomentPlan

# So many powers of values stay in the processor's cache.
_CACHED_CELLS = 120_000


@np.errstate(all="ignore")  # cells that are not finite give moments that are not, and those are reported
def by_products(plan: MomentPlan, shares: Iterable[Share], arms: pd.DataFrame) -> pd.DataFrame:
    """What `MomentPlan.sql` gives without centres.

    `arms` has each experiment, arm and n, so `shares` may lack the units that are 0 throughout.
    """
    metrics, degree = len(plan.metrics), max(2, *(power for _, power in plan.terms.values()))
    row = {term: 1 + (power - 1) * metrics + plan.metrics.index(m) for term, (m, power) in plan.terms.items()}
    first, second = np.array([[row[term] for term in both] for both in plan.pairs]).T
    linear, square, height = 1 + np.arange(metrics), 1 + metrics + np.arange(metrics), 1 + degree * metrics
    # Every sum is a cell of P P′, where P has a row of ones, then a row for each metric, for each square, and so on.
    cells = [np.arange(height), first * height + second]
    cells += [a * height + b for a, b in ((linear, linear), (linear, square), (square, square))]
    wanted = np.concatenate(cells)

    sums, empty = np.zeros((len(arms), len(wanted))), np.zeros((len(arms), metrics), np.int64)
    for share in shares:
        empty += share.empty
        for arm, powers in _powers_by_arm(share, degree):
            sums[arm] += (powers @ powers.T).take(wanted)

    plain, products, s2, s3, s4 = np.split(sums, np.cumsum([len(own) for own in cells[:-1]]), axis=1)
    n = arms["n"].to_numpy()[:, None] - (empty[:, :1] if plan.empty_cells == "drop" else 0)
    s1, mean = plain[:, linear], plain[:, linear] / n
    figures = {
        "e": empty,
        "mean": plain[:, list(row.values())] / n,
        "cov": np.where(n > 1, (products - plain[:, first] * plain[:, second] / n) / (n - 1), np.nan),
        "fourth": s4 - mean * (4 * s3 - mean * (6 * s2 - 3 * mean * s1)),
    }
    frames = [pd.DataFrame(block, arms.index).add_prefix(prefix) for prefix, block in figures.items()]
    return pd.concat([arms.assign(n=n[:, 0]), *frames], axis=1)


def _powers_by_arm(share: Share, degree: int) -> Iterator[tuple[int, NDArray[np.float64]]]:
    """An arm's place, and P for some of its units."""
    order, metrics = np.argsort(share.places, kind="stable"), len(share.values)
    step = _CACHED_CELLS // (degree * metrics)
    for begin in range(0, len(order), step):
        units = order[begin : begin + step]
        powers = np.empty((1 + degree * metrics, len(units)))
        powers[0], by_degree = 1, powers[1:].reshape(degree, metrics, -1)
        for values, own in zip(share.values, by_degree[0], strict=True):
            values.take(units, out=own, mode="clip")  # the default mode would buffer
        for lower, higher in pairwise(by_degree):
            np.multiply(lower, by_degree[0], out=higher)
        places = share.places[units]
        for start, stop in pairwise([0, *(np.flatnonzero(np.diff(places)) + 1), len(units)]):
            yield places[start], powers[:, start:stop]
