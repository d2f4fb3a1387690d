"""Telling a log whose old days have rotated away from one whose events were corrected."""

import hashlib
from collections.abc import Mapping, Sequence

import pandas as pd

from cmma.sources.cache import SourceStore
from cmma.sources.events.join import DAY
from cmma.sources.events.windows import Coverage, EventWindow

# A correction may empty a day that had fewer events than this.
_MANY = 20


def without_rotated(
    store: SourceStore, windows: Mapping[str, EventWindow], logs: Sequence[Coverage]
) -> dict[str, EventWindow]:
    """The experiments to join. With `keep_vanished`, one that has lost a day comes back as it was last read instead.

    Either way, its rows of `file_spans` say how many events each metric had on each day when it was joined.
    """
    metrics = {
        name: (log.first, log.events[name].to_dict(), _digest(log.plan.source.where, metric.where, metric.value))
        for log in logs
        for name, metric in log.plan.values.values()
    }
    before = store.db.execute("select distinct * exclude (source) from previous.file_spans").df()
    rotated = set()
    for row in before.itertuples() if store.config.keep_vanished else ():
        if row.experiment in windows and row.metric in metrics:
            window, day, (log_start, events, digest) = (
                windows[row.experiment],
                row.first_moment // DAY,
                metrics[row.metric],
            )
            # Exposures may have rotated too, so only a start makes an early day needless.
            is_needed = min(window.days[0], window.bounds.begun // DAY) <= day <= window.days[1]
            is_gone = day not in events and (day < log_start or row.row_count >= _MANY)
            is_redefined = pd.notna(row.digest) and row.digest != digest
            if is_needed and is_gone and not is_redefined:
                rotated.add(row.experiment)
    joined = {name: window for name, window in windows.items() if name not in rotated}
    held = [
        (name, metric, day * DAY, (day + 1) * DAY - 1, int(events[day]), digest)
        for name, window in joined.items()
        for metric, (_, events, digest) in metrics.items()
        for day in range(window.days[0], window.days[1] + 1)
        if day in events
    ]
    columns = ["experiment", "metric", "first_moment", "last_moment", "row_count", "digest"]
    store.add_rows("file_spans", pd.DataFrame(held, columns=columns))
    store.add_rows("file_spans", before[before["experiment"].isin(rotated)])
    return joined


def _digest(*settings: object) -> str:
    return hashlib.sha256(repr(settings).encode()).hexdigest()[:16]
