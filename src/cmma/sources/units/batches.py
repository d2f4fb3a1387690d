"""Experiments in batches that are read together. A batch of files stands alone, so any process can take it."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import pandas as pd

from cmma.sources.design.strata import Design
from cmma.sources.events.searches import SearchScores
from cmma.sources.units.layout import UnitTable, stored_rows
from cmma.sources.units.moments import MomentPlan
from cmma.store.queries import Resources, literal, literals
from cmma.tables.backend import Backend
from cmma.tables.table import common_id_type

# A batch ends past the first size where a file ends, and past the second wherever an experiment does.
# Looking for repeated units takes 8 bytes a row of memory, twice over.
BATCH_ROWS = 2_000_000
MOST_ROWS = 26_000_000
# Each arm's moment of a pair of terms takes about as much memory as this many rows, and counts as so many.
ROWS_A_MOMENT = 20


@dataclass(frozen=True)
class Batch:
    """Experiments and their tables.

    Attributes:
        arms, sizes: As for `Units`, but `sizes` counts rows as they are stored.
        is_partial: Whether the tables hold other experiments too.
        starts, ends: From `fact_days`.
        cutoffs: The last day that counts, for the experiments whose rows run on after their end.
        remote: The database that holds the table, unless the tables are files.
    """

    tables: Sequence[UnitTable]
    arms: pd.DataFrame
    sizes: pd.DataFrame
    is_partial: bool
    plan: MomentPlan
    design: Design
    starts: Mapping[str, int]
    ends: Mapping[str, int]
    searches: SearchScores | None
    resources: Resources
    remote: Backend | None
    cutoffs: Mapping[str, int] = field(default_factory=dict)

    @property
    def rows(self) -> int:
        return int(self.sizes["row_count"].sum())

    @property
    def aliases(self) -> dict[str, str]:
        """The column names of the metrics that the tables give, and not the search log."""
        from_log = self.searches.columns if self.searches else {}
        return {metric: alias for metric, alias in self.plan.aliases.items() if metric not in from_log}

    def stored(self, tables: Sequence[UnitTable], carried: Sequence[str]) -> dict[bool, str]:
        """The batch's `stored_rows` in these of its tables."""
        ids = [] if self.searches else [units.roles["unit"] for units in self.tables if "unit" in units.roles]
        mine = f"experiment in (select unnest({literals(self.arms['experiment'].unique())}))" if self.is_partial else ""
        if not self.cutoffs:
            return stored_rows(tables, self.aliases, carried, mine, common_id_type(ids))
        cutoff = " ".join(f"when {literal(name)} then {day}" for name, day in self.cutoffs.items())
        in_time = f"coalesce(row_day - case experiment {cutoff} end, 0) <= 0"
        condition = f"{mine} and {in_time}" if mine else in_time
        return stored_rows(tables, self.aliases, [*carried, "row_day"], condition, common_id_type(ids))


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
