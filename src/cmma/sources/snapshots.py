"""A snapshot as a number that rises with time. It is written as a date, or as a number such as the experiment's day."""

import math
from collections.abc import Collection

from cmma.common.limits import AGES
from cmma.sources.names import names_a_date
from cmma.store.queries import Connection, literal, query
from cmma.store.shelf import KEPT
from cmma.tables.table import Column, Table

SECONDS_A_DAY = 86_400
# Snapshots from this number on are dates. It is 1973 in Unix seconds.
FIRST_DATE = 10**8
_WEEK = 7


def snapshot_order(table: Table, snapshot: Column | None, number: str | None = None) -> str:
    """SQL that gives all dates in Unix seconds, however they are written, and null for a cell that can't be read.

    `number` is a column with the cell as a number or null, if that may be more than a plain one.
    """
    if snapshot is None:
        return "cast(null as double)"
    return table.order(snapshot, number, is_date=names_a_date(snapshot.name))


def snapshot_day(order: str, *, may_be_plain: bool) -> str:
    """SQL for the day of a `snapshot_order`: since 1970 for a date, and else the number itself if it `may_be_plain`."""
    number = f"when abs({order}) < 1e18 then {order}" if may_be_plain else ""
    return f"floor(case when {order} between {FIRST_DATE} and 1e18 then {order} / {SECONDS_A_DAY} {number} end)"


def nearest_to_age_buckets(ages: str, keys: str) -> str:
    """The rows of the query `ages` that stand for an `age_bucket`, among those that share the columns `keys`."""
    return query("extract/nearest_ages", ages=ages, keys=keys, buckets=list(AGES))


def last_day(days: Collection[float], end: float) -> float:
    """Of the days that an experiment has results for, the one that stands for its end.

    An export may run on when all users have the winner. But a download long before the end is no final result.
    """
    before = max((day for day in days if day <= end), default=-math.inf)
    return before if end - before < _WEEK else min((day for day in days if day > end), default=before)


def fact_days(db: Connection, schema: str = "main", fact: str = "start") -> dict[str, int]:
    """The day since 1970 on which each experiment starts, or ends, where the sources give just one."""
    days = db.execute(
        f"""select experiment, floor(min(number) / {SECONDS_A_DAY})::bigint from {schema}.experiment_facts
        where fact = '{fact}' and abs(number) < 1e12 and source <> {literal(KEPT)}
        group by all having min(number) = max(number) order by all"""
    )
    return dict(days.fetchall())
