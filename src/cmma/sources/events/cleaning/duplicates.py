"""Events that a log holds twice: under one `event_id`, as identical rows, or in exports that overlap.

Rows are compared in the columns that metrics use, as a second load may stamp its rows anew.
Two real events can look alike. By chance, though, a unit repeats an event in the next tick of the clock about twice as
often as in the same tick. So such `neighbours` show how many `copies` to expect.
"""

import re
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from functools import cache, partial

import numpy as np
import pandas as pd

from cmma.common.errors import InputError, ambiguous
from cmma.common.text import listing, name_key, words_of
from cmma.sources.events.join import day_text
from cmma.sources.events.rows import NO_ID, LogPlan, RawSource, Scan, event_rows
from cmma.sources.events.shortcuts import near_repeats, split_repeats
from cmma.sources.names import names_a_time
from cmma.store.queries import query
from cmma.tables.backend import Backend, Local
from cmma.tables.formats import reading_of
from cmma.tables.table import Column

# Copies are beyond chance above this many for each neighbour, which leaves room for bursts, and a few more.
_PER_NEIGHBOUR, _FEW = 4, 5
# That each of this many rows is repeated equally often is no chance.
_MANY = 20
_SAMPLED_ROWS, _MOST_SUSPECTS = 10_000, 3
# Ids of these are shared by several events.
_SHARED = re.compile("user|visit|session|device|anon|account|client|customer|cookie|search|query|mail|(^| )ip( |$)")
_NAME_AN_ID = 'name a column that tells events apart, as in columns = { event_id = "…" }'
_KEEP = 'If they are separate events, set duplicates = "keep"'


def event_id_column(backend: Backend, scan: Scan) -> Column | None:
    """The column of `event_id`. One that only has that name is passed over if units share its values, as of types."""
    if "event_id" not in scan.roles or scan.source.duplicates == "keep":
        return None
    if "event_id" not in scan.source.columns:
        ((_, ids, pairs),) = _sample_ids(backend, scan, [scan.roles["event_id"]])
        if pairs > 2 * ids:
            return None
    return scan.roles["event_id"]


def _sample_ids(backend: Backend, scan: Scan, columns: Sequence[Column]) -> list[tuple[int, int, int]]:
    """For each column in the first rows: its filled cells, its values, and its distinct pairs with a unit."""
    cells = ", ".join(f"{sql} as {name}" for name, sql in scan.named("id", columns).items())
    first = f"select {cells}, {scan.table.key(scan.roles['unit'])} as unit from {scan.table.relation}"
    with reading_of(backend.db, scan.table.files) if isinstance(backend, Local) else nullcontext():
        sample = backend.stage(f"{first} limit {_SAMPLED_ROWS}").relation
    counts = (
        f"""select {index} as position, sum(copies) as filled, count(distinct id) as ids, count(id) as pairs from (
            select id{index} as id, unit, count(id{index}) as copies from {sample} group by id{index}, unit) as pairs"""
        for index in range(len(columns))
    )
    rows = backend.run(" union all ".join(counts)).astype(float).fillna(0).sort_values("position")
    return list(rows[["filled", "ids", "pairs"]].itertuples(index=False, name=None))


def tested_columns(plan: LogPlan) -> list[str]:
    """The columns of which some metric takes several values. The metrics that count an event tell of the others."""
    wheres = [metric.where for _, metric in plan.values.values()]
    return sorted({name for where in wheres for name in where if len(where[name]) > 1})


def unused_columns(scan: Scan, plan: LogPlan) -> list[Column]:
    table = scan.table
    used = {scan.roles["unit"], scan.roles["time"], *plan.value_columns(table).values()}
    # pandas writes its index without a header, and a second export numbers its rows anew.
    named = (c for c in table.columns if c.name.strip() and not c.name.startswith(("Unnamed: ", "__index_level_")))
    return [column for column in named if column not in used and not column.is_constant]


def possible_ids(backend: Backend, scan: Scan, plan: LogPlan) -> list[str]:
    """The unused columns that look like an event's id in the first rows: values seldom repeat, never among units."""
    columns = [
        column
        for column in unused_columns(scan, plan)
        if not (column.is_typed_time or column.shape or column.type in ("FLOAT", "DOUBLE") or names_a_time(column.name))
        and not _SHARED.search(" ".join(words_of(column.name)))
    ]
    if plan.source.duplicates == "keep" or not columns:
        return []
    counts = zip(columns, _sample_ids(backend, scan, columns), strict=True)
    fitting = [c.name for c, (filled, ids, pairs) in counts if ids >= max(filled / 4, pairs / 1.01, _MANY)]
    return fitting[:_MOST_SUSPECTS]


def _copies(
    raw: RawSource, plan: LogPlan, rows: str, keys: Sequence[str], comparable: str
) -> tuple[pd.DataFrame, str, str | None]:
    """The rows of copy_counts.sql, a query for the first of each copied row, and any for the rows that it lacks."""
    repeats, rest = split_repeats(raw.backend, rows, comparable, keys)
    numbered = partial(query, "events/numbered_copies", events=repeats, keys=keys, comparable=comparable)
    found = raw.describe(raw.backend.run(query("events/copy_counts", numbered=numbered(values=plan.values))))
    return found, f"select * from ({numbered(values=[])}) as numbered where copy_number = 1", rest


def refuse_retries(raw: RawSource, plan: LogPlan, rows: str, ids: Mapping[str, str]) -> None:
    """Raise if rows that share a value of one of the `ids` agree as copies do. Those are names by their alias."""
    for alias, name in ids.items():
        found, *_ = _copies(raw, plan, rows, ["unit", alias], f"unit is not null and {alias} is not null")
        if (copies := found["copies"].sum()) > _FEW + 10 * found["conflicts"].sum():
            raise ambiguous(
                plan.source.location,
                f'{copies:,.0f} events repeat the "{name}" of another, and agree with it in all that is measured',
                ("they are retries, which would count twice", {"columns": {"event_id": name}}),
                ("they are separate events", {"duplicates": "keep"}),
            )


def first_copies(
    raw: RawSource, plan: LogPlan, rows: str, details: Sequence[str], *, identical: bool
) -> tuple[str, pd.Series]:
    """The events with only the first of each id and, if asked, of `identical` rows; and the copies in each file."""
    keys, comparable = ["unit", "event_id"], "unit is not null and event_id is not null"
    if identical:
        keys += [f"case when event_id is null then {name} end" for name in ("moment", *plan.values, *details)]
        comparable = "unit is not null"
    found, firsts, rest = _copies(raw, plan, rows, keys, comparable)
    if len(conflicts := found[found["conflicts"] > 0]):
        moment = conflicts["conflict_moment"].iloc[0]
        when = f", as at {np.datetime64(int(moment), 'us').astype('datetime64[s]')}" if moment > 0 else ""
        raise InputError(
            f"{conflicts['file'].iloc[0]}: {conflicts['conflicts'].sum():,.0f} values of `event_id` each stand on rows "
            f"with different values{when}. Keep the right row of each, or name another column as `event_id`. If each "
            'row is an event, set duplicates = "keep" on the source.'
        )
    if found["copies"].any():
        rows = f"select * from {raw.backend.stage(f'{firsts} union all by name {rest}').relation}" if rest else firsts
    return rows, found.groupby("file")["copies"].sum()


def are_exact_copies(raw: RawSource, plan: LogPlan, aliases: str | None) -> bool:
    """Whether the rows that agree in what is measured agree in every other column too."""
    columns = [{name_key(c.name): c for c in unused_columns(scan, plan)} for scan in raw.scans]
    others = {f"other{index}": key for index, key in enumerate(sorted(set().union(*columns)))}
    rows = " union all ".join(
        event_rows(scan, plan, aliases, {a: scan.table.name(own[k]) if k in own else NO_ID for a, k in others.items()})
        for scan, own in zip(raw.scans, columns, strict=True)
    )
    measured = [
        "unit",
        "moment",
        *plan.values,
        *(a for a, k in others.items() if k in map(name_key, tested_columns(plan))),
    ]
    counts = (
        f"select count(*) as events from (select distinct {', '.join(keys)} from ({rows}) as logged) as events"
        for keys in (measured, {*measured, *others})
    )
    fewer, more = sorted(raw.backend.run(" union all ".join(counts))["events"])
    return bool(more < 1.01 * fewer)  # a few real events are alike by chance


class IdenticalRows:
    """The rows of a log that have no id, and agree in their unit, time, values and `details`.

    `days` has the log's rows of event_days.sql, and `tick` is the step of its clock.
    """

    def __init__(
        self, backend: Backend, plan: LogPlan, events: str, details: Sequence[str], days: pd.DataFrame, tick: int
    ) -> None:
        self.backend, self.plan, self.events, self.days, self.tick = backend, plan, events, days, tick
        self.rows, self.details = days.groupby("day")["named"].sum(), details
        self._suspects = cache(partial(near_repeats, backend, keys=list(plan.values), tick=tick, days=self.rows))
        is_needless = plan.source.duplicates == "keep" or (days["identified"] >= days["row_count"]).all()
        self.identical = self._count(None if is_needless else events)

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
        if not self.identical["copies"].any():
            return 0
        days = self._by_day(self.identical)
        types = self.identical[self.identical["event_type"] > 0].groupby("event_type").sum()
        if _beyond_chance(types["copies"], types["neighbours"]).any():
            day = days["timed"].idxmax()
            raise InputError(
                f"{self._files(day, 4)}: {days['timed'].sum():,} rows are identical to others in the columns that are "
                f"used, as on {day_text(day)}, which is far more than chance explains. Those events would count twice. "
                f'If they are copies, set duplicates = "drop" on the source. {_KEEP}, or {_NAME_AN_ID}.'
            )
        self._require_single(days)
        self._require_no_overlap()
        return int(days["timed"].sum())

    def _require_no_overlap(self) -> None:
        """Stop where a day's files share events, though each has few copies of its own."""
        files = self.days.groupby("day").size()
        across = self._by_day(self.identical)[files > 1]
        if not across["copies"].any():
            return
        within = self._by_day(self._count(self.events, "file_id"))["copies"][across.index]
        shared, expected = across["copies"] - within, across["neighbours"] + within * (files[across.index] - 1)
        for day in across.index[_beyond_chance(shared, expected) & (shared > across["copies"] - across["timed"])]:
            raise InputError(
                f"{self._files(day, 4)} share {shared[day]:,} events on {day_text(day)}, which would count twice. "
                f"Remove the overlap, or {_NAME_AN_ID}. {_KEEP} on the source."
            )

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
            keys, plan = ["unit", *self.plan.values, *self.details, *more], self.plan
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
