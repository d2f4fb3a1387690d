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
from cmma.tables.backend import Backend
from cmma.tables.database import Database, relation_of, select_all
from cmma.tables.dialects import POISON, kind_of_type, poisons_text, translate
from cmma.tables.table import TEXT, Column, Table

# The size of a Unix time shows its unit.
_MICROS_BY_SIZE = ((1e17, 0.001), (1e14, 1), (1e11, 1000), (1e8, 1_000_000))
_KINDS_OF_CELLS = (("boolean", bool), ("number", int | float | Decimal), ("text", str | bytes))


class Remote(Backend):
    """The back end of the tables in one database. It may not write there, so it stages rows as a `step`."""

    def __init__(self, database: Database) -> None:
        super().__init__(database.dialect)
        self.database = database
        self.relations: dict[str, str] = {}

    def run(self, sql: str) -> pd.DataFrame:
        return self.database.frame(translate(self._with_steps(sql), self.dialect, self.relations))

    def rows(self, sql: str) -> Iterable[Sequence[Any]]:
        """The header, and then each row."""
        return self.database.rows(translate(self._with_steps(sql), self.dialect, self.relations))

    def stage(self, sql: str) -> "RemoteTable":
        return RemoteTable("a step", Path(), "", "", (), stands_for=self.step(sql), remote=self)

    def open(self, source: Source) -> "RemoteTable":
        (header,) = self.database.rows(f"{select_all(source)} where 1 = 0")
        self.relations[name := f"cmma_table_{len(self.relations)}"] = relation_of(source)
        kinds = {heading: kind_of_type(self.database.types.get(heading), self.dialect) for heading in header}
        # Only a column that may be nested has the type of text, and so may start a dotted path.
        types = {None: TEXT, "text": TEXT, "time": "TIMESTAMP", "zoned time": "TIMESTAMP"}
        columns = tuple(Column(heading, identifier(heading), types.get(kinds[heading], "remote")) for heading in header)
        return RemoteTable(source.location, Path(), "", "", columns, stands_for=name, remote=self, kinds=kinds)


@dataclass(frozen=True, kw_only=True)
class RemoteTable(Table):
    """With no `remote`, the SQL is for printing, and has to work whatever the columns' types are.

    Attributes:
        stands_for: Its name in portable SQL.
        kinds: What each column holds, where the driver tells. That saves a probe, which BigQuery bills as a scan.
    """

    stands_for: str
    remote: Remote | None = field(default=None, compare=False)
    kinds: Mapping[str, str | None] = field(default_factory=dict, compare=False)
    _probed: dict[tuple[str, str], Any] = field(default_factory=dict, compare=False)

    @property
    def is_blank(self) -> str:
        return f"({' and '.join(f'{column.sql} is null' for column in self.columns)})"

    @property
    def relation(self) -> str:
        return f"(select * from {self.stands_for} where {self.keep}) as selected" if self.keep else self.stands_for

    def name(self, column: Column) -> str:
        if self.remote and self.remote.dialect == "redshift" and self.kinds.get(column.name) == "boolean":
            return f"case when {column.sql} then 'true' when not {column.sql} then 'false' end"  # it has no such cast
        text = f"trim(cast({column.sql} as varchar))"
        is_whole = f"strpos({text}, '.0') > 0 and cmma_is_whole({text})"  # the first test is far quicker
        whole = f"substring({text}, 1, strpos({text}, '.') - 1)"
        return f"cmma_exact(case when {is_whole} then {whole} else nullif({text}, '') end)"

    # A database's own comparison of text may ignore case.
    key = stored = digest = name

    def number(self, column: Column) -> str:
        if self.remote is None:
            return f"cmma_number({column.sql})"
        kind, dialect = self.kind(column), self.remote.dialect
        if kind == "boolean":
            return f"cast(cast({column.sql} as integer) as double)"
        if kind != "text" and dialect != "sqlite":  # its columns mix types
            return f"cast({column.sql} as double)"
        if poisons_text(dialect) and (odd := self.first(column, f"cmma_number({column.sql}) = {POISON}")) is not None:
            raise InputError(
                f'{self.label}: column "{column.name}" has the text "{odd}", which {dialect} would turn into a '
                "wrong number. Convert the column in a query, or export the table to a file."
            )
        return f"cmma_number({column.sql})"

    def moment(self, column: Column) -> str:
        assert self.remote is not None
        if factor := self.micros_factor(column):
            return f"cast(cast({column.sql} as double) * {factor} as bigint)"
        kind = self.kind(column)
        if kind == "zoned time":
            return f"cmma_zoned_micros({column.sql})"
        if kind == "time" or (kind, self.remote.dialect) == ("text", "sqlite") or self.first(column) is None:
            return f"cmma_micros({column.sql})"
        raise InputError(
            f'{self.label}: column "{column.name}" has "{self.first(column)}", and is no timestamp, date or '
            "Unix time. Convert it in a query."
        )

    def order(self, column: Column, number: str | None = None, *, is_date: bool) -> str:
        is_plain = self.may_be_number(column) and not self.micros_factor(column)
        return self.number(column) if is_plain else f"({self.moment(column)} / 1e6)"

    def may_be_number(self, column: Column) -> bool:
        return self.kind(column) == "number"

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
