"""Finding the units that an experiment has more than once, and the rows that have no id."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd

from cmma.sources.design.outside import in_test
from cmma.sources.units.batches import MOST_ROWS, Batch
from cmma.store.queries import Connection, query

# Nulls are slow to fetch, so a row without an id has the hash 0, and all others are positive.
_UNIT_HASH = "if(unit is null, 0, (xor(hash(experiment), hash(unit)) >> 1)::bigint | 1)"


def check_ids(db: Connection, batch: Batch) -> tuple[str | None, list[tuple[str, int, int]]]:
    """A query for the repeated units, if there may be any; and by experiment, its rows without an id and in all.

    Sorting hashes rules out nearly every unit faster than grouping by id can, and in far less memory. The rows
    whose hashes meet go into the table `suspect_rows`, and are compared by id.
    """
    if not any("unit" in file.roles for file in batch.files):
        return None, []
    rows, passes = batch.query(scored=False), math.ceil(batch.rows / MOST_ROWS)
    named, suspects = 0, []
    for turn in range(passes):
        chunk = f"where (key >> 1) % {passes} = {turn}" if passes > 1 else ""
        hashes = db.sql(f"from (select {_UNIT_HASH} as key from ({rows})) {chunk}").fetchnumpy()["key"]
        hashes.sort()
        hashes = hashes[np.searchsorted(hashes, 1) :]
        named += len(hashes)
        suspects.append(hashes[1:][hashes[1:] == hashes[:-1]])
    missing_ids = _count_missing_ids(db, batch) if named < batch.rows else []
    if not any(map(len, suspects)):
        return None, missing_ids
    db.register("suspects", pd.DataFrame({"key": np.concatenate(suspects)}))
    db.execute(
        f"""create or replace temp table suspect_rows as
        select experiment, arm, unit from ({rows}) where {_UNIT_HASH} in (select key from suspects)"""
    )
    repeated = query("extract/repeated_units", unit_rows="from suspect_rows", in_test=in_test(batch.design.outside))
    return repeated, missing_ids


def arm_sizes(db: Connection, batch: Batch, repeated: str | None) -> pd.DataFrame:
    """Each arm's n: the rows that the survey counted, less those of the `repeated` units of `check_ids`."""
    db.register("sizes", batch.sizes)
    rows = "select experiment, arm, row_count from sizes"
    if repeated:
        rows += (
            f" union all select experiment, arm, -1 from suspect_rows semi join ({repeated}) using (experiment, unit)"
        )
    return db.execute(
        f"select experiment, arm, sum(row_count)::bigint as n from ({rows}) group by all having n > 0"
    ).df()


def _count_missing_ids(db: Connection, batch: Batch) -> list[tuple[str, int, int]]:
    """Each experiment, its rows without an id, and all its rows, in the files that have a column of ids."""
    rows = replace(batch, files=[file for file in batch.files if "unit" in file.roles]).query(scored=False)
    return db.execute(f"select experiment, count(*) - count(unit), count(*) from ({rows}) group by 1").fetchall()


def repeats_by_experiment(repeated: str) -> str:
    """A query for each experiment's repeated units, and for those of them that are in two arms."""
    return (
        f"select experiment, count(*) as units, sum(in_two_arms) as in_two_arms from ({repeated}) as repeated_units "
        "group by experiment"
    )
