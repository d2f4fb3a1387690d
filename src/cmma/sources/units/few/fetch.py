"""Bringing the units of a batch into NumPy, a share at a time."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from cmma.common.errors import changed_meanwhile
from cmma.sources.context import map_ahead
from cmma.sources.units.batches import Batch
from cmma.sources.units.files import UnitFile
from cmma.store.queries import Connection, frames, job_cursor

# Files with up to this many values between them are fetched whole, even if hardly any of their units were left out.
_LOT_CELLS = 11_000_000
# Larger ones come in vectors, which a filter leaves mostly empty. A fetch takes this many values if they are full.
_STREAM_CELLS, _VECTOR_ROWS = 2_500_000, 2048
# Each arm in a share has a fixed cost, so where many arms are shuffled together, shares have to be large.
_ROWS_AN_ARM = 40
# DuckDB's own hash is quickest, but it does confuse some names. The first that tells a batch's arms apart is used.
_ARM_KEYS = ("hash(experiment, arm)", "hash(md5(experiment) || md5(arm))")

# The key of each unit's arm, then each metric's values, and then whether each metric's cells are empty.
Columns = list[NDArray[Any]]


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


def fetch_units(db: Connection, batch: Batch, repeated: str | None, arms: pd.DataFrame) -> Iterator[Share]:
    """The units of `MomentPlan.units`. `arms` has every experiment and arm that occurs among them."""
    (key, known), metrics, lots = _key_of(db, arms), len(batch.plan.metrics), _lots(batch)
    if lots:
        fetched = map_ahead(partial(_whole, key=key, repeated=repeated), lots, batch.resources)
    else:
        fetched = _streamed(db, batch, key, repeated)
    for keys, *columns in _joined(fetched, _ROWS_AN_ARM * len(arms)):
        places = known.get_indexer(keys)
        if places.min() < 0:
            raise changed_meanwhile("A file of unit rows")
        values, empty = columns[:metrics], np.zeros((len(arms), metrics), np.int64)
        for index, is_empty in enumerate(columns[metrics:]):
            if is_empty.any():
                empty[:, index] = np.bincount(places[is_empty], minlength=len(arms))
                values[index] = np.where(is_empty & np.isnan(values[index]), 0, values[index])
        yield Share(places.astype(np.min_scalar_type(len(arms))), values, empty)  # narrow numbers sort fastest


def _lots(batch: Batch) -> list[Batch]:
    """The batch in lots of files that fit in memory, or none if it can't be divided so."""
    most = _LOT_CELLS // len(batch.plan.metrics)
    if batch.rows <= most:
        return [batch]
    if any(cap.quantile for cap in batch.plan.caps.values()):  # that needs all of an experiment's files at once
        return []
    lots: list[list[UnitFile]] = []
    room = 0
    for file in batch.files:
        if file.size is None or file.size > most:
            return []
        if file.size > room:
            lots.append([])
            room = most
        lots[-1].append(file)
        room -= file.size
    return [replace(batch, parts=[files]) for files in lots]


def _whole(lot: Batch, key: str, repeated: str | None) -> Columns:
    """Nulls arrive as a mask, so only the cells that were filled need a column to say so."""
    plan, numbers = lot.plan, range(len(lot.plan.metrics))
    cells = [f"x{index}" for index in numbers]
    cells += [f"m{index} is null as e{index}" for index in numbers if plan.for_empty(plan.metrics[index]) == "zero"]
    with job_cursor(lot.resources) as db:
        found = db.sql(
            f"select {key} as key, {', '.join(cells)} from ({plan.units(lot.query(), repeated)})"
        ).fetchnumpy()
    values = [found[f"x{index}"] for index in numbers]
    empty = [found.get(f"e{index}", np.ma.getmaskarray(values[index])) for index in numbers]
    return [found["key"], *(np.ma.filled(own, np.nan) for own in values), *empty]


def _streamed(db: Connection, batch: Batch, key: str, repeated: str | None) -> Iterator[Columns]:
    """A null arrives as NaN, which a cell may also hold, so which cells are empty is fetched too."""
    numbers, units = range(len(batch.plan.metrics)), batch.plan.units(batch.query(), repeated)
    cells = [f"x{index}" for index in numbers] + [f"m{index} is null" for index in numbers]
    vectors = _STREAM_CELLS // (_VECTOR_ROWS * len(numbers)) + 1
    for rows in frames(db, f"select {key}, {', '.join(cells)} from ({units})", vectors):
        yield [column.to_numpy() for _, column in rows.items()]


def _joined(fetched: Iterable[Columns], fewest_rows: int) -> Iterator[Columns]:
    def join(held: list[Columns]) -> Columns:
        return held[0] if len(held) == 1 else [np.concatenate(parts) for parts in zip(*held, strict=True)]

    held = []
    for columns in (columns for columns in fetched if len(columns[0])):
        held.append(columns)
        if sum(len(keys) for keys, *_ in held) >= fewest_rows:
            yield join(held)
            held = []
    if held:
        yield join(held)


def _key_of(db: Connection, arms: pd.DataFrame) -> tuple[str, pd.Index]:
    """SQL for a number that stands for an arm, since names are slow to fetch; and the numbers of `arms`."""
    db.register("arms", arms.assign(place=range(len(arms))))
    for key in _ARM_KEYS:
        known = pd.Index(db.execute(f"select {key} as key from arms order by place").fetchnumpy()["key"])
        if known.is_unique:
            break
    return key, known
