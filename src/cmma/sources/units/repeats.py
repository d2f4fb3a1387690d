"""Leaving out the units that an experiment has more than once, and counting the rows that have no id."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd

from cmma.sources.design.outside import in_test
from cmma.sources.extracted import ExtractedRows
from cmma.sources.units.arms import Units, arm_sizes
from cmma.sources.units.batches import MOST_ROWS
from cmma.store.queries import Connection, Relation, materialise, query
from cmma.tables.backend import Backend, Local

# Nulls are slow to fetch, so a row without an id has the hash 0, and all others are positive.
_UNIT_HASH = "if(unit is null, 0, (xor(hash(experiment), hash(unit)) >> 1)::bigint | 1)"


def without_repeats(backend: Backend, units: Units, named: str, extracted: ExtractedRows) -> Units:
    """The units that are there once. `named` is a query for the units of the tables that have a column of ids."""
    assert units.keys is not None
    assert units.sizes is not None
    suspects, has_all_ids, sizes = named, False, units.sizes
    if isinstance(backend, Local):
        suspects, has_all_ids = _suspects(backend.db, named, int(sizes["row_count"].sum()))
    totals = sizes.groupby("experiment")["row_count"].sum().to_dict()
    if not has_all_ids:
        counts = f"select experiment, count(*) as row_count, count(unit) as ids from ({named}) as units"
        for experiment, row_count, ids in backend.run(f"{counts} group by experiment").itertuples(index=False):
            extracted.note("unit_without_id", row_count - ids, row_count, experiment)
            if named == units.keys:  # a database's rows have not been counted since they were combined
                totals[experiment] = row_count
    if not suspects:
        return units
    repeated = query("extract/repeated_units", unit_rows=suspects, in_test=in_test(units.design.outside))
    counts = "experiment, count(*) as units, sum(in_two_arms) as in_two_arms, sum(copies) as copies"
    repeats = backend.run(f"select {counts} from ({repeated}) as repeated_units group by experiment")
    if repeats.empty:
        return units
    for experiment, (dropped, in_two_arms, copies) in repeats.set_index("experiment").astype(int).iterrows():
        everyone = totals[experiment] - copies + dropped
        extracted.note("unit_in_two_arms", in_two_arms, everyone, experiment)
        extracted.note("unit_repeated", dropped - in_two_arms, everyone, experiment)
    if isinstance(backend, Local):
        lost = arm_sizes(backend, f"{suspects} semi join ({repeated}) using (experiment, unit)")
        sizes = pd.concat([sizes, lost.assign(row_count=-lost["row_count"])])
    rows, keys = (query("extract/unit_members", unit_rows=sql, repeated=repeated) for sql in (units.rows, units.keys))
    return replace(units, rows=rows, keys=keys, sizes=sizes)


def _suspects(db: Connection, rows: str, row_count: int) -> tuple[str, bool]:
    """A query for the rows whose ids have the same hash as another's, or "" if none has; and whether all have an id.

    Sorting hashes rules out nearly every unit faster than grouping by id can, and in far less memory.
    """
    passes, named, shared = math.ceil(row_count / MOST_ROWS), 0, []
    for turn in range(passes):
        chunk = f"where (key >> 1) % {passes} = {turn}" if passes > 1 else ""
        hashes = db.sql(f"from (select {_UNIT_HASH} as key from ({rows})) {chunk}").fetchnumpy()["key"]
        hashes.sort()
        hashes = hashes[np.searchsorted(hashes, 1) :]
        named += len(hashes)
        shared.append(hashes[1:][hashes[1:] == hashes[:-1]])
    if not any(map(len, shared)):
        return "", named >= row_count
    db.register("shared_hashes", pd.DataFrame({"key": np.concatenate(shared)}))
    suspects = f"(select experiment, arm, unit from ({rows}) where {_UNIT_HASH} in (select key from shared_hashes))"
    return f"from {materialise(db, Relation(suspects))}", named >= row_count
