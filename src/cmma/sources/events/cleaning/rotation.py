"""Telling a log whose old days have rotated away from one whose events were corrected."""

from collections.abc import Mapping, Sequence

import pandas as pd

from cmma.sources.events.calendar import LogDays, Need
from cmma.sources.events.join import DAY

# A correction may empty a day that had fewer events than this.
_MANY = 20


def days_held(needs: Mapping[str, Need], logs: Sequence[LogDays]) -> pd.DataFrame:
    """Rows for `file_spans`: the events that each metric has on each of an experiment's days."""
    counts = {metric: by_day.to_dict() for log in logs for metric, by_day in log.by_metric.items()}
    rows = [
        (name, metric, day * DAY, by_day[day])
        for name, need in needs.items()
        for metric, by_day in counts.items()
        for day in range(need.days[0], need.days[1] + 1)
        if day in by_day
    ]
    return pd.DataFrame(rows, columns=["experiment", "metric", "first_moment", "row_count"])


def lost_days(held: pd.DataFrame, needs: Mapping[str, Need], logs: Sequence[LogDays]) -> set[str]:
    """The experiments that still need a day, of those that `days_held` gave, which its log no longer has."""
    days = {
        metric: (log.digests.index[0], set(counts.index)) for log in logs for metric, counts in log.by_metric.items()
    }
    lost = set()
    for row in held.itertuples():
        need, day, (log_start, present) = needs[row.experiment], row.first_moment // DAY, days[row.metric]
        # Exposures may have rotated too, so only a start makes an early day needless.
        is_needed = day <= need.days[1] and (day >= need.days[0] or day >= need.bounds.begun // DAY)
        if is_needed and day not in present and (day < log_start or row.row_count >= _MANY):
            lost.add(row.experiment)
    return lost
