"""A source of unit rows in files: find the experiments that changed, and take their moments in batches."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from statistics import median

import pandas as pd

from cmma.common.errors import InputError
from cmma.config import Config, Source
from cmma.sources.cache import SourceStore, offered
from cmma.sources.context import Hooks, read_table
from cmma.sources.events.searches import SearchScores
from cmma.sources.reading import Reading
from cmma.sources.snapshots import start_days
from cmma.sources.units.arm_faults import arm_spellings
from cmma.sources.units.batches import BATCH_ROWS, ROWS_A_MOMENT, Batch, group_experiments, separate_files
from cmma.sources.units.files import COMBINED, UnitFile, file_arms
from cmma.sources.units.grain import check_grain
from cmma.sources.units.measure import measure
from cmma.sources.units.moments import MomentPlan
from cmma.sources.units.survey import survey
from cmma.store.queries import Resources, column, job_cursor, literal, literals
from cmma.tables.files import SourceFile
from cmma.tables.formats import reading_of
from cmma.tables.table import TEXT, common_id_type

_FILES_A_JOB = 20
_SURVEY_SHARE = 0.2


@dataclass(frozen=True)
class _Survey:
    files: Sequence[SourceFile]
    source: Source
    config: Config
    resources: Resources


def _survey_files(job: _Survey) -> list[tuple[UnitFile | None, Reading]]:
    """Files of one source are alike, so one in each job is enough to show what a row is."""
    with job_cursor(job.resources) as db:
        look = partial(survey, db, source=job.source, config=job.config, scratch=job.resources.scratch)
        found = [read_table(db, file, job.source, job.config, job.resources, look) for file in job.files]
        if surveyed := [(file, reading.records["file_arms"]) for file, reading in found if file]:
            largest, arms = max(surveyed, key=lambda both: median(arm["row_count"] for arm in both[1]))
            with reading_of(db, [largest.table]):
                check_grain(db, largest, pd.DataFrame(arms), job.source, job.config)
        return found


class UnitSource:
    """Call `survey`, then `measure`. Between them, `opened` has the files that will be read."""

    def __init__(self, store: SourceStore, files: Sequence[SourceFile], resources: Resources, hooks: Hooks) -> None:
        self.store, self.files, self.resources, self.hooks = store, files, resources, hooks
        self.opened: dict[str, UnitFile] = {}
        self.touched: set[str] = set()
        self.starts = start_days(store.db)

    def survey(self) -> None:
        store, db = self.store, self.store.db
        reusable = store.reusable(self.files)
        store.carry_files(reusable)
        for file, reading in self._open([file for file in self.files if file.label not in reusable]):
            store.add(reading, file)
        store.flush()
        mine = f"source = {literal(store.id)}"
        self.touched = set(
            column(
                db,
                f"""select experiment from (from file_arms union all from previous.file_arms)
                where {mine} and file not in (select unnest({literals(reusable)}))
                union select experiment from file_arms anti join previous.arm_moments using (source, experiment)
                where {mine}""",
            )
        )
        arms = file_arms(db, store.id)
        if store.source.rows in COMBINED:  # their snapshots count from the start
            self.touched |= {name for name, _ in self.starts.items() ^ start_days(db, "previous").items()}
        store.carry_experiments(set(arms["experiment"]) - self.touched)
        also = set(arms["file"][arms["experiment"].isin(self.touched)]) - self.opened.keys()
        list(self._open([file for file in self.files if file.label in also]))

    def measure(self, searches: SearchScores | None) -> None:
        everything = file_arms(self.store.db, self.store.id)
        groups = self._by_metrics(everything, list(searches.columns) if searches else [])
        batches = [
            batch
            for metrics, experiments in groups.items()
            if metrics
            for batch in self._batches(everything, experiments, metrics, searches)
        ]
        done, total = 0, sum(batch.rows for batch in batches)
        for batch, reading in zip(batches, self.hooks.map(measure, batches), strict=True):
            self.store.add(reading)
            self.store.flush_if_large()
            done += batch.rows
            self._report(1 - (1 - _SURVEY_SHARE) * (1 - done / total))

    def _open(self, files: Sequence[SourceFile]) -> Iterator[tuple[SourceFile, Reading]]:
        store = self.store
        chunks = [files[start : start + _FILES_A_JOB] for start in range(0, len(files), _FILES_A_JOB)]
        jobs = [_Survey(chunk, store.source, store.config, self.resources) for chunk in chunks]
        for chunk, results in zip(chunks, self.hooks.map(_survey_files, jobs), strict=True):
            for file, (opened, reading) in zip(chunk, results, strict=True):
                if opened:
                    self.opened[file.label] = opened
                yield file, reading
            self._report(_SURVEY_SHARE * len(self.opened) / len(self.files))

    def _report(self, share: float) -> None:
        self.hooks.progress(share, f"Reading {self.store.source.location}")

    def _by_metrics(self, arms: pd.DataFrame, from_log: list[str]) -> dict[tuple[str, ...], list[str]]:
        """The experiments to measure, by the metrics that all their files give.

        A wide file must have all the named metrics that any other file has. One that came by a pattern may be new.
        """
        source, config = self.store.source, self.store.config
        own = [metric for metric in config.recipe.metrics if metric not in from_log]
        by_file = {label: offered(own, offers, source) for label, offers in self.store.offers.items() if offers}
        metrics = [metric for metric in own if any(metric in found for found in by_file.values())]
        lacking = {}
        for label, found in by_file.items():
            is_long = len(offered(["metric", "value"], self.store.offers[label], source)) == 2
            lacking[label] = [] if is_long else [metric for metric in metrics if metric not in found]
            if named := [metric for metric in lacking[label] if metric not in config.matched]:
                raise InputError(
                    f'{label}: there is no column "{named[0]}", which other files of its source have. '
                    "Add it, or give such files a source of their own."
                )
        absent: dict[str, set[str]] = {}
        for experiment, label in zip(arms["experiment"].tolist(), arms["file"].tolist(), strict=True):
            if experiment in self.touched:
                absent.setdefault(experiment, set()).update(lacking[label])
        groups: dict[tuple[str, ...], list[str]] = {}
        for experiment, gaps in absent.items():
            groups.setdefault((*(name for name in metrics if name not in gaps), *from_log), []).append(experiment)
        return groups

    def _batches(
        self, everything: pd.DataFrame, names: Sequence[str], metrics: Sequence[str], searches: SearchScores | None
    ) -> Iterator[Batch]:
        arms = everything[everything["experiment"].isin(names)]
        files = arms.groupby("experiment")["file"].agg(set).to_dict()
        rows = arms.groupby("experiment")["row_count"].sum().to_dict()
        plan, spellings = MomentPlan.of(self.store.config, self.store.source, metrics), arm_spellings(arms)
        moments = spellings["experiment"].value_counts() * len(plan.pairs)
        load = {name: count + ROWS_A_MOMENT * moments[name] for name, count in rows.items()}
        for experiments in group_experiments(files, load, BATCH_ROWS):
            groups = separate_files({name: files[name] for name in experiments}, rows)
            labels = [label for group in groups for label in group]
            own = arms[arms["experiment"].isin(experiments)]
            sizes = own[["experiment", "row_count"]].assign(arm=own["key"])
            partial_files = everything["row_count"][everything["file"].isin(labels)].sum() > sizes["row_count"].sum()
            in_batch = spellings[spellings["experiment"].isin(experiments)]
            parts = [[self.opened[label] for label in group] for group in groups]
            ids = [file.roles["unit"] for part in parts for file in part if "unit" in file.roles]
            id_type = TEXT if searches else common_id_type(ids)
            yield Batch(
                parts, in_batch, sizes, bool(partial_files), plan, searches, self.resources, id_type, self.starts
            )
