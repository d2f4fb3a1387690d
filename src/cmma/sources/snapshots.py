"""A snapshot as a number that rises with time. It is written as a date, or as a number such as the experiment's day."""

from cmma.sources.names import names_a_date
from cmma.tables.table import Column, Table


def snapshot_order(table: Table, snapshot: Column | None, number: str | None = None) -> str:
    """SQL that gives all dates in Unix seconds, however they are written, and null for a cell that can't be read.

    `number` is a column with the cell as a number or null, if that may be more than a plain one.
    """
    if snapshot is None:
        return "null::double"
    time = f"epoch({table.time(snapshot)})"
    if snapshot.is_typed_time:
        return time
    number = number or f"try_cast({snapshot.text} as double)"
    # Under a header such as time_since_start, 43200 is no spreadsheet's day.
    date = f"number_to_time({number})" if names_a_date(snapshot.name) else f"packed_date({number})"
    return f"coalesce(epoch({date}), {number}, {time})"
