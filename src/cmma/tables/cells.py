"""How a file writes its numbers and dates, and where its bad cells are."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from cmma.common.errors import AmbiguityError, InputError
from cmma.config import Source
from cmma.store.queries import Connection, query
from cmma.tables.table import Column, Table

# One mark this many times as common as the other is the file's; the rest are bad cells.
_CLEAR_MAJORITY = 20
_BAD_NUMBERS = {
    "": ("missing_value", "is empty"),
    "nan": ("missing_value", "is not a number"),
    "inf": ("infinite_value", "is infinite"),
    "infinity": ("infinite_value", "is infinite"),
}


def settle_formats(
    db: Connection, table: Table, source: Source, numbers: Sequence[Column], times: Sequence[Column] = ()
) -> Table:
    """Find the decimal mark and the order of dates from the cells, unless the source sets them."""
    if in_text := [column for column in numbers if not column.is_typed_number]:
        table = replace(table, decimal=table.agreed(_decimal_marks(db, table, in_text, source.decimal)))
    if in_text := [column for column in times if not column.is_typed_time]:
        order: str = source.date_order or table.agreed(
            _date_order(file, *examples) for file, examples in _survey(db, "tables/date_orders", table, in_text)
        )
        table = replace(table, day_first=order == "day-first")
    return table


def _decimal_marks(db: Connection, table: Table, columns: Sequence[Column], setting: str | None) -> list[str | None]:
    """The decimal mark of each of the table's files, or None for one whose numbers are all plain."""
    odd = " or ".join(f"isnan(to_plain_number({column.text}))" for column in columns)
    sql = f"select {table.file} from {table.relation} where {odd} {'group by all' if table.stacked else 'limit 1'}"
    with_odd_cells = {place for (place,) in db.execute(sql).fetchall()}
    is_plain = [
        place not in with_odd_cells and setting != "," and bool(setting or not file.has_semicolons)
        for place, file in enumerate(table.files)
    ]
    if setting or all(is_plain):
        return [None if plain else setting for plain in is_plain]
    surveys = zip(is_plain, _survey(db, "tables/number_marks", table, columns), strict=True)
    return [None if plain else _decimal_mark(file, survey) for plain, (file, survey) in surveys]


def _decimal_mark(table: Table, survey: Sequence[Any]) -> str:
    points, commas, point, comma, unclear_comma, unclear_point = survey
    points, commas = points or 0, commas or 0
    mend = 'Set decimal = "." or decimal = "," on its source.'
    if points > _CLEAR_MAJORITY * commas:
        return "."
    if commas > _CLEAR_MAJORITY * points:
        return ","
    if points:
        raise InputError(f'{table.label}: it has both decimal points ("{point}") and commas ("{comma}"). {mend}')
    if unclear := unclear_comma or (table.has_semicolons and unclear_point):
        problem = f'{table.label}: "{unclear}" could have a decimal mark or a thousands separator. {mend}'
        raise AmbiguityError(problem, table.label, {"decimal": "," if table.has_semicolons else "."})
    return "."


def _date_order(table: Table, day_first: str | None, month_first: str | None, unclear: str | None) -> str:
    """The order that a file's dates show, from an example of each sort that it has."""
    mend = 'Set date_order = "day-first" or date_order = "month-first" on its source.'
    if day_first and month_first:
        raise InputError(f'{table.label}: the dates "{day_first}" and "{month_first}" differ in order. {mend}')
    if unclear and not (day_first or month_first):
        problem = f'{table.label}: the date "{unclear}" could be day-first or month-first. {mend}'
        raise AmbiguityError(
            problem, table.label, {"date_order": "day-first" if table.has_semicolons else "month-first"}
        )
    return "day-first" if day_first else "month-first"


def _survey(db: Connection, name: str, table: Table, columns: Sequence[Column]) -> list[tuple[Table, Sequence[Any]]]:
    """Each of the table's files with its row of the query `name`, or with nulls if it has none."""
    cells = ", ".join(column.text for column in columns)
    surveyed = db.execute(query(name, relation=table.relation, cells=cells, file=table.file))
    nulls = [None] * (len(surveyed.description) - 1)
    rows = {place: row for place, *row in surveyed.fetchall()}
    return [(file, rows.get(place, nulls)) for place, file in enumerate(table.files)]


def bad_cell(table: Table, row: int, column: str, text: str, fault: tuple[str, str] | None = None) -> tuple[str, str]:
    """The reason and the detail of a fault in one cell. `fault` is a reason and what is wrong, if it is a number."""
    shown = text if len(text) <= 40 else text[:40] + "…"
    reason, what = fault or _BAD_NUMBERS.get(text.strip(" +-").lower(), ("unreadable_value", "can't be read"))
    return reason, f'{table.label}, row {row:,}, column "{column}": "{shown}" {what}'
