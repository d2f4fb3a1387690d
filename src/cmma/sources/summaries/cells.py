"""One part of a table of summaries as numbers, with faults that quote the cell at fault."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import pandas as pd

from cmma.config import Source
from cmma.sources.extracted import ExtractedRows
from cmma.sources.roles import Roles
from cmma.sources.snapshots import snapshot_order
from cmma.sources.summaries.layout import Part
from cmma.store.queries import Connection, literals, query
from cmma.tables.cells import bad_cell
from cmma.tables.table import Column, Table

KEYS = ["file", "experiment", "arm", "metric", "other_metric", "snapshot"]


class RowsByFile(list[ExtractedRows]):
    """The rows of each of a table's files."""

    def add(self, table: str, rows: pd.DataFrame) -> None:
        for file, its_rows in rows.groupby("file") if len(self) > 1 else [(0, rows)]:
            self[cast(int, file)].add(table, its_rows)

    def note(self, reason: str, files: pd.Series) -> None:
        """`files` has the file of each row that is affected."""
        for file, affected in Counter(files.tolist()).items():
            self[file].note(reason, affected)


class Cells:
    """`rows` has the rows about `terms`, by their number in the scan: KEYS, `fault`, `detail` and each figure.

    The table may be a stack, so whatever is decided for a whole file has to be decided by `file`.
    """

    def __init__(
        self, db: Connection, table: Table, source: Source, keys: Roles, part: Part, terms: Sequence[str]
    ) -> None:
        self.db, self.table, self.source, self.part = db, table, source, part
        columns = part.figures | {role: keys[role] for role in ("snapshot",) if role in keys}
        self.rows = db.execute(self._query(keys, terms)).df().set_index("ordinal")
        self.rows = self.rows.assign(fault=None, detail=None).astype({"fault": object, "detail": object})
        for role, column in columns.items():
            self.flag(self.rows.pop(f"bad_{role}"), column)
        if "problem" in keys:
            problems = self.text(keys["problem"], self.rows.index).dropna()
            self.fault(problems.index, "missing_value", table.label + ": " + problems)

    @property
    def file(self) -> pd.Series:
        return self.rows["file"]

    def require_alone(self, ordinals: pd.Index) -> None:
        """Have the files with these rows read one by one, so that a message can name its file and row."""
        apart = set(self.file[ordinals].tolist())
        self.table.agreed(file if file in apart else None for file in range(len(self.table.files)))

    def text(self, column: Column, ordinals: pd.Index) -> pd.Series:
        """The cells as the file has them."""
        self.db.register("wanted_rows", pd.DataFrame({"ordinal": ordinals}))
        numbered = f"select row_number() over () as ordinal, to_name({column.text}) as cell from {self.table.scan}"
        cells = self.db.execute(f"from ({numbered}) semi join wanted_rows using (ordinal)").df()
        self.db.unregister("wanted_rows")
        return cells.set_index("ordinal")["cell"].astype("str").reindex(ordinals)

    def flag(self, faulty: pd.Series, column: Column, fault: tuple[str, str] | None = None) -> None:
        """Give a fault in this column to the `faulty` rows that have none yet."""
        ordinals = self.rows.index[faulty & self.rows["fault"].isna()]
        if len(ordinals):
            self.require_alone(ordinals)
            lines, texts = self.table.file_rows(ordinals), self.text(column, ordinals).fillna("")
            faults = [bad_cell(self.table, lines[ordinal], column.name, text, fault) for ordinal, text in texts.items()]
            self.fault(ordinals, *map(list, zip(*faults, strict=True)))

    def fault(self, ordinals: pd.Index, reason: object, detail: object) -> None:
        self.rows.loc[ordinals, "fault"], self.rows.loc[ordinals, "detail"] = reason, detail

    def _query(self, keys: Roles, terms: Sequence[str]) -> str:
        """Names and dates are slow to read, so each is read once, and not in every row that has it."""
        table, figures, snapshot = self.table, self.part.figures, keys.get("snapshot")
        # Both are read from each distinct cell, which the query names so.
        number = snapshot and table.number(replace(snapshot, sql="written.moment"))
        order = snapshot and snapshot_order(table, replace(snapshot, sql="moments.moment"), "moments.number")
        rows = f"""
            select row_number() over () as ordinal, {table.file} as file, {table.keep or "true"} as is_kept,
                {keys["experiment"].as_name} as experiment,
                {keys["arm"].as_name if "arm" in keys else "'treatment'"} as arm,
                {self.part.metric.as_name} as first_name,
                {keys["other_metric"].as_name if "other_metric" in keys else "null::text"} as second_name,
                {snapshot.sql if snapshot else "null::text"} as moment,
                [{", ".join(map(table.number, figures.values()))}]::double[] as numbers
            from {table.scan}"""
        return query(
            "extract/summary_rows",
            rows=rows,
            terms=literals(terms),
            figures=list(figures),
            typed=[role for role, column in figures.items() if column.is_typed_number],
            number=number,
            snapshot=order,
        )
