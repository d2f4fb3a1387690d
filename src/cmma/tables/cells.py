"""How a file writes its numbers and dates, and where its bad cells are."""

from collections.abc import Sequence
from dataclasses import replace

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
        table = replace(table, decimal=_decimal(db, table, in_text, source.decimal))
    if in_text := [column for column in times if not column.is_typed_time]:
        order = source.date_order or _date_order(db, table, in_text)
        table = replace(table, day_first=order == "day-first")
    return table


def _decimal(db: Connection, table: Table, columns: Sequence[Column], setting: str | None) -> str | None:
    odd = " or ".join(f"isnan(to_plain_number({column.text}))" for column in columns)
    is_plain = not db.execute(f"select 1 from {table.relation} where {odd} limit 1").fetchall()
    if is_plain and setting != "," and (setting or not table.has_semicolons):
        return None
    if setting:
        return setting
    points, commas, point, comma, unclear_comma, unclear_point = _survey(db, "tables/number_marks", table, columns)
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


def _date_order(db: Connection, table: Table, columns: Sequence[Column]) -> str:
    day_first, month_first, unclear = _survey(db, "tables/date_orders", table, columns)
    mend = 'Set date_order = "day-first" or date_order = "month-first" on its source.'
    if day_first and month_first:
        raise InputError(f'{table.label}: the dates "{day_first}" and "{month_first}" differ in order. {mend}')
    if unclear and not (day_first or month_first):
        problem = f'{table.label}: the date "{unclear}" could be day-first or month-first. {mend}'
        raise AmbiguityError(
            problem, table.label, {"date_order": "day-first" if table.has_semicolons else "month-first"}
        )
    return "day-first" if day_first else "month-first"


def _survey(db: Connection, name: str, table: Table, columns: Sequence[Column]) -> tuple[int, ...]:
    cells = ", ".join(column.text for column in columns)
    return db.execute(query(name, relation=table.relation, cells=cells)).fetchall()[0]


def bad_cell(table: Table, row: int, column: str, text: str, fault: tuple[str, str] | None = None) -> tuple[str, str]:
    """The reason and the detail of a fault in one cell. `fault` is a reason and what is wrong, if it is a number."""
    shown = text if len(text) <= 40 else text[:40] + "…"
    reason, what = fault or _BAD_NUMBERS.get(text.strip(" +-").lower(), ("unreadable_value", "can't be read"))
    return reason, f'{table.label}, row {row:,}, column "{column}": "{shown}" {what}'
