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
from cmma.sources.design.outside import named_controls, outside_arms
from cmma.sources.design.strata import Design
from cmma.sources.events.searches import SearchScores
from cmma.sources.facts import FactCache
from cmma.sources.reading import Reading
from cmma.sources.snapshots import start_days
from cmma.sources.units.arm_faults import arm_spellings
from cmma.sources.units.batches import BATCH_ROWS, ROWS_A_MOMENT, Batch, group_experiments
from cmma.sources.units.files import COMBINED, UnitFile, file_arms
from cmma.sources.units.grain import check_file_clusters, check_grain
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
class _SurveyJob:
    files: Sequence[SourceFile]
    source: Source
    config: Config
    resources: Resources
    fact_cache: FactCache


def _survey_files(job: _SurveyJob) -> list[tuple[UnitFile | None, Reading]]:
    """Each file's layout and reading. Files of one source are alike, so the grain of only one is checked."""
    with job_cursor(job.resources) as db:
        look = partial(
            survey, db, source=job.source, config=job.config, scratch=job.resources.scratch, fact_cache=job.fact_cache
        )
        results = [read_table(db, file, job.source, job.config, job.resources, look) for file in job.files]
        if surveyed := [(file, reading.single_rows["file_arms"]) for file, reading in results if file]:
            largest, arms = max(surveyed, key=lambda pair: median(arm["row_count"] for arm in pair[1]))
            with reading_of(db, [largest.table]):
                check_grain(db, largest, pd.DataFrame(arms), job.source, job.config)
                check_file_clusters(db, largest, pd.DataFrame(arms), job.source, job.config)
        return results


class UnitSource:
    """Call `survey`, then `measure`. Between them, `opened` has the files that will be read."""

    def __init__(self, store: SourceStore, files: Sequence[SourceFile], resources: Resources, hooks: Hooks) -> None:
        self.store, self.files, self.resources, self.hooks = store, files, resources, hooks
        self.opened: dict[str, UnitFile] = {}
        self.touched: set[str] = set()
        self.fact_cache: FactCache = {}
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
        all_arms = file_arms(self.store.db, self.store.id)
        groups = self._by_metrics(all_arms, list(searches.columns) if searches else [])
        batches = [
            batch
            for metrics, experiments in groups.items()
            if metrics
            for batch in self._batches(all_arms, experiments, metrics, searches)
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
        jobs = [_SurveyJob(chunk, store.source, store.config, self.resources, self.fact_cache) for chunk in chunks]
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
        from_files = [metric for metric in config.recipe.metrics if metric not in from_log]
        by_file = {label: offered(from_files, offers, source) for label, offers in self.store.offers.items() if offers}
        metrics = [metric for metric in from_files if any(metric in names for names in by_file.values())]
        lacking = {}
        for label, names in by_file.items():
            is_long = len(offered(["metric", "value"], self.store.offers[label], source)) == 2
            lacking[label] = [] if is_long else [metric for metric in metrics if metric not in names]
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
        self, all_arms: pd.DataFrame, names: Sequence[str], metrics: Sequence[str], searches: SearchScores | None
    ) -> Iterator[Batch]:
        arms = all_arms[all_arms["experiment"].isin(names)]
        files = arms.groupby("experiment")["file"].agg(set).to_dict()
        rows = arms.groupby("experiment")["row_count"].sum().to_dict()
        plan, spellings = MomentPlan.of(self.store.config, self.store.source, metrics), arm_spellings(arms)
        moments = spellings["experiment"].value_counts() * len(plan.pairs)
        load = {name: count + ROWS_A_MOMENT * moments[name] for name, count in rows.items()}
        controls = named_controls(self.store.db)
        for experiments in group_experiments(files, load, BATCH_ROWS):
            labels = sorted(set().union(*(files[name] for name in experiments)))
            counted = arms[arms["experiment"].isin(experiments)]
            sizes = counted[["experiment", "row_count"]].assign(arm=counted["key"])
            is_partial = bool(all_arms["row_count"][all_arms["file"].isin(labels)].sum() > sizes["row_count"].sum())
            in_batch = spellings[spellings["experiment"].isin(experiments)]
            opened = [self.opened[label] for label in labels]
            ids = [file.roles["unit"] for file in opened if "unit" in file.roles]
            id_type = TEXT if searches else common_id_type(ids)
            source, roles = self.store.source, {role: c for file in opened for role, c in file.roles.items()}
            outside = outside_arms(zip(sizes["experiment"], sizes["arm"], strict=True), source, controls)
            design = Design.of(source, roles, outside)
            yield Batch(
                opened, in_batch, sizes, is_partial, plan, searches, self.resources, id_type, self.starts, design
            )
