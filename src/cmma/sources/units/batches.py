"""Taking the moments of a batch of experiments. A batch stands alone, so any process can take it."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from cmma.sources.context import map_locally
from cmma.sources.events.searches import SearchScores
from cmma.sources.reading import Reading
from cmma.sources.units.arm_faults import ArmMetric, finish_arms, repeats_by_experiment
from cmma.sources.units.files import UnitFile, first_bad_cells, unit_rows
from cmma.sources.units.moments import MomentPlan
from cmma.sources.units.zeros import without_zeros
from cmma.store.queries import Connection, Resources, connect, job_cursor, literals, query
from cmma.tables.formats import reading_of

Hashes = NDArray[np.uint64]

# A batch ends past the first size where a file ends, and past the second wherever an experiment does.
# Looking for repeated units takes 8 bytes a row of memory, twice over.
BATCH_ROWS = 8_000_000
MOST_ROWS = 26_000_000
# The hashes of so many rows stay in the processor's cache, where they sort fastest, and are still worth a query.
_CACHED_ROWS = 1_000_000
# With more metrics, the sums are so many that it pays to pack the few rows that are not zero into a table first.
_MANY_METRICS = 10
_KEY = "xor(hash(experiment), hash(unit))"


@dataclass(frozen=True)
class Batch:
    """`arms` is from `arm_spellings`. `partial` says that the files also hold other experiments.

    `parts` are its files, in groups that share no experiment. `sizes` has each experiment, arm and row_count.
    """

    parts: Sequence[Sequence[UnitFile]]
    arms: pd.DataFrame
    sizes: pd.DataFrame
    partial: bool
    plan: MomentPlan
    searches: SearchScores | None
    resources: Resources

    @property
    def rows(self) -> int:
        return int(self.sizes["row_count"].sum())

    @property
    def files(self) -> list[UnitFile]:
        return sorted((file for part in self.parts for file in part), key=lambda file: file.table.label)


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


def separate_files(files: Mapping[str, set[str]], rows: Mapping[str, int]) -> list[list[str]]:
    """The experiments' files in small groups that share no experiment, or else in one."""
    groups = [set().union(*map(files.__getitem__, group)) for group in group_experiments(files, rows, _CACHED_ROWS)]
    everything = set().union(*groups)
    return [sorted(group) for group in groups] if sum(map(len, groups)) == len(everything) else [sorted(everything)]


def measure(batch: Batch) -> Reading:
    with job_cursor(batch.resources) as db, reading_of(db, [file.table for file in batch.files]):
        repeated, unnamed = _check_ids(db, batch)
        moments = take_moments(db, batch, repeated)
        if len(_broken(moments)) and any(file.unsettled for file in batch.files):
            batch = replace(batch, parts=[[file.settled(db) for file in part] for part in batch.parts])
            moments = take_moments(db, batch, repeated)
        repeats = db.execute(repeats_by_experiment(repeated)).df() if repeated else None
        reading = finish_arms(batch.plan, moments, batch.arms, repeats, _bad_cells(batch, moments))
    for experiment, rows, total in unnamed:
        reading.note("unit_without_id", rows, total, experiment)
    return reading


def take_moments(db: Connection, batch: Batch, repeated: str | None) -> pd.DataFrame:
    plan, rows, sizes = batch.plan, _rows(batch), None
    if plan.can_skip_zeros and not batch.searches and (active := without_zeros(db, batch.files, batch.rows)):
        rows, sizes = _rows(replace(batch, parts=[active])), _sizes(db, batch, repeated)
        if len(plan.metrics) > _MANY_METRICS:
            db.execute(
                f"create or replace temp table active as select * {'' if repeated else 'exclude (unit)'} from ({rows})"
            )
            rows = "from active"
    wide = db.execute(plan.sql(rows, repeated, centred=False, sizes=sizes)).df()
    again = plan.imprecise(wide)
    parts = [plan.to_long(wide[~wide["experiment"].isin(again)])]
    if again:
        wide = db.execute(plan.sql(_rows(batch, again), repeated, centred=True)).df()
        parts.append(plan.to_long(wide))
    return pd.concat(parts, ignore_index=True)


def _rows(batch: Batch, only: Sequence[str] = (), *, scored: bool = True) -> str:
    experiments = only or (batch.arms["experiment"].unique() if batch.partial else ())
    conditions = []
    if len(experiments):
        conditions.append(f"experiment in (select unnest({literals(experiments)}))")
    if any(file.has_keyless_rows for file in batch.files):
        conditions.append("experiment is not null and arm is not null")
    from_log = batch.searches.columns if batch.searches else {}
    aliases = {metric: alias for metric, alias in batch.plan.aliases.items() if metric not in from_log}
    rows = unit_rows(batch.files, aliases, " and ".join(conditions) or "true", for_searches=bool(from_log))
    return batch.searches.join(rows, batch.plan.aliases) if batch.searches and scored else rows


def _sizes(db: Connection, batch: Batch, repeated: str | None) -> str:
    """A query for each arm's n: the rows that the survey counted, less those of repeated units."""
    db.register("sizes", batch.sizes)
    rows = "select experiment, arm, row_count from sizes"
    if repeated:
        rows += (
            f" union all select experiment, arm, -1 from suspect_rows semi join ({repeated}) using (experiment, unit)"
        )
    return f"select experiment, arm, sum(row_count)::bigint as n from ({rows}) group by all having n > 0"


def _check_ids(db: Connection, batch: Batch) -> tuple[str | None, list[tuple[str, int, int]]]:
    """A query for the repeated units, if there are any; and by experiment, its rows without an id and in all.

    Comparing 64-bit hashes rules out nearly every unit faster than grouping by id can, and in far less
    memory. Units whose hashes meet are then compared by id.
    """
    if not any("unit" in file.roles for file in batch.files):
        return None, []
    named, suspects = 0, []
    suspect_files: list[UnitFile] = []
    id_types = {file.roles["unit"].type if "unit" in file.roles else None for file in batch.files}
    # A hash depends on the id's type, and ids of several types get a common one only when they are read together.
    parts = batch.parts if len(id_types) == 1 else [batch.files]
    for files, (count, found) in zip(parts, map_locally(partial(_screen_ids, batch), parts), strict=True):
        named += count
        if len(found):
            suspects.append(found)
            suspect_files += files
    unnamed = []
    if named < batch.rows:
        rows = _rows(replace(batch, parts=[[file for file in batch.files if "unit" in file.roles]]), scored=False)
        unnamed = db.execute(f"select experiment, count(*) - count(unit), count(*) from ({rows}) group by 1").fetchall()
    if not suspects:
        return None, unnamed
    db.register("suspects", pd.DataFrame({"key": np.concatenate(suspects)}))
    rows = _rows(replace(batch, parts=[suspect_files]), scored=False)
    db.execute(
        f"""create temp table suspect_rows as
        select experiment, arm, unit from ({rows}) where {_KEY} in (select key from suspects);
        create temp table repeated as {query("extract/repeated_units", unit_rows="from suspect_rows")}"""
    )
    return "select * from repeated", unnamed


def _screen_ids(batch: Batch, files: Sequence[UnitFile]) -> tuple[int, Hashes]:
    """How many of the files' rows have an id, and the hashes that occur more than once."""
    count, repeats = 0, []
    for hashes in _hashes(batch, files):
        hashes.sort()
        count += len(hashes)
        repeats.append(hashes[1:][hashes[1:] == hashes[:-1]])
    return count, np.unique(np.concatenate(repeats))


def _hashes(batch: Batch, files: Sequence[UnitFile]) -> Iterator[Hashes]:
    """The hashes of the files' units, in shares that fit in memory and keep all copies of a unit together."""
    passes = math.ceil(batch.rows / MOST_ROWS)
    if passes == 1 and all(file.hashes for file in files):
        experiments = set(batch.arms["experiment"])
        yield np.concatenate([own for file in files if file.hashes for own in file.hashes.of(experiments)])
        return
    rows = _rows(replace(batch, parts=[files]), scored=False)
    with job_cursor(batch.resources) as db:
        for turn in range(passes):
            share = f"where {_KEY} % {passes} = {turn}" if passes > 1 else ""
            # To filter on the id would tidy it twice.
            keys = db.sql(f"select case when unit is not null then {_KEY} end as key from ({rows}) {share}")
            yield np.ma.compressed(keys.fetchnumpy()["key"])


def _broken(moments: pd.DataFrame) -> pd.DataFrame:
    return moments[moments["empty"].notna() & ~np.isfinite(moments["mean"]) & (moments["n"] > 0)]


def _bad_cells(batch: Batch, moments: pd.DataFrame) -> dict[ArmMetric, tuple[str, str]]:
    """Where each arm's first cell is that is no finite number, for the arms whose moments show one."""
    found: dict[ArmMetric, tuple[str, str]] = {}
    for metric, arms in _broken(moments).groupby("metric"):
        with connect(batch.resources) as db:  # unlike a job's cursor, it keeps rows in their order
            for file in batch.files[::-1]:
                found |= first_bad_cells(db, file, metric, set(zip(arms["experiment"], arms["arm"], strict=True)))
    return found
