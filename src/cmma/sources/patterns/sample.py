"""The first rows of a table, and what their values say of each column."""

from functools import cached_property

import pandas as pd

from cmma.common.text import name_key, words_of
from cmma.sources.names import USUAL, names_a_time
from cmma.sources.roles import Roles
from cmma.sources.units.grain import unit_of_several_rows
from cmma.store.queries import Connection, literals, scalar
from cmma.tables.table import Column, Table

SAMPLED_ROWS = 50_000
_ID_WORDS = {"id", "uuid", "guid", "uid", "key", "index", "unnamed"}
_MANY_UNITS = 20


class Sample:
    """A table's first rows, or with `spread` that many from all over it, in their order."""

    def __init__(self, db: Connection, table: Table, spread: int = 0) -> None:
        self.db, self.table = db, table
        cells = ", ".join(f"{column.as_name} as c{index}" for index, column in enumerate(table.columns))
        rows = f"select {cells}, row_number() over () as ordinal from {table.relation} where not {table.is_blank}"
        chosen = f"using sample reservoir({spread} rows) repeatable (0)" if spread else f"limit {SAMPLED_ROWS}"
        self._rows = db.execute(f"select * exclude ordinal from (from ({rows}) {chosen}) order by ordinal").df()
        self._numbers: dict[Column, pd.Series | None] = {}

    def __len__(self) -> int:
        return len(self._rows)

    def text(self, column: Column) -> pd.Series:
        return self._rows[f"c{self.table.columns.index(column)}"].astype("str")

    def is_filled(self, column: Column) -> bool:
        """Whether any cell is more than empty, or a word for that."""
        cells = literals(self.text(column).dropna().unique()[:100])
        return bool(scalar(self.db, f"select count(*) from unnest({cells}) as cells(cell) where not is_missing(cell)"))

    def numbers(self, column: Column) -> pd.Series | None:
        """The column's cells as numbers, or None unless nearly all are."""
        if column not in self._numbers:
            self.db.register("sampled", pd.DataFrame({"cell": self.text(column).dropna().unique()}, dtype=object))
            both = self.db.execute(
                """select cell, to_number(cell::text, '.') as point, to_number(cell::text, ',') as comma
                from sampled where not is_missing(cell::text)"""
            ).df()
            self.db.unregister("sampled")
            cells = self.text(column)[self.text(column).isin(both["cell"])]
            marks = ["comma", "point"] if self.table.has_semicolons else ["point", "comma"]
            best = max((cells.map(both.set_index("cell")[mark]) for mark in marks), key=pd.Series.count)
            is_number = len(best) and best.notna().mean() > 0.9 and not column.is_typed_time
            self._numbers[column] = best.reindex(self._rows.index).astype(float) if is_number else None
        return self._numbers[column]

    def is_count_of_units(self, column: Column) -> bool:
        numbers = self.numbers(column)
        return name_key(column.name) in USUAL["n"] and numbers is not None and numbers.median() >= _MANY_UNITS

    def is_time(self, column: Column) -> bool:
        """A duration such as time_on_site is a metric. A moment is a date, a day's number, or far from zero."""
        numbers = self.numbers(column)
        if numbers is None:
            is_dated = self.text(column).dropna()[:100].str.match(r"\d{4}-\d\d-\d\d($|[ T]\d\d:)").mean() > 0.9
            return column.is_typed_time or names_a_time(column.name) or bool(is_dated)
        return name_key(column.name) in USUAL["snapshot"] or (names_a_time(column.name) and numbers.min() > 2e4)

    def is_id(self, column: Column, keys: Roles) -> bool:
        """By its name; or as whole numbers that never repeat, or that repeat only within one arm."""
        words, numbers = words_of(column.name), self.numbers(column)
        if not words or _ID_WORDS.intersection(words) or name_key(column.name) in USUAL["unit"]:
            return True
        if "arm" not in keys or len(self) < 200 or (numbers is not None and (numbers.dropna() % 1 != 0).any()):
            return False
        ids = self.text(keys["experiment"]) + "/" + self.text(column)
        # Large amounts can all differ by chance too, but they don't come as one unbroken run or all of one length.
        is_like_ids = (
            numbers is None
            or numbers.max() - numbers.min() < 3 * len(self)
            or self.text(column).str.len().nunique() == 1
        )
        if is_like_ids and ids.is_unique:
            return True
        rows = pd.DataFrame({"id": ids, "arm": self.text(keys["arm"]), "metric": 0, "moment": range(len(self))})
        self.db.register("sampled", rows)
        return bool(unit_of_several_rows(lambda sql: self.db.execute(sql).df(), "sampled", ["id"], is_named=False))

    def is_amount(self, column: Column) -> bool:
        return self.numbers(column) is not None and not (self.is_time(column) or self.is_id(column, {}))

    def is_constant_within(self, column: Column, *keys: Column) -> bool:
        return bool(self.text(column).groupby([self.text(key) for key in keys]).nunique().max() <= 1)

    @cached_property
    def labels(self) -> list[Column]:
        """The columns of text that are not times."""
        filled = (column for column in self.table.columns if self.text(column).notna().any())
        return [column for column in filled if self.numbers(column) is None and not self.is_time(column)]
