"""A table that stays in its database, and portable SQL that reads its columns as names, numbers and times."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from datetime import date
from decimal import Decimal
from pathlib import Path
from typing import Any

import pandas as pd

from cmma.common.errors import InputError
from cmma.config import Source
from cmma.store.queries import identifier
from cmma.tables.database import Database, relation_of, select_all
from cmma.tables.dialects import POISON, translate
from cmma.tables.table import Column, Table

# The size of a Unix time shows its unit.
_MICROS_BY_SIZE = ((1e17, 0.001), (1e14, 1), (1e11, 1000), (1e8, 1_000_000))


@dataclass
class Remote:
    """One connection, and the tables opened on it."""

    database: Database
    relations: dict[str, str] = field(default_factory=dict)

    def run(self, sql: str) -> pd.DataFrame:
        return self.database.frame(translate(sql, self.database.dialect, self.relations))

    def rows(self, sql: str) -> Iterable[Sequence[Any]]:
        """The header, and then each row."""
        return self.database.rows(translate(sql, self.database.dialect, self.relations))

    def open(self, source: Source) -> "RemoteCells":
        (header,) = self.database.rows(f"{select_all(source)} where 1 = 0")
        relation = f"cmma_table_{len(self.relations)}"
        self.relations[relation] = relation_of(source)
        columns = tuple(Column(name, identifier(name)) for name in header)
        return RemoteCells(Table(source.location, Path(), "", "", columns), relation, self)


@dataclass(frozen=True)
class RemoteCells:
    """With no `remote`, the SQL is for printing, and has to work whatever the columns' types are."""

    table: Table
    relation: str
    remote: Remote | None = None

    def name(self, column: Column) -> str:
        return f"cmma_exact(nullif(trim(cast({column.sql} as varchar)), ''))"

    def key(self, column: Column) -> str:
        """The same, but 7.0 is the id 7."""
        name = self.name(column)
        return f"case when {name} like '%.0' then substring({name}, 1, length({name}) - 2) else {name} end"

    def number(self, column: Column) -> str:
        if self.remote is None:
            return f"cmma_number({column.sql})"
        first = self._first(column)
        if isinstance(first, bool):
            return f"cast(cast({column.sql} as integer) as double)"
        if not isinstance(first, str | bytes) and self.remote.database.dialect != "sqlite":  # its columns mix types
            return f"cast({column.sql} as double)"
        if (odd := self._first(column, f"cmma_number({column.sql}) = {POISON}")) is not None:
            raise InputError(
                f'{self.table.label}: column "{column.name}" has the text "{odd}", which '
                f"{self.remote.database.dialect} would turn into a wrong number. Convert the column in a query, or "
                "export the table to a file."
            )
        return f"cmma_number({column.sql})"

    def moment(self, column: Column) -> str:
        """In Unix microseconds."""
        assert self.remote is not None
        first = self._first(column)
        if isinstance(first, int | float | Decimal) and first >= _MICROS_BY_SIZE[-1][0]:
            factor = next(factor for size, factor in _MICROS_BY_SIZE if first >= size)
            return f"cast(cast({column.sql} as double) * {factor} as bigint)"
        if (
            first is None
            or isinstance(first, date)
            or (isinstance(first, str) and self.remote.database.dialect == "sqlite")
        ):
            return f"cmma_micros({column.sql})"
        raise InputError(
            f'{self.table.label}: column "{column.name}" has "{first}", and is no timestamp, date or Unix time. '
            "Convert it in a query."
        )

    def _first(self, column: Column, condition: str = "1 = 1") -> Any:
        assert self.remote is not None
        sql = f"select {column.sql} as cell from {self.relation} where {column.sql} is not null and {condition} limit 1"
        cells = self.remote.run(sql)["cell"].tolist()
        return cells[0] if cells else None
