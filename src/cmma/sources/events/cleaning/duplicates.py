"""Events that a log holds twice: under one `event_id`, as identical rows, or in exports that overlap.

Two real events can look alike. By chance, though, a unit repeats an event in the next tick of the clock about twice as
often as in the same tick. So such `neighbours` show how many `copies` to expect.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
import pandas as pd

from cmma.common.errors import InputError
from cmma.common.text import listing
from cmma.sources.events.join import day_text
from cmma.sources.events.rows import LogPlan, RawSource, Scan
from cmma.sources.events.shortcuts import near_repeats, split_repeats
from cmma.store.queries import query
from cmma.tables.backend import Backend
from cmma.tables.table import Column

# Copies are beyond chance above this many for each neighbour, which leaves room for bursts, and a few more.
_PER_NEIGHBOUR, _FEW = 4, 5
# That each of this many rows is repeated equally often is no chance.
_MANY = 20
_SAMPLED_ROWS = 10_000
_NAME_AN_ID = 'name a column that tells events apart, as in columns = { event_id = "…" }'
_KEEP = 'If they are separate events, set duplicates = "keep"'


@dataclass(frozen=True)
class Events:
    """Two queries for a log's `event_rows`. The `detailed` one, which may cost more, has the columns `details` too."""

    rows: str
    detailed: str
    details: Sequence[str]


def event_id_column(backend: Backend, scan: Scan) -> Column | None:
    """The column of `event_id`. One that only has that name is passed over if units share its values, as of types."""
    table, roles = scan.table, scan.roles
    if "event_id" not in roles or scan.source.duplicates == "keep":
        return None
    if "event_id" not in scan.source.columns:
        sample = f"""select {table.name(roles["event_id"])} as id, {table.key(roles["unit"])} as unit
            from {table.relation} limit {_SAMPLED_ROWS}"""
        pairs = f"select distinct id, unit from ({sample}) as cells"
        counts = backend.run(f"select count(distinct id) as ids, count(id) as pairs from ({pairs}) as pairs")
        if counts["pairs"][0] > 2 * counts["ids"][0]:
            return None
    return roles["event_id"]


def other_columns(scan: Scan, plan: LogPlan) -> list[Column]:
    """The columns that can tell two events apart, besides the unit, the time and the amounts."""
    table = scan.table
    read: set[Column | None] = {scan.roles["unit"], scan.roles["time"], *plan.amount_columns(table).values()}
    # Where every metric takes one value of a column, the metrics that count an event already say which it has.
    wheres = [metric.where for _, metric in plan.values.values()]
    read |= {table.find(name) for name in wheres[0] if all(len(where.get(name, ())) == 1 for where in wheres)}
    # pandas writes its index without a header, and a second export numbers its rows anew.
    named = (c for c in table.columns if c.name.strip() and not c.name.startswith(("Unnamed: ", "__index_level_")))
    return [column for column in named if column not in read and not column.is_constant]


def first_copies(raw: RawSource, plan: LogPlan, events: Events, *, identical: bool) -> tuple[Events, pd.Series]:
    """The events with only the first of each id and, if asked, of `identical` rows; and the copies in each file."""
    backend, keys, comparable = raw.backend, ["unit", "event_id"], "unit is not null and event_id is not null"
    if identical:
        keys += [f"case when event_id is null then {name} end" for name in ("moment", *plan.values, *events.details)]
        comparable = "unit is not null"
    repeats, rest = split_repeats(backend, events.detailed if identical else events.rows, comparable, keys)
    numbered = partial(query, "events/numbered_copies", events=repeats, keys=keys, comparable=comparable)
    found = raw.describe(backend.run(query("events/copy_counts", numbered=numbered(values=plan.values))))
    if len(conflicts := found[found["conflicts"] > 0]):
        moment = conflicts["conflict_moment"].iloc[0]
        when = f", as at {np.datetime64(int(moment), 'us').astype('datetime64[s]')}" if moment > 0 else ""
        raise InputError(
            f"{conflicts['file'].iloc[0]}: {conflicts['conflicts'].sum():,.0f} values of `event_id` each stand on rows "
            f"with different values{when}. Keep the right row of each, or name another column as `event_id`. If each "
            'row is an event, set duplicates = "keep" on the source.'
        )
    if found["copies"].any():
        firsts = f"select * from ({numbered(values=[])}) as numbered where copy_number = 1"
        rows = f"select * from {backend.stage(f'{firsts} union all by name {rest}').relation}" if rest else firsts
        # Rows without an id are as they were, so their details need not be read again.
        events = Events(rows, rows if identical or rest else events.detailed, events.details)
    return events, found.groupby("file")["copies"].sum()


class IdenticalRows:
    """The rows of a log that have no id, and agree in their unit, time and values.

    `days` has the log's rows of event_days.sql, and `tick` is the step of its clock.
    """

    def __init__(self, backend: Backend, plan: LogPlan, events: Events, days: pd.DataFrame, tick: int) -> None:
        self.backend, self.plan, self.events, self.days, self.tick = backend, plan, events, days, tick
        self.rows = days.groupby("day")["named"].sum()
        self._suspects = cache(partial(near_repeats, backend, keys=list(plan.values), tick=tick, days=self.rows))
        is_needless = plan.source.duplicates == "keep" or (days["identified"] >= days["row_count"]).all()
        self.alike = self._count(None if is_needless else events.rows)
        has_copies = events.details and self.alike["copies"].any()
        self.identical = self._count(events.detailed, *events.details) if has_copies else self.alike

    @property
    def is_copied_whole(self) -> bool:
        """Whether every row of a log with times of day is repeated, which only a second export explains."""
        if not self.identical["copies"].any():
            return False
        days = self._by_day(self.identical)
        return (days["times"] != 1).all() and days["timed"].sum() >= max(_MANY, (days["copies"] - days["timed"]).sum())

    def require_chance(self) -> int:
        """Stop if events would count twice, and else count the identical rows that have a time of day."""
        large = self.days[self.days["row_count"] >= _MANY]
        if len(
            twins := large[large.duplicated(["day", "row_count", "checksum"], keep=False)].sort_values(
                ["day", "checksum"]
            )
        ):
            raise InputError(
                f"{twins['file'].iloc[0]} and {twins['file'].iloc[1]} have the very same events on "
                f"{day_text(twins['day'].iloc[0])}, which would count twice. Remove the overlap, or name one in "
                "`exclude`."
            )
        if not self.alike["copies"].any():
            return 0
        days = self._by_day(self.identical)
        types = self.identical[self.identical["event_type"] > 0].groupby("event_type").sum()
        if _beyond_chance(types["copies"], types["neighbours"]).any():
            day = days["timed"].idxmax()
            raise InputError(
                f"{self._files(day, 4)}: {days['timed'].sum():,} rows are identical to others, as on {day_text(day)}, "
                f"which is far more than chance explains. Those events would count twice. If they are copies, "
                f'{_NAME_AN_ID}, or set duplicates = "drop" on the source. {_KEEP}.'
            )
        self._require_single(days)
        self._require_no_overlap()
        return int(days["timed"].sum())

    def _require_no_overlap(self) -> None:
        """Stop where a day's files share events, though their other columns differ."""
        files = self.days.groupby("day").size()
        across = self._by_day(self.alike)[files > 1]
        if not across["copies"].any():
            return
        within = self._by_day(self._count(self.events.rows, "file_id"))["copies"][across.index]
        shared, expected = across["copies"] - within, across["neighbours"] + within * (files[across.index] - 1)
        for day in across.index[_beyond_chance(shared, expected) & (shared > across["copies"] - across["timed"])]:
            raise InputError(
                f"{self._files(day, 4)} share {shared[day]:,} events on {day_text(day)}, which would count twice. "
                f"Remove the overlap, or {_NAME_AN_ID}. {_KEEP} on the source."
            )
        self._require_single(across)

    def _require_single(self, days: pd.DataFrame) -> None:
        for day, times in days["times"][(days["times"] > 1) & (days["rows"] - days["copies"] >= _MANY)].items():
            raise InputError(
                f"{self._files(day, 6)}: every event on {day_text(day)} is there {times} times, so exports overlap. "
                f"Remove the overlap, or name one in `exclude`. {_KEEP} on the source."
            )

    def _count(self, rows: str | None, *more: str) -> pd.DataFrame:
        """The rows of identical_rows.sql, for events that agree in `more` columns too."""
        counts = pd.DataFrame(columns=["day_number", "event_type", "times", "events", "neighbours"])
        if suspects := rows and self._suspects(rows):
            keys, plan = ["unit", *self.plan.values, *more], self.plan
            shape = {"keys": keys, "values": plan.values, "flags": plan.flags, "tick": self.tick}
            counts = self.backend.run(query("events/identical_rows", events=suspects, **shape))
        counts = counts.astype("int64")
        return counts.assign(copies=counts["events"] * (counts["times"] - 1))[
            counts["day_number"].isin(self.rows.index)
        ]

    def _by_day(self, counts: pd.DataFrame) -> pd.DataFrame:
        """Each day's rows, neighbours, copies and `timed` copies. `times` divides how often each row occurs."""
        counts = counts.assign(
            timed=counts["copies"] * (counts["event_type"] > 0), seen=counts["events"] * counts["times"]
        )
        how = dict.fromkeys(["neighbours", "copies", "timed", "seen"], "sum") | {"times": np.gcd.reduce}
        days = counts.groupby("day_number").agg(how).reindex(self.rows.index, fill_value=0)
        return days.assign(rows=self.rows, times=days["times"].where(days["seen"] >= self.rows, 1))

    def _files(self, day: int, most: int) -> str:
        return listing(sorted(self.days["file"][self.days["day"] == day]), most)


def _beyond_chance(copies: pd.Series, neighbours: pd.Series) -> pd.Series:
    return copies > _PER_NEIGHBOUR * neighbours + _FEW
