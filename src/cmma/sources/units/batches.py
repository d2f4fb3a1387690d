"""Experiments in batches that are read together. A batch stands alone, so any process can take it."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import pandas as pd

from cmma.sources.design.strata import Design
from cmma.sources.events.searches import SearchScores
from cmma.sources.units.files import UnitFile, unit_rows
from cmma.sources.units.moments import MomentPlan
from cmma.store.queries import Resources, literals
from cmma.tables.table import TEXT

# A batch ends past the first size where a file ends, and past the second wherever an experiment does.
# Looking for repeated units takes 8 bytes a row of memory, twice over.
BATCH_ROWS = 2_000_000
MOST_ROWS = 26_000_000
# Each arm's moment of a pair of terms takes about as much memory as this many rows, and counts as so many.
ROWS_A_MOMENT = 20


@dataclass(frozen=True)
class Batch:
    """Experiments and their files. `arms` is from `arm_spellings`, and `partial` says that the files hold others too.

    A query of any of its files gives ids as `id_type`, because DuckDB takes the text 007 to equal the number 7.
    `sizes` has each experiment, arm and row_count, and `starts` is from `start_days`.
    """

    files: Sequence[UnitFile]
    arms: pd.DataFrame
    sizes: pd.DataFrame
    partial: bool
    plan: MomentPlan
    searches: SearchScores | None
    resources: Resources
    id_type: str = TEXT
    starts: Mapping[str, int] = field(default_factory=dict)
    design: Design = field(default_factory=Design)

    @property
    def rows(self) -> int:
        return int(self.sizes["row_count"].sum())

    @property
    def aliases(self) -> dict[str, str]:
        """The column names of the metrics that the files give, and not the search log."""
        from_log = self.searches.columns if self.searches else {}
        return {metric: alias for metric, alias in self.plan.aliases.items() if metric not in from_log}

    def query(self, only: Sequence[str] = (), *, scored: bool = True) -> str:
        """A query for its unit rows, or those of `only` some experiments. `scored` adds the search log's metrics."""
        design, condition = self.design.columns, self.condition(only)
        rows = unit_rows(self.files, self.aliases, condition, self.id_type, design, for_searches=bool(self.searches))
        if self.searches and scored:
            return self.searches.join(rows, self.plan.aliases | {f"({name})": name for name in design})
        return rows

    def condition(self, only: Sequence[str] = ()) -> str:
        """SQL for the files' rows that belong to the batch, or to `only` some of its experiments."""
        experiments = only or (self.arms["experiment"].unique() if self.partial else ())
        conditions = []
        if len(experiments):
            conditions.append(f"experiment in (select unnest({literals(experiments)}))")
        if any(file.has_keyless_rows for file in self.files):
            conditions.append("experiment is not null and arm is not null")
        return " and ".join(conditions) or "true"


def group_experiments(files: Mapping[str, set[str]], rows: Mapping[str, int], enough: int) -> Iterator[list[str]]:
    """Pack experiments into groups of `enough` rows, keeping those that share files together as far as sizes allow."""
    batch: list[str] = []
    in_batch: set[str] = set()
    size = 0
    for experiment in sorted(files, key=lambda name: (min(files[name]), name)):
        apart = size >= enough and in_batch.isdisjoint(files[experiment])
        if batch and (apart or size + rows[experiment] > MOST_ROWS):
            yield batch
            batch, in_batch, size = [], set(), 0
        batch.append(experiment)
        in_batch |= files[experiment]
        size += rows[experiment]
    if batch:
        yield batch
