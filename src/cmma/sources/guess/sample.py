"""The first rows of a table, and what their values say of each column."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import pandas as pd

from cmma.common.text import name_key, words_of
from cmma.sources.names import USUAL, names_a_slice, names_a_time
from cmma.sources.roles import Roles, usual_columns
from cmma.sources.units.grain import unit_of_several_rows
from cmma.store.queries import Connection, literals, scalar
from cmma.tables.table import Column, Table

SAMPLED_ROWS = 50_000
_CONTROL_WORDS = {"control", "ctrl", "baseline", "original", "placebo"}
_ID_WORDS = {"id", "uuid", "guid", "uid", "key", "index", "unnamed"}
_MANY_UNITS = 20


def last_part(column: Column) -> str:
    """A nested column's own name, such as `id` of `user.id`."""
    return column.name.rpartition(".")[2]


def by_header(columns: Sequence[Column], roles: Sequence[str]) -> Roles:
    """The likeliest column for each role that a header names, or else the last part of one."""
    shortened = {replace(column, name=last_part(column)): column for column in columns}
    nested = {role: shortened[column] for role, (column, _) in usual_columns(shortened, roles).items()}
    return nested | {role: column for role, (column, _) in usual_columns(columns, roles).items()}


def names_a_control(labels: pd.Series) -> bool:
    """Whether a few labels include one such as "control", or both A and B."""
    values = {value.lower() for value in labels.dropna().unique()[:200]}
    has_word = any(_CONTROL_WORDS.intersection(words_of(value)) for value in values)
    return 1 < len(values) < 200 and (values >= {"a", "b"} or has_word)


class Sample:
    def __init__(self, db: Connection, table: Table) -> None:
        self.db, self.table = db, table
        cells = ", ".join(f"{column.as_name} as c{place}" for place, column in enumerate(table.columns))
        first = f"select {cells} from {table.relation} where not {table.is_blank} limit {SAMPLED_ROWS}"
        self._rows = db.execute(first).df()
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

    def is_constant_within(self, column: Column, *keys: Column) -> bool:
        return bool(self.text(column).groupby([self.text(key) for key in keys]).nunique().max() <= 1)

    @cached_property
    def labels(self) -> list[Column]:
        """The columns of text that are not times."""
        return [
            c
            for c in self.table.columns
            if self.numbers(c) is None and not self.is_time(c) and self.text(c).notna().any()
        ]

    def likely_arm(self, taken: Roles) -> Column | None:
        """A column with a value such as "control", or with just A and B."""
        for column in (column for column in self.labels if column not in taken.values()):
            if "experiment" in taken and self.is_constant_within(column, taken["experiment"]):
                continue  # such as the teams A and B in a list of experiments
            if names_a_control(self.text(column)):
                return column
        return None

    def likely_experiment(self, taken: Roles, *, in_unit_rows: bool) -> Column | None:
        """The label with the most values, of those that each have several rows. Unit rows have to be in its order."""
        options = []
        for column in (
            column for column in self.labels if column not in taken.values() and not names_a_slice(column.name)
        ):
            values = self.text(column)
            several = (self.text(taken["arm"]).groupby(values).nunique() > 1).mean() > 0.9 if "arm" in taken else True
            is_in_order = (values != values.shift()).sum() <= 2 * values.nunique()
            if values.nunique() > 2 and several and (is_in_order or not in_unit_rows):
                options.append(column)
        return max(options, key=lambda column: self.text(column).nunique(), default=None)
