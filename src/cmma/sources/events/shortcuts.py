"""Shortcuts that only our own DuckDB can take. They never change a result, and a database gets its rows as they are."""

from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from cmma.sources.events.join import DAY
from cmma.sources.events.rows import Scan
from cmma.tables.backend import Backend, Local
from cmma.tables.formats import reading_of

_ROWS_AT_ONCE = 4_000_000


def hashed(backend: Backend, rows: str, ids: Collection[str]) -> str:
    """The rows with a 64-bit hash for each id, as comparing the text takes three times as long and far more memory."""
    if not isinstance(backend, Local):
        return rows
    # DuckDB hashes text in blocks of eight bytes, and is weak near the end of each. So a second hash, half a block
    # along, is mixed in.
    hashes = (f"if({id_} is null, null, hash(hash({id_}), hash(concat('four', {id_})))) as {id_}" for id_ in ids)
    return f"select * replace ({', '.join(hashes)}) from ({rows})"


def parse_once(backend: Backend, scan: Scan, rows: str, flags: Collection[str] = ()) -> str:
    """A query for these rows of a scan that parses no file again. `flags` are kept as booleans, which is fastest."""
    if not isinstance(backend, Local):
        return rows

    def with_flags_as(kind: str, rows: str) -> str:
        return f"select * replace ({', '.join(f'{f}::{kind} as {f}' for f in flags)}) from ({rows})" if flags else rows

    with reading_of(backend.db, scan.table.files):
        return with_flags_as("integer", f"select * from {backend.stage(with_flags_as('boolean', rows)).relation}")


def split_repeats(backend: Backend, rows: str, condition: str, keys: Sequence[str]) -> tuple[str, str | None]:
    """The rows in two parts. The first has at least those that meet the condition and share their keys."""
    if not isinstance(backend, Local):
        return rows, None
    key = f"if({condition}, hash({', '.join(f'hash({key}, {index})' for index, key in enumerate(keys))}), null)"
    repeated = backend.stage(f"select {key} as repeated from ({rows}) where {condition} group by 1 having count(*) > 1")
    join = f"join {repeated.relation} on {key} = repeated"
    return (
        f"select * from {backend.stage(f'from ({rows}) semi {join}').relation}",
        f"select * from ({rows}) anti {join}",
    )


def near_repeats(backend: Backend, rows: str, keys: Sequence[str], tick: int, days: pd.Series) -> str | None:
    """At least the rows that share their keys within a tick, or None if no two share their moment too.

    `days` has the number of rows on each day to look at.
    """
    if not isinstance(backend, Local):
        return rows
    # With the time added to a hash, sorting brings such rows next to each other.
    key = f"(hash(hash(unit), hash({', '.join(keys)})) >> 2)::bigint + moment"
    suspects, has_copies = [], False
    for _, some in days.groupby(days.cumsum() // _ROWS_AT_ONCE):
        within = f"({rows}) where moment >= {some.index[0] * DAY} and moment < {(some.index[-1] + 1) * DAY}"
        ordered = backend.db.execute(f"select {key} as key from {within} and unit is not null").fetchnumpy()["key"]
        ordered.sort()
        if len(close := np.flatnonzero(np.diff(ordered) <= tick)):
            has_copies |= (ordered[close] == ordered[close + 1]).any()
            suspects.append((within, pd.DataFrame({"key": ordered[np.r_[close, close + 1]]})))
    parts = []
    for within, found in suspects if has_copies else ():
        backend.db.register("suspects", found)
        parts.append(f"from {backend.stage(f'from {within} and {key} in (from suspects)').relation}")
        backend.db.unregister("suspects")
    return " union all ".join(parts) or None
