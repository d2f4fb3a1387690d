"""Bringing the units of a query into NumPy, a share at a time."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from cmma.common.errors import changed_meanwhile
from cmma.store.queries import Connection, frames

# DuckDB gives its rows in vectors, which a filter leaves mostly empty. A fetch takes this many values if they are full.
_MOST_CELLS, _VECTOR_ROWS = 8_000_000, 2048
# Each arm in a share has a fixed cost, so where many arms are shuffled together, shares have to be large.
_ROWS_AN_ARM = 40
# DuckDB's own hash is quickest, but it does confuse some names. The first that tells a batch's arms apart is used.
_ARM_KEYS = ("hash(experiment, arm)", "hash(md5(experiment) || md5(arm))")


@dataclass(frozen=True)
class Share:
    """Some units of a batch.

    Attributes:
        places: Each unit's place among the batch's arms.
        values: For each metric, its values as analysed. An empty cell that was not filled is 0.
        empty: (arms, metrics), how many of these units' cells are empty.
    """

    places: NDArray[np.integer]
    values: list[NDArray[np.float64]]
    empty: NDArray[np.int64]


def fetch_units(db: Connection, units: str, arms: pd.DataFrame, metrics: int) -> Iterator[Share]:
    """`units` is from `MomentPlan.units`, and `arms` has every experiment and arm that occurs in it."""
    key, known = _key_of(db, arms)
    # A null arrives as NaN, which a cell may also hold, so which cells are empty is fetched too.
    cells = [f"x{index}" for index in range(metrics)] + [f"m{index} is null" for index in range(metrics)]
    fetched = frames(
        db, f"select {key}, {', '.join(cells)} from ({units})", _MOST_CELLS // (_VECTOR_ROWS * metrics) + 1
    )
    for rows in _joined(fetched, _ROWS_AN_ARM * len(arms)):
        keys, *columns = (column.to_numpy() for _, column in rows.items())
        places = known.get_indexer(keys)
        if places.min() < 0:
            raise changed_meanwhile("A file of unit rows")
        values, empty = columns[:metrics], np.zeros((len(arms), metrics), np.int64)
        for index, is_empty in enumerate(columns[metrics:]):
            if is_empty.any():
                empty[:, index] = np.bincount(places[is_empty], minlength=len(arms))
                values[index] = np.where(is_empty & np.isnan(values[index]), 0, values[index])
        yield Share(places.astype(np.min_scalar_type(len(arms))), values, empty)  # narrow numbers sort fastest


def _joined(fetched: Iterable[pd.DataFrame], fewest_rows: int) -> Iterator[pd.DataFrame]:
    held = []
    for rows in filter(len, fetched):
        held.append(rows)
        if sum(map(len, held)) >= fewest_rows:
            yield pd.concat(held)
            held = []
    if held:
        yield pd.concat(held)


def _key_of(db: Connection, arms: pd.DataFrame) -> tuple[str, pd.Index]:
    """SQL for a number that stands for an arm, since names are slow to fetch; and the numbers of `arms`."""
    db.register("arms", arms.assign(place=range(len(arms))))
    for key in _ARM_KEYS:
        known = pd.Index(db.execute(f"select {key} as key from arms order by place").fetchnumpy()["key"])
        if known.is_unique:
            break
    return key, known
