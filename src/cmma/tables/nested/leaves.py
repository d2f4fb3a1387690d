"""The leaves of a table's nested columns, as columns of their own."""

import json
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

from cmma.store.queries import Connection
from cmma.tables.nested.paths import TEXT_TYPES, TYPED_VALUES
from cmma.tables.table import Column, Table

_SAMPLED_ROWS = 20_000
# Cells with more keys than this are keyed by data, such as product ids, and not by fields.
_MOST_LEAVES = 200


def flattened(db: Connection, table: Table) -> Table:
    """The table with each nested column replaced by the leaves in its first rows, named by their dotted paths."""
    roots = [column for column in table.columns if column.shape or column.type in TEXT_TYPES]
    if not roots:
        return table
    cells = (f"to_json({root.sql})::text" if root.shape else root.text for root in roots)
    lists = ", ".join(f"list(distinct {cell}) filter (where ltrim({cell})[1] in ('{{', '['))" for cell in cells)
    sampled = db.execute(f"select {lists} from (from {table.relation} limit {_SAMPLED_ROWS})").fetchall()[0]
    leaves: dict[Column, list[Column]] = {}
    for root, texts in zip(roots, sampled, strict=True):
        paths = sorted({path for text in texts or () for path in _paths(text, root.name.strip())} - {root.name.strip()})
        if paths:
            leaves[root] = list(filter(None, map(table.find, paths[:_MOST_LEAVES])))
    flat = replace(table, columns=tuple(column for column in table.columns if column not in leaves))
    return flat.with_columns(leaf for of_root in leaves.values() for leaf in of_root) if leaves else table


def _paths(cell: object, path: str) -> Iterator[str]:
    """The paths to a cell's plain values. A list has none, unless it is of keys and values."""
    if isinstance(cell, str) and cell.lstrip().startswith(("{", "[")):
        with suppress(ValueError, RecursionError):
            cell = json.loads(cell)
    if isinstance(cell, list):
        pairs = (item for item in cell if isinstance(item, dict) and "key" in item)
        cell = {str(pair["key"]): pair.get("value") for pair in pairs}
    if isinstance(cell, dict) and cell.keys().isdisjoint(TYPED_VALUES):
        for key, value in cell.items():
            yield from _paths(value, f"{path}.{key}")
    elif cell is not None:
        yield path
