"""Finding the units that an experiment has more than once, and the rows that have no id."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any
from uuid import uuid4

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from cmma.sources.context import map_ahead
from cmma.sources.units.batches import Batch
from cmma.sources.units.files import SavedHashes, UnitFile
from cmma.store.queries import Connection, job_cursor, query

Hashes = NDArray[np.uint64]

_KEY = "xor(hash(experiment), hash(unit))"
# What `save_hashes` needs beside the hashes of ids to give the same keys.
SALTS = "hash(experiment) as salt, hash(null::text) as no_id"
# Nulls are slow to fetch. If an id's own key were this, its rows would be counted again, and found to have an id.
_NO_ID = 1
# Among more hashes, so many share 32 bits by chance that sorting those first gains nothing.
_MOST_SHORT = 2_000_000
_CACHED_HASHES = 50_000


def check_ids(db: Connection, batch: Batch) -> tuple[str | None, list[tuple[str, int, int]]]:
    """A query for the repeated units, if there are any; and by experiment, its rows without an id and in all.

    Comparing 64-bit hashes rules out nearly every unit faster than grouping by id can, and in far less
    memory. Units whose hashes meet are then compared by id.
    """
    if not any("unit" in file.roles for file in batch.files):
        return None, []
    named, suspects = 0, []
    suspect_files: list[UnitFile] = []
    screened = map_ahead(partial(_screen_ids, batch), batch.parts, batch.resources)
    for files, (count, found) in zip(batch.parts, screened, strict=True):
        named += count
        if len(found):
            suspects.append(found)
            suspect_files += files
    unnamed = []
    if named < batch.rows:
        rows = replace(batch, parts=[[file for file in batch.files if "unit" in file.roles]]).query(scored=False)
        unnamed = db.execute(f"select experiment, count(*) - count(unit), count(*) from ({rows}) group by 1").fetchall()
    if not suspects:
        return None, unnamed
    db.register("suspects", pd.DataFrame({"key": np.concatenate(suspects)}))
    rows = replace(batch, parts=[suspect_files]).query(scored=False)
    db.execute(
        f"""create or replace temp table suspect_rows as
        select experiment, arm, unit from ({rows}) where {_KEY} in (select key from suspects)"""
    )
    return query("extract/repeated_units", unit_rows="from suspect_rows"), unnamed


def save_hashes(census: pd.DataFrame, scratch: Path) -> SavedHashes:
    """The keys of a file's units. Each row of `census` has an experiment, `SALTS` and a list of its ids' hashes."""
    path, places, start = scratch / f"{uuid4().hex}.hashes", [], 0
    with path.open("wb") as stream:
        for experiment, own, salt, no_id in zip(
            *(census[c].to_numpy() for c in ("experiment", "hashes", "salt", "no_id")), strict=True
        ):
            known = np.asarray(own)[own != no_id] ^ salt
            stream.write(known.data)
            places.append((experiment, start, len(known)))
            start += known.nbytes
    return SavedHashes(path, places)


def _screen_ids(batch: Batch, files: Sequence[UnitFile]) -> tuple[int, Hashes]:
    """How many of the files' rows have an id, and the hashes that occur more than once."""
    count, repeats = 0, []
    for hashes in _hashes(batch, files):
        count += len(hashes)
        repeats.append(_recurring(_may_recur(hashes) if len(hashes) < _MOST_SHORT else hashes))
    return count, np.unique(np.concatenate(repeats))


def _recurring(values: NDArray[Any]) -> NDArray[Any]:
    """Sorts `values` in place."""
    values.sort()
    return values[1:][values[1:] == values[:-1]]


def _may_recur(hashes: Hashes) -> Hashes:
    """The few hashes that end like one whose last 32 bits recur. Those bits sort twice as fast as all 64."""
    endings = np.zeros(2**16, bool)
    endings[_recurring(hashes.astype(np.uint32)).astype(np.uint16)] = True
    blocks = np.array_split(hashes, len(hashes) // _CACHED_HASHES + 1)
    return np.concatenate([block[endings.take(block.astype(np.uint16))] for block in blocks])


def _hashes(batch: Batch, files: Sequence[UnitFile]) -> Iterator[Hashes]:
    """The hashes of the files' units, in shares that fit in memory and keep all copies of a unit together."""
    passes = batch.passes
    if passes == 1 and all(file.hashes for file in files):
        experiments = set(batch.arms["experiment"])
        yield np.concatenate([own for file in files if file.hashes for own in file.hashes.of(experiments)])
        return
    rows = replace(batch, parts=[files]).query(scored=False)
    with job_cursor(batch.resources) as db:
        for turn in range(passes):
            share = f"where {_KEY} % {passes} = {turn}" if passes > 1 else ""
            # To filter on the id would tidy it twice.
            keys = db.sql(f"select if(unit is null, {_NO_ID}, {_KEY}) as key from ({rows}) {share}").fetchnumpy()["key"]
            yield keys[keys != _NO_ID] if _NO_ID in keys else keys
