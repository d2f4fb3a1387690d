"""Events that a log holds twice: under one `event_id`, as identical rows, or in exports that overlap.

Two real events can look alike. By chance, though, a unit repeats an event in the next tick of the clock about twice as
often as in the same tick. So such `neighbours` show how many `copies` to expect.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from pathlib import Path

import numpy as np
import pandas as pd

from cmma.common.errors import InputError
from cmma.common.text import listing
from cmma.config import Source
from cmma.sources.events.join import DAY, day_text
from cmma.sources.events.rows import Cells, LogPlan
from cmma.sources.roles import find_roles
from cmma.sources.scratch import save
from cmma.store.queries import Connection, query
from cmma.tables.table import Column, Table

# Copies are beyond chance above this many for each neighbour, which leaves room for bursts, and a few more.
_PER_NEIGHBOUR, _FEW = 4, 5
# That each of this many rows is repeated equally often is no chance.
_MANY = 20
# A sort key has 6 bits for the day, 4 for the type of event, and 54 for the row. Type 0 is a date without a time.
_DAYS_AT_ONCE, _TYPES, _ROW_BITS = 64, 16, 54
_ROWS_AT_ONCE, _SAMPLED_ROWS = 4_000_000, 10_000
_MEND = (
    'If they are copies, name a column that tells events apart, as in columns = { event_id = "…" }, or set '
    'duplicates = "drop" on the source. If they are separate events, set duplicates = "keep".'
)


@dataclass(frozen=True)
class Tally:
    """One day of a log. `copies` and `neighbours` are by type of event. `times` divides how often each row occurs."""

    rows: int
    copies: Sequence[int]
    neighbours: Sequence[int]
    times: int

    @property
    def distinct(self) -> int:
        return self.rows - sum(self.copies)


def event_id_column(cells: Cells, source: Source, run: Callable[[str], pd.DataFrame]) -> Column | None:
    """The column of `event_id`. One that only has that name is passed over if units share its values, as of types."""
    roles = find_roles(cells.table, source)
    if "event_id" not in roles or source.duplicates == "keep":
        return None
    if "event_id" not in source.columns:
        sample = f"""select {cells.name(roles["event_id"])} as id, {cells.key(roles["unit"])} as unit
            from {cells.relation} limit {_SAMPLED_ROWS}"""
        pairs = f"select distinct id, unit from ({sample}) as cells"
        counts = run(f"select count(distinct id) as ids, count(id) as pairs from ({pairs}) as pairs")
        if counts["pairs"][0] > 2 * counts["ids"][0]:
            return None
    return roles["event_id"]


def other_columns(table: Table, plan: LogPlan) -> list[Column]:
    """The columns that can tell two events apart, besides the unit, the time and the amounts."""
    roles = find_roles(table, plan.source)
    read: set[Column | None] = {roles["unit"], roles["time"], *plan.amounts(table)}
    # Where every metric takes one value of a column, the metrics that count an event already say which it has.
    wheres = [metric.where for _, metric in plan.values.values()]
    read |= {table.find(name) for name in wheres[0] if all(len(where.get(name, ())) == 1 for where in wheres)}
    # pandas writes its index without a header, and a second export numbers its rows anew.
    named = (c for c in table.columns if c.name.strip() and not c.name.startswith(("Unnamed: ", "__index_level_")))
    return [column for column in named if column not in read and not column.is_constant]


def without_copies(
    db: Connection, staged: str, plan: LogPlan, labels: Sequence[str], scratch: Path, *, identical: bool
) -> tuple[str, dict[int, int]]:
    """The staged events, with the first of each id and, if asked, of `identical` rows; and the copies by place."""
    values = ", ".join(plan.values)
    row = f"hash(unit, hash(moment, content, {values}))" if identical else "null"
    keyed = f"(select *, if(event_id is null, {row}, hash(unit, hash(event_id))) as event from {staged})"
    repeated = save(
        db,
        f"""select event, min(hash({values})) <> max(hash({values})) as differs, min(place) as first_place,
            min(moment) as first_moment
        from {keyed} where event is not null and unit is not null group by event having count(*) > 1""",
        scratch,
    ).relation
    conflicts = f"select count(*), min((first_place, first_moment)) from {repeated} where differs"
    count, example = db.execute(conflicts).fetchall()[0]
    if count:
        raise ids_conflict(labels[example[0]], count, example[1])
    ranked = f"""select *, row_number() over (partition by event order by moment, place) as copy
        from {keyed} semi join {repeated} using (event)"""
    ranked = save(db, ranked, scratch).relation
    copies = dict(db.execute(f"select place, count(*) from {ranked} where copy > 1 group by place").fetchall())
    if not copies:
        return staged, {}
    firsts = f"""select * exclude (event) from {keyed} anti join {repeated} using (event)
        union all select * exclude (event, copy) from {ranked} where copy = 1"""
    return save(db, firsts, scratch).relation, copies


def ids_conflict(label: str, count: int, moment: int | None) -> InputError:
    when = f", as at {np.datetime64(int(moment), 'us').astype('datetime64[s]')}" if pd.notna(moment) and moment else ""
    return InputError(
        f"{label}: {count:,} values of `event_id` each stand on rows with different values{when}. Keep the right row "
        'of each, or name another column as `event_id`. If each row is an event, set duplicates = "keep" on the source.'
    )


def event_type(plan: LogPlan) -> str:
    """SQL for the number of the first metric that counts an event, so that rare copies show among common events."""
    cases = "".join(
        f" when {value} {'= 1' if value in plan.flags else 'is not null'} then {index}"
        for index, value in zip(range(1, _TYPES - 1), plan.values, strict=False)
    )
    return f"case when moment % {DAY} = 0 then 0{cases} else {_TYPES - 1} end"


def tally_days(db: Connection, staged: str, plan: LogPlan, days: pd.Series, tick: int, *alike: str) -> dict[int, Tally]:
    """Count the rows that agree in their unit, values and the columns `alike`. `days` has the rows of each day."""
    row = f"hash(unit, hash({', '.join([*plan.values, *alike])})) >> {65 - _ROW_BITS}"
    tallies: dict[int, Tally] = {}
    for batch in _batches(days):
        # With the time added to a hash, sorting brings copies and neighbours next to each other.
        slot = f"(moment // {DAY} - {batch[0]}) * {_TYPES} + {event_type(plan)}"
        keys = db.execute(
            f"""select ({slot})::ubigint * {2**_ROW_BITS}::ubigint + ({row}) + (moment % {DAY})::ubigint as key
            from {staged} where moment >= {batch[0] * DAY} and moment < {(batch[-1] + 1) * DAY} and unit is not null"""
        ).fetchnumpy()["key"]
        keys.sort()
        firsts = np.arange(1, _DAYS_AT_ONCE, dtype=np.uint64) * np.uint64(_TYPES << _ROW_BITS)
        by_day = np.split(keys, np.searchsorted(keys, firsts))
        tallies |= {day: _tally(by_day[day - batch[0]], tick) for day in batch}
    return tallies


def _batches(days: pd.Series) -> Iterator[list[int]]:
    batch: list[int] = []
    rows = 0
    for day, more in days[days.index >= 0].items():
        if batch and (rows + more > _ROWS_AT_ONCE or day - batch[0] >= _DAYS_AT_ONCE):
            yield batch
            batch, rows = [], 0
        batch, rows = [*batch, int(day)], rows + more
    if batch:
        yield batch


def _tally(keys: np.ndarray, tick: int) -> Tally:
    steps = np.diff(keys)
    close = np.flatnonzero(steps <= tick)
    types, is_copy = (keys[close] >> np.uint64(_ROW_BITS)).astype(int) % _TYPES, steps[close] == 0
    times = np.gcd.reduce(np.unique(keys, return_counts=True)[1]) if 2 * is_copy.sum() >= len(keys) else 1
    return Tally(len(keys), np.bincount(types[is_copy]).tolist(), np.bincount(types[~is_copy]).tolist(), int(times))


def is_copied_whole(tallies: Iterable[Tally]) -> bool:
    """Whether every row of a log with times of day is repeated, which only a second export explains."""
    days = list(tallies)
    copies = _totals(day.copies for day in days)
    return all(day.times != 1 for day in days) and sum(copies[1:]) >= max(_MANY, sum(copies[:1]))


def require_chance(tallies: dict[int, Tally], files: Callable[[int], Iterable[str]]) -> int:
    """Stop if there are more identical rows than chance explains, and else count those that have a time of day."""
    copies, neighbours = (_totals(getattr(t, name) for t in tallies.values()) for name in ("copies", "neighbours"))
    for kind, (same, near) in enumerate(zip_longest(copies, neighbours, fillvalue=0)):
        if kind and _beyond_chance(same, near):
            day = max(tallies, key=lambda day: sum(tallies[day].copies[1:]))
            raise too_many_copies(listing(sorted(files(day)), 4), sum(copies[1:]), day)
    for day, tally in tallies.items():
        _require_single(tally, day, files)
    return sum(copies[1:])


def require_no_overlap(across: dict[int, Tally], within: dict[int, Tally], files: Callable[[int], set[str]]) -> None:
    """Stop where a day's files share events, though their other columns differ. `within` counts each file alone."""
    for day, tally in across.items():
        names, own = sorted(files(day)), sum(within[day].copies)
        shared = sum(tally.copies) - own
        if _beyond_chance(shared, sum(tally.neighbours) + own * (len(names) - 1)) and shared > sum(tally.copies[:1]):
            raise InputError(
                f"{listing(names, 4)} share {shared:,} events on {day_text(day)}, which would count twice. Remove the "
                'overlap, or name a column that tells events apart, as in columns = { event_id = "…" }. If they are '
                'separate events, set duplicates = "keep" on the source.'
            )
        _require_single(tally, day, files)


def _require_single(tally: Tally, day: int, files: Callable[[int], Iterable[str]]) -> None:
    if tally.times > 1 and tally.distinct >= _MANY:
        raise InputError(
            f"{listing(sorted(files(day)), 6)}: every event on {day_text(day)} is there {tally.times} times, so "
            "exports overlap. Remove the overlap, or name one in `exclude`. If they are separate events, set "
            'duplicates = "keep" on the source.'
        )


def count_in_database(
    rows: str, plan: LogPlan, tick: int, alike: Sequence[str], run: Callable[[str], pd.DataFrame]
) -> tuple[int, int | None]:
    """The identical rows of the query `rows` that have a time of day, and a day with some if they are beyond chance."""
    columns = ["unit", *plan.values, *alike]
    types = run(query("events/identical_rows", events=rows, keys=columns, event_type=event_type(plan), tick=tick))
    odd = (int(row.day_number) for row in types.itertuples() if _beyond_chance(row.copies, row.neighbours))
    return int(types["copies"].sum()), next(odd, None)


def too_many_copies(label: str, copies: int, day: int) -> InputError:
    return InputError(
        f"{label}: {copies:,} rows are identical to others, as on {day_text(day)}, which is far more than chance "
        f"explains. Those events would count twice. {_MEND}"
    )


def _beyond_chance(copies: int, neighbours: int) -> bool:
    return copies > _PER_NEIGHBOUR * neighbours + _FEW


def _totals(counts: Iterable[Sequence[int]]) -> list[int]:
    return [sum(alike) for alike in zip_longest(*counts, fillvalue=0)]
