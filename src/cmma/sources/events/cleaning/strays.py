"""Times that can't be read, or that lie far outside the rest, such as those of a clock that was reset to 1970."""

import numpy as np
import pandas as pd

from cmma.common.errors import InputError
from cmma.config import Source
from cmma.sources.cache import SourceStore
from cmma.sources.events.join import DAY, NEVER, Calendar, day_text
from cmma.sources.events.rows import RawSource

_WEEK, _YEAR = 7, 365
# A gap is no chance once this many rows were to be expected in it.
_MANY = 20
# A thin tail has a tenth of the rows of the days before it.
_THIN = 0.1
# Up to this share and this number of rows may be lost to bad times, since any large log has some.
_TOLERATED_SHARE, _TOLERATED_ROWS = 0.02, 5


def usual_days(counts: pd.Series, core: tuple[int, int], least_gap: int = 1) -> pd.Index:
    """The days of `counts`, which has rows by day, without those that stray far before or after the `core` days."""
    while True:
        last = _last_usual(counts, core[1], least_gap)
        first = -_last_usual(counts.set_axis(-counts.index)[::-1], -core[0], least_gap)
        if len(usual := counts.loc[first:last]) == len(counts):
            return counts.index
        counts = usual


def _last_usual(counts: pd.Series, core: int, least_gap: int) -> int:
    days, rows = counts.index.to_numpy(), counts.to_numpy()
    for edge in np.flatnonzero((np.diff(days) > least_gap) & (days[1:] > core)):
        gap, beyond = days[edge + 1] - days[edge] - 1, rows[edge + 1 :]
        rate = rows[(days > days[edge] - _WEEK) & (days <= days[edge])].mean()
        is_thin = gap * rate >= _MANY and beyond.max() <= max(1, _THIN * rate)
        # A reset clock puts any number of rows on a day or two, whereas another period of the log goes on for days.
        is_reset = gap > _YEAR and not (days[edge + 3 :] - days[edge + 1 : -2] == 2).any()
        if is_reset or (is_thin and (gap > _YEAR / 4 or not _are_many(beyond.sum(), rows.sum()))):
            return int(days[edge])
    return int(days[-1])


def _are_many(lost: int, total: int) -> bool:
    return lost > max(_TOLERATED_ROWS, _TOLERATED_SHARE * total)


def require_few(strays: pd.DataFrame, total: int, what: str, source: Source) -> None:
    """Stop if too many of `total` rows are `strays`, which has a `row_count` for each `file` and `day`."""
    if _are_many(lost := strays["row_count"].sum(), total) and not source.bad_times:
        example = strays.loc[strays["row_count"].idxmax()]
        raise InputError(
            f"{example['file']}: {lost:,.0f} of {total:,.0f} {what} have a time far outside the rest, such as "
            f'{day_text(example["day"])}. Correct them, or set bad_times = "drop" on the source to '
            "leave them out."
        )


def without_stray_exposures(
    spans: pd.DataFrame, source: Source, calendar: Calendar
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The rows of assignment_spans.sql, split into the usual and the stray."""
    spans = spans.assign(day=spans["first_moment"].astype("int64") // DAY)
    by_day = spans.groupby(["experiment", "day"])["row_count"].sum()
    steps = by_day.reset_index().groupby("experiment")["day"].diff()
    is_stray = pd.Series(False, spans.index)
    for name in by_day.index[(steps > _WEEK).to_numpy()].unique("experiment"):
        counts, rows = by_day[name], spans[spans["experiment"] == name]
        middle, starts = counts.index[counts.cumsum() >= counts.sum() / 2][0], calendar.starts
        # Exposures soon before the start, and any after the end, have rules of their own.
        core = (starts[name] // DAY - _YEAR if name in starts else middle, NEVER if name in calendar.past else middle)
        strays = rows[~rows["day"].isin(usual_days(counts, core, _WEEK))]
        require_few(strays, counts.sum(), f"exposures to {name}", source)
        is_stray[strays.index] = True
    return spans[~is_stray], spans[is_stray]


def note_strays(store: SourceStore, strays: pd.DataFrame) -> None:
    for file, rows in strays.groupby("file"):
        store.note("stray_time", rows["row_count"].sum(), file=file, example=day_text(rows["day"].min()))


def require_times(raw: RawSource, file_id: int, lost: int, total: int, what: str) -> None:
    """Stop if too many of a file's `total` rows have no time."""
    is_most = lost > total / 2 and what == "rows"
    if is_most or (_are_many(lost, total) and not raw.files[file_id].source.bad_times):
        mend = 'Correct them, or set bad_times = "drop" on the source to leave them out.'
        raise InputError(
            f"{raw.files[file_id].table.label}: {lost:,.0f} of {total:,.0f} {what} have no time that can be read, "
            f"such as {_unreadable_time(raw, file_id)}. "
            + ("Is `time` the right column? Write it as in 2026-03-01T10:00:00Z." if is_most else mend)
        )


def note_undated(raw: RawSource, file_id: int, lost: int, total: int) -> None:
    if lost:
        label = raw.files[file_id].table.label
        raw.store.note("row_without_time", lost, total, file=label, example=_unreadable_time(raw, file_id))


def _unreadable_time(raw: RawSource, file_id: int) -> str:
    file = raw.files[file_id]
    cells = f"select max({file.table.name(file.roles['time'])}) as cell from {file.table.relation}"
    cell = raw.backend.run(f"{cells} where {file.moment} is null")["cell"][0]
    return f'"{cell[:60]}"' if pd.notna(cell) else "an empty cell"
