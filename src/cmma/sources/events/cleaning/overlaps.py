"""Counting identical rows on each day of a log in files, where the day's files have changed since the last run."""

import hashlib
import json
from collections.abc import Callable, Collection, Sequence
from dataclasses import astuple, dataclass
from functools import cached_property

import pandas as pd

from cmma.sources.cache import SourceStore
from cmma.sources.events.calendar import LogDays
from cmma.sources.events.cleaning.duplicates import Tally, require_chance, require_no_overlap, tally_days
from cmma.sources.events.join import DAY
from cmma.sources.reading import Reading
from cmma.tables.files import SourceFile


@dataclass(frozen=True)
class DailyCopies:
    """`before` has the log's last rows of `file_spans`. `staged` gives a relation with the events of some files."""

    store: SourceStore
    days: LogDays
    files: Sequence[SourceFile]
    before: pd.DataFrame
    staged: Callable[[Collection[str]], str]
    drops_identical: bool

    @cached_property
    def tallies(self) -> dict[int, Tally]:
        """The identical rows of each day."""
        kept = {day: Tally(*json.loads(self._known[key])) for day, key in self._keys.items() if key in self._known}
        return dict(sorted((kept | self._count(self._changed, "content", "event_id")).items()))

    def check(self) -> None:
        """Stop if events would count twice, and else keep the tallies for the next run."""
        reading = Reading()
        reading.note("identical_events", require_chance(self.tallies, self._files.__getitem__))
        shared = [day for day in self._changed if len(self._files[day]) > 1]
        across = self._count(shared, "event_id")
        across = {day: tally for day, tally in across.items() if tally.distinct < tally.rows}
        require_no_overlap(across, self._count(list(across), "event_id", "place"), self._files.__getitem__)
        for day, tally in self.tallies.items():
            reading.add_row(
                "file_spans", first_moment=day * DAY, digest=self._keys[day], metric=json.dumps(astuple(tally))
            )
        self.store.add(reading)

    @cached_property
    def _files(self) -> dict[int, set[str]]:
        files: dict[int, set[str]] = {}
        if self.days.plan.source.duplicates != "keep":
            for day, file in zip(self.days.whole["day"], self.days.whole["file"], strict=True):
                files.setdefault(day, set()).add(file)
        return files

    @cached_property
    def _keys(self) -> dict[int, str]:
        """For each day, a digest of all that its tally depends on."""
        stamps, digests = {file.label: file.stamp for file in self.files}, self.days.digests.to_dict()
        settings = [self.days.finest_step, self.drops_identical]
        return {
            day: hashlib.sha256(
                repr([day, digests[day], settings, sorted(map(stamps.__getitem__, files))]).encode()
            ).hexdigest()[:16]
            for day, files in self._files.items()
        }

    @cached_property
    def _known(self) -> dict[str, str]:
        rows = self.before[self.before["file"].isna()]
        return dict(zip(rows["digest"], rows["metric"], strict=True))

    @property
    def _changed(self) -> list[int]:
        return [day for day, key in self._keys.items() if key not in self._known]

    def _count(self, days: Sequence[int], *alike: str) -> dict[int, Tally]:
        if not days:
            return {}
        rows = self.days.whole.groupby("day")["row_count"].sum().loc[list(days)]
        staged = self.staged(set().union(*(self._files[day] for day in days)))
        return tally_days(self.store.db, staged, self.days.plan, rows, self.days.finest_step, *alike)
