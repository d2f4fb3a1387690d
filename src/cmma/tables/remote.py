"""A table that stays in its database, and portable SQL that reads its columns as names, numbers and times."""

from collections.abc import Iterable, Mapping, Sequence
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
from cmma.tables.dialects import POISON, kind_of_type, poisons_text, translate
from cmma.tables.table import TEXT, Column, Table

# The size of a Unix time shows its unit.
_MICROS_BY_SIZE = ((1e17, 0.001), (1e14, 1), (1e11, 1000), (1e8, 1_000_000))
_KINDS_OF_CELLS = (("boolean", bool), ("number", int | float | Decimal), ("text", str | bytes))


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
        kinds = {name: kind_of_type(self.database.types.get(name), self.database.dialect) for name in header}
        # Only a column that may be nested has the type of text, and so may start a dotted path.
        columns = tuple(
            Column(name, identifier(name), TEXT if kinds[name] in (None, "text") else "remote") for name in header
        )
        return RemoteCells(Table(source.location, Path(), "", "", columns), relation, self, kinds)


@dataclass(frozen=True)
class RemoteCells:
    """With no `remote`, the SQL is for printing, and has to work whatever the columns' types are.

    `kinds` says what each column holds, where the driver tells. That saves a probe, which BigQuery bills as a scan.
    """

    table: Table
    relation: str
    remote: Remote | None = None
    kinds: Mapping[str, str | None] = field(default_factory=dict, compare=False)
    _probed: dict[tuple[str, str], Any] = field(default_factory=dict, compare=False)

    def name(self, column: Column) -> str:
        """Trimmed text, in which 7.0 is 7."""
        if self.remote and self.remote.database.dialect == "redshift" and self.kind(column) == "boolean":
            return f"case when {column.sql} then 'true' when not {column.sql} then 'false' end"  # it has no such cast
        text = f"trim(cast({column.sql} as varchar))"
        is_whole = f"strpos({text}, '.0') > 0 and cmma_is_whole({text})"  # the first test is far quicker
        whole = f"substring({text}, 1, strpos({text}, '.') - 1)"
        return f"cmma_exact(case when {is_whole} then {whole} else nullif({text}, '') end)"

    def key(self, column: Column) -> str:
        return self.name(column)

    def number(self, column: Column) -> str:
        if self.remote is None:
            return f"cmma_number({column.sql})"
        kind, dialect = self.kind(column), self.remote.database.dialect
        if kind == "boolean":
            return f"cast(cast({column.sql} as integer) as double)"
        if kind != "text" and dialect != "sqlite":  # its columns mix types
            return f"cast({column.sql} as double)"
        if poisons_text(dialect) and (odd := self.first(column, f"cmma_number({column.sql}) = {POISON}")) is not None:
            raise InputError(
                f'{self.table.label}: column "{column.name}" has the text "{odd}", which {dialect} would turn into a '
                "wrong number. Convert the column in a query, or export the table to a file."
            )
        return f"cmma_number({column.sql})"

    def moment(self, column: Column) -> str:
        """In Unix microseconds."""
        assert self.remote is not None
        if factor := self.micros_factor(column):
            return f"cast(cast({column.sql} as double) * {factor} as bigint)"
        kind = self.kind(column)
        if kind == "zoned time":
            return f"cmma_zoned_micros({column.sql})"
        if kind == "time" or (kind, self.remote.database.dialect) == ("text", "sqlite") or self.first(column) is None:
            return f"cmma_micros({column.sql})"
        raise InputError(
            f'{self.table.label}: column "{column.name}" has "{self.first(column)}", and is no timestamp, date or '
            "Unix time. Convert it in a query."
        )

    def micros_factor(self, column: Column) -> float | None:
        """The microseconds in one unit of a column of Unix times, or None for any other column."""
        if self.kind(column) != "number" or (first := self.first(column)) is None:
            return None
        return next((factor for size, factor in _MICROS_BY_SIZE if first >= size), None)

    def kind(self, column: Column) -> str | None:
        """One of "boolean", "number", "text", "time" or "zoned time", from the driver or else the first cell."""
        if kind := self.kinds.get(column.name):
            return kind
        first = self.first(column)
        if isinstance(first, date):
            return "zoned time" if getattr(first, "tzinfo", None) else "time"
        return next((kind for kind, types in _KINDS_OF_CELLS if isinstance(first, types)), None)

    def first(self, column: Column, condition: str = "1 = 1") -> Any:
        """A filled cell that meets the condition, or None. The database is asked once."""
        assert self.remote is not None
        if (column.sql, condition) not in self._probed:
            rows = f"from {self.relation} where {column.sql} is not null and {condition}"
            cells = self.remote.run(f"select {column.sql} as cell {rows} limit 1")["cell"].tolist()
            self._probed[column.sql, condition] = cells[0] if cells else None
        return self._probed[column.sql, condition]
