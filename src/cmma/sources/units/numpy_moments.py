"""The route for files: DuckDB streams the units that count, and a matrix product gives all of an arm's sums."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from cmma.common.errors import changed_meanwhile
from cmma.sources.units.moments import ArmSums, MomentPlan
from cmma.store.queries import Connection, frames

# A fetch takes this many values if the filter leaves DuckDB's vectors full.
_CHUNK_CELLS, _VECTOR_ROWS = 2_500_000, 2048
# So many powers of values stay in the processor's cache.
_BLOCK_CELLS = 120_000
# DuckDB's own hash is quickest, but it does confuse some names. The first that tells a batch's arms apart is used.
_ARM_KEYS = ("hash(experiment, arm)", "hash(md5(experiment) || md5(arm))")


@np.errstate(all="ignore")  # cells that are not finite give sums that are not, and those are reported
def sum_units(db: Connection, plan: MomentPlan, unit_rows: str, arms: pd.DataFrame) -> ArmSums:
    """The plain sums of the query `unit_rows`. `arms` has the n of each of its experiments and arms."""
    metrics, degree = len(plan.metrics), max(2, *(power for _, power in plan.terms.values()))
    # Every sum is a cell of P P′, where P has a row of ones, then a row for each metric, for each square, and so on.
    terms = np.array([1 + (power - 1) * metrics + plan.metrics.index(m) for m, power in plan.terms.values()])
    linear, square = 1 + np.arange(2 * metrics).reshape(2, -1)
    blocks = [(0 * terms, terms), terms[np.transpose(plan.pair_terms)], (linear, square), (square, square)]
    cells = np.ravel_multi_index(tuple(np.hstack(blocks)), (1 + degree * metrics,) * 2)

    key, known_keys = _arm_keys(db, arms)
    empty, sums = np.zeros((len(arms), metrics)), np.zeros((len(arms), len(cells)))
    for chunk in frames(db, _nonzero_units(plan, unit_rows, key), _CHUNK_CELLS // (_VECTOR_ROWS * metrics) + 1):
        arm = known_keys.get_indexer(chunk["key"].to_numpy())
        if (arm < 0).any():
            raise changed_meanwhile("A file of unit rows")
        values = [chunk[f"x{index}"].to_numpy() for index in range(metrics)]
        for index in range(metrics):
            if (is_empty := chunk[f"e{index}"].to_numpy()).any():  # a null arrives as NaN, which a cell may also hold
                empty[:, index] += np.bincount(arm[is_empty], minlength=len(arms))
                values[index] = np.where(is_empty & np.isnan(values[index]), 0, values[index])
        for index, powers in _powers_by_arm(arm.astype(np.min_scalar_type(len(arms))), values, degree):
            sums[index] += (powers @ powers.T).take(cells)

    if plan.empty_cells == "drop":
        arms = arms.assign(n=arms["n"] - empty[:, 0])
    totals, products, third, fourth = np.split(sums, np.cumsum([len(terms), len(plan.pairs), metrics]), axis=1)
    return ArmSums(arms, empty, np.zeros_like(totals), totals, products, third, fourth)


def _nonzero_units(plan: MomentPlan, unit_rows: str, key: str) -> str:
    """A query for each unit's `key`, values (x) and empty cells (e). Units that are 0 throughout add nothing."""
    indices = range(len(plan.metrics))
    tests = [f"x{index} is distinct from 0" for index in indices]
    tests += [f"m{index} is null" for index in indices if plan.empty_policy(plan.metrics[index]) == "zero"]
    # `or` would spend longer on choosing the rows for each next test than on the tests.
    is_nonzero = " | ".join(f"({test})::utinyint" for test in tests)
    cells = ", ".join(f"x{index}, m{index} is null as e{index}" for index in indices)
    return f"select {key} as key, {cells} from ({plan.units(unit_rows, 'duckdb')}) where ({is_nonzero}) > 0"


def _powers_by_arm(
    arm: NDArray[np.integer], values: list[NDArray[np.float64]], degree: int
) -> Iterator[tuple[int, NDArray[np.float64]]]:
    """An arm's index, and P for some of its units."""
    order, step = np.argsort(arm, kind="stable"), _BLOCK_CELLS // (degree * len(values))
    for begin in range(0, len(order), step):
        units = order[begin : begin + step]
        powers = np.empty((1 + degree * len(values), len(units)))
        powers[0], by_degree = 1, powers[1:].reshape(degree, len(values), -1)
        for column, row in zip(values, by_degree[0], strict=True):
            column.take(units, out=row, mode="clip")  # the default mode would buffer
        for lower, higher in pairwise(by_degree):
            np.multiply(lower, by_degree[0], out=higher)
        for start, stop in pairwise([0, *(np.flatnonzero(np.diff(arm[units])) + 1), len(units)]):
            yield arm[units[start]], powers[:, start:stop]


def _arm_keys(db: Connection, arms: pd.DataFrame) -> tuple[str, pd.Index]:
    """SQL for a number that stands for an arm, since names are slow to fetch; and the numbers of `arms`."""
    db.register("arms", arms.assign(ordinal=range(len(arms))))
    for key in _ARM_KEYS:
        known = pd.Index(db.execute(f"select {key} as key from arms order by ordinal").fetchnumpy()["key"])
        if known.is_unique:
            break
    return key, known
