"""A file as DuckDB scans it, and SQL that reads its columns as names, numbers and times."""

import csv
import re
from collections.abc import Callable, Collection, Hashable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Self, TypeVar

import duckdb

from cmma.common.errors import InputError
from cmma.common.text import listing, name_key, suggestion, words_of
from cmma.store.queries import OFFLINE, literal
from cmma.tables.nested.paths import TEXT_TYPES, Shape, follow
from cmma.tables.streams import open_text

T = TypeVar("T", bound=Hashable)
Item = TypeVar("Item")
TEXT = "VARCHAR"
_FILE = "file_index"  # DuckDB's name
_CONSTANT = "constant"
_PROBED_CELLS = 2048  # one of DuckDB's vectors, which costs no more than one cell
_INTEGERS = re.compile(r"U?(TINY|SMALL|BIG|HUGE)?INT(EGER)?")
_FIT_BIGINT = re.compile(r"U?(TINYINT|SMALLINT|INTEGER)|BIGINT")
_FRACTIONS = re.compile(r"FLOAT|DOUBLE|DECIMAL\(.*\)")


@dataclass(frozen=True)
class Column:
    """`sql` is an expression. Only a struct, a list or a map has a `shape`."""

    name: str
    sql: str
    type: str = TEXT
    shape: Shape | None = None

    @property
    def is_typed_number(self) -> bool:
        return bool(_INTEGERS.fullmatch(self.type) or _FRACTIONS.fullmatch(self.type)) or self.type == "BOOLEAN"

    @property
    def is_typed_time(self) -> bool:
        return self.type == "DATE" or self.type.startswith("TIMESTAMP")

    @property
    def is_constant(self) -> bool:
        return self.type == _CONSTANT

    @property
    def text(self) -> str:
        return f"cast({self.sql} as varchar)"

    @property
    def as_name(self) -> str:
        """Trimmed text, or null if empty. A whole number stored as 7.0 is the name 7."""
        if _FRACTIONS.fullmatch(self.type):
            return rf"regexp_replace({self.text}, '\.0+$', '')"
        return self.text if _INTEGERS.fullmatch(self.type) or self.type == "UUID" else f"to_id({self.text})"

    @property
    def as_key(self) -> str:
        """The same for an id."""
        return self.as_name if self.is_typed_number or self.type == "UUID" else f"to_unit_id({self.text})"


def common_id_type(columns: Collection[Column]) -> str:
    """A type in which these columns' ids are equal just where their names are. Any is far faster than text."""
    types = {column.type for column in columns}
    if len(types) == 1 and all(column.is_typed_number or column.type == "UUID" for column in columns):
        return types.pop()
    return "BIGINT" if types and all(map(_FIT_BIGINT.fullmatch, types)) else TEXT


def constant(name: str, value: str | None) -> Column:
    return Column(name, "null" if value is None else literal(value), _CONSTANT)


class UnlikeFilesError(Exception):
    """The files of a stack can't be read as one. Those with equal `keys` may be."""

    def __init__(self, keys: Sequence[Hashable]) -> None:
        self.keys = keys


@dataclass(frozen=True)
class Table:
    """One file, or a `stack` of files with the same layout.

    Attributes:
        label: The file as the user knows it.
        path: What is scanned: the file itself, or a converted copy with the same rows.
        reader, options: The DuckDB function that scans it, and its arguments after the path.
        delimiter: Of the scanned text, or None for other formats.
        decimal: The decimal mark of text cells; None where all are taken to be plain numbers or empty.
        notes: Reasons for `read_notes`, on how the file was read.
        keep: SQL for the rows that count, if not all do. `relation` has those, and `scan` all.
        stacked: The files of a stack.
        holds_json: What has been found out about columns of text, by their SQL.
    """

    label: str
    path: Path
    reader: str
    options: str
    columns: tuple[Column, ...]
    delimiter: str | None = None
    has_semicolons: bool = False
    decimal: str | None = None
    day_first: bool = False
    notes: tuple[str, ...] = ()
    keep: str | None = None
    stacked: tuple["Table", ...] = ()
    holds_json: dict[str, bool] = field(default_factory=dict, compare=False, repr=False)

    @property
    def files(self) -> tuple["Table", ...]:
        return self.stacked or (self,)

    @property
    def file(self) -> str:
        """SQL for the place of a row's file among `files`."""
        return f"{_FILE}::integer" if self.stacked else "0::integer"

    @property
    def layout(self) -> Hashable:
        """What files must share to be stacked. One with a column that would hide the file's index shares nothing."""
        columns = tuple(replace(column, sql="") if column.is_constant else column for column in self.columns)
        return self.reader, self.options, columns, self.keep, name_key(_FILE) in self._by_key and self.path

    def agreed(self, choices: Iterable[T]) -> T:
        """The choice that each of `files` makes on how it is read. Raises UnlikeFilesError if they differ."""
        choices = list(choices)
        if len(set(choices)) > 1:
            raise UnlikeFilesError(choices)
        return choices[0]

    @property
    def is_text(self) -> bool:
        return self.reader != "read_parquet"

    @property
    def scan(self) -> str:
        """SQL for all the rows."""
        return replace(self, keep=None).relation

    def only(self, condition: str) -> Self:
        """The table with just the rows that also meet this SQL."""
        return replace(self, keep=f"{self.keep} and ({condition})" if self.keep else f"({condition})")

    @property
    def relation(self) -> str:
        """SQL for the rows that count."""
        paths = ", ".join(table.pattern for table in self.files)
        scan = f"{self.reader}([{paths}], hive_partitioning = false{self.options})"
        scan = f"(select *, {_FILE} from {scan})" if self.stacked else scan
        return f"(select * from {scan} where {self.keep})" if self.keep else scan

    @property
    def pattern(self) -> str:
        """SQL for the path, as a glob that matches nothing else."""
        return literal(re.sub(r"([*?\[])", r"[\1]", str(self.path)))

    @property
    def is_blank(self) -> str:
        """SQL for a row with nothing in it."""
        return f"({' and '.join(f'{c.as_name} is null' for c in self.columns if not c.is_constant)})"

    def find(self, name: str) -> Column | None:
        """The column with this name, or with one that differs only in case and punctuation, or at this dotted path."""
        return self._named(name) or self._at_path(name)

    def require(self, name: str, reason: str) -> Column:
        """What `find` gives. `reason` follows "which" in the error if there is no such column."""
        if column := self.find(name):
            return column
        names = [column.name for column in self.columns]
        raise InputError(
            f'{self.label}: there is no column "{name}", which {reason}.{suggestion(name, names)} '
            f"It has {listing(names, 20)}."
        )

    def _at_path(self, path: str) -> Column | None:
        steps = path.split(".")
        for used in range(len(steps) - 1, 0, -1):
            root = self._named(".".join(steps[:used]))
            if root is None or not (root.shape or root.type in TEXT_TYPES):
                continue
            if not self.reader:
                raise InputError(
                    f'{self.label}: "{path}" is a path into the column "{root.name}", and cmma follows paths only in '
                    "files. Flatten the column in a `query`."
                )
            if (root.shape or self._is_json(root)) and (
                end := follow(root.sql, root.shape or Shape(TEXT), steps[used:])
            ):
                return Column(path, *end)
        return None

    def _is_json(self, column: Column) -> bool:
        """Whether any of the column's first filled cells is JSON, or it has none."""
        if column.sql not in self.holds_json:
            cells = f"select {column.text} as cell from {self.files[0].scan} where cell <> '' limit {_PROBED_CELLS}"
            with duckdb.connect(config=OFFLINE | {"threads": 1}) as db:
                (starts,) = db.execute(f"select list(distinct ltrim(cell)[1]) from ({cells})").fetchall()[0]
            self.holds_json[column.sql] = not starts or "{" in starts or "[" in starts
        return self.holds_json[column.sql]

    def _named(self, name: str) -> Column | None:
        alike = self._by_key.get(name_key(name), [])
        matches = [column for column in alike if column.name.strip() == name]
        matches = matches or [column for column in alike if words_of(column.name) == words_of(name)] or alike
        if len(matches) > 1:
            raise InputError(f'{self.label}: {len(matches)} columns are named "{name}". Rename all but one.')
        return matches[0] if matches else None

    @cached_property
    def _by_key(self) -> dict[str, list[Column]]:
        columns: dict[str, list[Column]] = {}
        for column in self.columns:
            columns.setdefault(name_key(column.name), []).append(column)
        return columns

    def with_columns(self, columns: Iterable[Column]) -> "Table":
        """The table with those of `columns` that it has no namesake of."""
        known = {name_key(column.name) for column in self.columns}
        return replace(self, columns=(*self.columns, *(c for c in columns if name_key(c.name) not in known)))

    def name(self, column: Column) -> str:
        """SQL for the column as trimmed text, or null if empty."""
        return column.as_name

    def key(self, column: Column) -> str:
        """The same for a column of ids."""
        return column.as_key

    def stored(self, column: Column) -> str:
        """SQL that is quick to group by, and never merges two names."""
        return column.sql

    def digest(self, column: Column) -> str:
        """SQL that only tells the values apart, or null if empty. It is compared many times faster than text."""
        cell = column.sql if column.is_typed_number or column.is_typed_time else column.as_name
        return f"nullif(hash({cell}) >> 11, hash(null) >> 11)::double"

    def number(self, column: Column) -> str:
        """SQL for the column as a double: null if missing, NaN if unreadable."""
        if column.is_typed_number:
            return f"cast({column.sql} as double)"
        if self.decimal is None:
            return f"to_plain_number({column.text})"
        return f"to_number({column.text}, '{self.decimal}')"

    def time(self, column: Column) -> str:
        """SQL for the column as a timestamp in UTC, or null."""
        if column.is_typed_time:
            return f"cast({column.sql} as timestamp)"
        return f"to_time({column.text}, {self.day_first})"

    def moment(self, column: Column) -> str:
        """The same in Unix microseconds."""
        return f"epoch_us({self.time(column)})"

    def order(self, column: Column, number: str | None = None, *, is_date: bool) -> str:
        """SQL for a time in Unix seconds, for any other number as it is, and else null.

        Args:
            number: SQL for the cell as a number or null, if that may be more than a plain one.
            is_date: Whether the header names a date. Under one such as time_since_start, 43200 is no spreadsheet's day.
        """
        time = f"epoch({self.time(column)})"
        if column.is_typed_time:
            return time
        number = number or f"try_cast({column.text} as double)"
        date = f"number_to_time({number})" if is_date else f"packed_date({number})"
        # The usual date is tried first, as failing to read a number is slow.
        usual = f"case when {column.text} like '____-__-__' then epoch(try_cast({column.text} as date)) end"
        return f"coalesce({usual}, epoch({date}), {number}, {time})"

    def may_be_number(self, column: Column) -> bool:
        """Whether `number` can be asked for it, whatever it holds."""
        return True

    def file_rows(self, ordinals: Iterable[int]) -> dict[int, int]:
        """Map the scan's row numbers, from 1, to the file's, which also count titles, header and blank rows."""
        wanted = set(ordinals)
        if self.delimiter is None:
            return {ordinal: ordinal for ordinal in wanted}
        rows_by_ordinal: dict[int, int] = {}
        with open_text(self.path, self.label) as stream:
            filled = (row for row, cells in enumerate(csv.reader(stream, delimiter=self.delimiter), 1) if cells)
            for ordinal, row in zip(range(max(wanted, default=0) + 1), filled, strict=False):
                if ordinal in wanted:
                    rows_by_ordinal[ordinal] = row
        return {ordinal: rows_by_ordinal.get(ordinal, ordinal + 1) for ordinal in wanted}


def stack(tables: Sequence[Table]) -> Table:
    """Files of one `layout` as one table, in which a constant has the value of each row's own file."""
    if len(tables) == 1:
        return tables[0]
    columns = (
        replace(alike[0], sql=f"([{', '.join(column.sql for column in alike)}]::text[])[{_FILE}::integer + 1]")
        if len(set(alike)) > 1
        else alike[0]
        for alike in zip(*(table.columns for table in tables), strict=True)
    )
    return replace(tables[0], columns=tuple(columns), stacked=tuple(tables))


def select_from(selections: Iterable[tuple[Table, str]]) -> str:
    """Each table's select list over that table, as one query. Like files share a scan."""
    alike = grouped(selections, lambda pair: (pair[1], pair[0].layout))
    return " union all ".join(
        f"select {pairs[0][1]} from {stack([table for table, _ in pairs]).relation}" for pairs in alike
    )


def grouped(items: Iterable[Item], key: Callable[[Item], Hashable]) -> list[list[Item]]:
    """The items that share a key, in their order."""
    groups: dict[Hashable, list[Item]] = {}
    for item in items:
        groups.setdefault(key(item), []).append(item)
    return list(groups.values())
