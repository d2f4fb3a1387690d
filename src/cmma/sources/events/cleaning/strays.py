"""Times far outside the rest of a table, such as those of a clock that was reset to 1970."""

import time
from collections.abc import Mapping

import numpy as np
import pandas as pd

from cmma.common.errors import InputError
from cmma.config import Source
from cmma.sources.events.join import DAY, NEVER, day_text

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
        if is_reset or (is_thin and (gap > _YEAR / 4 or not are_many(beyond.sum(), rows.sum()))):
            return int(days[edge])
    return int(days[-1])


def are_many(lost: int, total: int) -> bool:
    return lost > max(_TOLERATED_ROWS, _TOLERATED_SHARE * total)


def require_few(strays: pd.DataFrame, total: int, what: str, source: Source) -> None:
    """Stop if too many of `total` rows are `strays`, which are rows of `file_spans`."""
    if are_many(lost := strays["row_count"].sum(), total) and not source.bad_times:
        example = strays.loc[strays["row_count"].idxmax()]
        raise InputError(
            f"{example['file']}: {lost:,} of {total:,} {what} have a time far outside the rest, such as "
            f'{day_text(example["first_moment"] // DAY)}. Correct them, or set bad_times = "drop" on the source to '
            "leave them out."
        )


def without_stray_exposures(
    spans: pd.DataFrame, source: Source, starts: Mapping[str, int], ends: Mapping[str, int]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The assignments' rows of `file_spans`, split into the usual and the stray."""
    spans = spans.assign(day=spans["first_moment"] // DAY)
    by_day = spans.groupby(["experiment", "day"])["row_count"].sum()
    steps = by_day.reset_index().groupby("experiment")["day"].diff()
    is_stray = pd.Series(False, spans.index)
    for name in by_day.index[(steps > _WEEK).to_numpy()].unique("experiment"):
        counts, rows = by_day[name], spans[spans["experiment"] == name]
        middle, ended = counts.index[counts.cumsum() >= counts.sum() / 2][0], ends.get(name, NEVER)
        # Exposures soon before the start, and any after the end, have rules of their own.
        core = (starts[name] // DAY - _YEAR if name in starts else middle, NEVER if is_past(ended) else middle)
        strays = rows[~rows["day"].isin(usual_days(counts, core, _WEEK))]
        require_few(strays, counts.sum(), f"exposures to {name}", source)
        is_stray[strays.index] = True
    return spans[~is_stray], spans[is_stray]


def is_past(moment: int) -> bool:
    return moment <= time.time() * 1e6


def stray_notes(strays: pd.DataFrame) -> pd.DataFrame:
    """Rows for `read_notes`, in which each file's name comes with one of its stray days."""
    files = strays.groupby("file").agg(affected=("row_count", "sum"), moment=("first_moment", "min"))
    quoted = [f"{file} ({day_text(moment // DAY)})" for file, moment in files["moment"].items()]
    return pd.DataFrame({"reason": "stray_time", "file": quoted, "affected": files["affected"].to_numpy(), "total": 0})
