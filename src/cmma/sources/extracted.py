"""What reading a file gives: rows for the warehouse's tables."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from cmma.tables.table import Table


@dataclass
class ExtractedRows:
    """`offers` names the columns and metrics that the file has; `rows` lists frames by warehouse table.

    `single_rows` lists single rows by table, which is far quicker where each of many files has only a few.
    A file without rows offers nothing, and `why_empty` is the error to raise if its whole source is like it.
    """

    offers: list[str] = field(default_factory=list)
    rows: dict[str, list[pd.DataFrame]] = field(default_factory=dict)
    why_empty: str | None = None
    single_rows: dict[str, list[dict[str, Any]]] = field(default_factory=dict)

    @classmethod
    def of(cls, table: Table, metrics: Iterable[str] = ()) -> "ExtractedRows":
        extracted = cls([*(column.name for column in table.columns), *metrics])
        for reason, times in Counter(table.notes).items():
            extracted.note(reason, times)
        return extracted

    def add(self, table: str, frame: pd.DataFrame) -> None:
        if len(frame):
            self.rows.setdefault(table, []).append(frame)

    def add_row(self, table: str, **cells: object) -> None:
        self.single_rows.setdefault(table, []).append(cells)

    def extend(self, other: "ExtractedRows") -> None:
        for table, frames in other.rows.items():
            self.rows.setdefault(table, []).extend(frames)
        for table, rows in other.single_rows.items():
            self.single_rows.setdefault(table, []).extend(rows)

    def note(
        self,
        reason: str,
        affected: float,
        total: float = 0,
        experiment: str | None = None,
        metric: str | None = None,
    ) -> None:
        if affected:
            counts = {"affected": int(affected), "total": int(total)}
            self.add_row("read_notes", reason=reason, experiment=experiment, metric=metric, **counts)
