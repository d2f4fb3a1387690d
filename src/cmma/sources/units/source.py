"""A source of unit rows: find the experiments that changed, and take their moments in batches."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from statistics import median
from typing import TYPE_CHECKING
from uuid import uuid4

import pandas as pd

from cmma.common.errors import InputError
from cmma.config import Config, Source
from cmma.config.recipe import ratio_parts
from cmma.sources.cache import SourceStore, offered
from cmma.sources.context import read_table
from cmma.sources.design.outside import named_controls, outside_arms
from cmma.sources.design.strata import Design
from cmma.sources.events.searches import SearchScores
from cmma.sources.extracted import ExtractedRows
from cmma.sources.extractor import Extractor
from cmma.sources.facts import DATES, FactCache, match_names
from cmma.sources.selection import select_rows
from cmma.sources.snapshots import fact_days
from cmma.sources.units.arms import arm_spellings, file_arms
from cmma.sources.units.batches import BATCH_ROWS, ROWS_A_MOMENT, Batch, group_experiments
from cmma.sources.units.days import refuse_unmapped_days
from cmma.sources.units.grain import check_grain, check_repeats
from cmma.sources.units.layout import COMBINED, UnitTable
from cmma.sources.units.measure import measure
from cmma.sources.units.moments import MomentPlan
from cmma.sources.units.survey import open_units, survey, take_census
from cmma.store.queries import Resources, column, job_cursor, literal, literals
from cmma.tables.backend import Local
from cmma.tables.files import SourceFile
from cmma.tables.formats import reading_of

if TYPE_CHECKING:
    from cmma.tables.remote import Remote  # loads sqlglot

_FILES_A_JOB = 20
_SURVEY_SHARE = 0.2


@dataclass(frozen=True)
class _SurveyJob:
    files: Sequence[SourceFile]
    source: Source
    config: Config
    resources: Resources
    fact_cache: FactCache
    remote: "Remote | None"


def _survey_files(job: _SurveyJob) -> list[tuple[UnitTable | None, ExtractedRows]]:
    """What `survey` gives for each file. Files of one source are alike, so the grain of only one is checked."""
    source, remote = job.source, job.remote
    with job_cursor(job.resources) as db:
        local = Local(db, job.resources.scratch)
        backend = remote or local
        look = partial(open_units, backend, source=source, config=job.config)
        if remote:
            table = select_rows(remote, remote.open(source), source.where, unselected := ExtractedRows())
            results: list[tuple[UnitTable | None, ExtractedRows]] = [(look(table)[0], unselected)]
        else:
            results = [read_table(db, file, source, job.config, job.resources, look) for file in job.files]
        opened = {index: units for index, (units, _) in enumerate(results) if units}
        with reading_of(db, [] if remote else [(units.original or units).table for units in opened.values()]):
            for (index, units), census in zip(opened.items(), take_census(backend, list(opened.values())), strict=True):
                surveyed, extracted = survey(backend, local, units, census, source, job.config, job.fact_cache)
                extracted.extend(results[index][1])
                results[index] = surveyed, extracted
            if filled := [(units.original or units, rows.single_rows["file_arms"]) for units, rows in results if units]:
                largest, arms = max(filled, key=lambda pair: median(arm["row_count"] for arm in pair[1]))
                check_grain(backend, largest, pd.DataFrame(arms), source)
                refuse_unmapped_days(backend, [units for units, _ in results if units], source)
        return results


class UnitSource:
    """Call `survey`, then `measure`. Between them, `opened` has the tables that will be read.

    A table in the database `remote` counts as one file that has always changed. Its jobs run in this process.
    """

    def __init__(self, extractor: Extractor, store: SourceStore, remote: "Remote | None" = None) -> None:
        self.extractor, self.store, self.remote = extractor, store, remote
        source = store.source
        self.files = [SourceFile(source.location, Path(), uuid4().hex)] if remote else extractor.files(source)
        self.map = map if remote else extractor.hooks.map
        self.opened: dict[str, UnitTable] = {}
        self.touched: set[str] = set()
        self.fact_cache: FactCache = {}
        self.starts: dict[str, int] = {}
        self.ends: dict[str, int] = {}

    def survey(self) -> list[str]:
        """Gives the config's metrics that turn out to be ratios, whose numerator alone would mislead."""
        store, db = self.store, self.store.db
        reusable = store.reusable(self.files)
        store.carry_files(reusable)
        for file, extracted in self._open([file for file in self.files if file.label not in reusable]):
            store.add(extracted, file)
        store.flush()
        offers = {name.lower() for label in self.opened if self.opened[label].is_long for name in store.offers[label]}
        if ratios := [metric for metric in store.config.recipe.metrics if ratio_parts(metric)[0].lower() in offers]:
            return ratios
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
        match_names(db, set(arms["experiment"]))
        self.starts, self.ends = (fact_days(db, fact=fact) for fact in DATES)
        for fact, days in zip(DATES, (self.starts, self.ends), strict=True):
            if store.source.rows in COMBINED:  # their days count from the start to the end
                self.touched |= {name for name, _ in days.items() ^ fact_days(db, "previous", fact).items()}
        store.carry_experiments(set(arms["experiment"]) - self.touched)
        also = set(arms["file"][arms["experiment"].isin(self.touched)]) - self.opened.keys()
        list(self._open([file for file in self.files if file.label in also]))
        return []

    def measure(self, searches: SearchScores | None) -> None:
        store, arms = self.store, file_arms(self.store.db, self.store.id)
        groups = self._by_metrics(arms, list(searches.columns) if searches else [])
        batches = [
            batch for metrics in groups if metrics for batch in self._batches(arms, groups[metrics], metrics, searches)
        ]
        done, total = 0, sum(batch.rows for batch in batches)
        for batch, extracted in zip(batches, self.map(measure, batches), strict=True):
            store.add(extracted)
            store.flush_if_large()
            done += batch.rows
            self._report(1 - (1 - _SURVEY_SHARE) * (1 - done / total))
        for units in self.opened.values():
            if units.original:
                units.table.path.unlink()
        store.files_read = len(self.opened)
        store.close()
        check_repeats(store)

    def _open(self, files: Sequence[SourceFile]) -> Iterator[tuple[SourceFile, ExtractedRows]]:
        store, resources = self.store, self.extractor.resources
        chunks = [files[start : start + _FILES_A_JOB] for start in range(0, len(files), _FILES_A_JOB)]
        jobs = [
            _SurveyJob(some, store.source, store.config, resources, self.fact_cache, self.remote) for some in chunks
        ]
        for chunk, results in zip(chunks, self.map(_survey_files, jobs), strict=True):
            for file, (units, extracted) in zip(chunk, results, strict=True):
                if units:
                    self.opened[file.label] = units
                yield file, extracted
            self._report(_SURVEY_SHARE * len(self.opened) / len(self.files))

    def _report(self, share: float) -> None:
        self.extractor.hooks.progress(share, f"Reading {self.store.source.location}")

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
        self, all_arms: pd.DataFrame, names: list[str], metrics: Sequence[str], searches: SearchScores | None
    ) -> Iterator[Batch]:
        """A database takes one batch, as each would be a scan of the whole table."""
        source, arms = self.store.source, all_arms[all_arms["experiment"].isin(names)]
        files = arms.groupby("experiment")["file"].agg(set).to_dict()
        plan, controls = MomentPlan.of(self.store.config, source, metrics), named_controls(self.store.db)
        totals = arms.groupby("experiment").agg(rows=("row_count", "sum"), arms=("key", "nunique"))
        load = (totals["rows"] + ROWS_A_MOMENT * len(plan.pairs) * totals["arms"]).to_dict()
        for experiments in [names] if self.remote else group_experiments(files, load, BATCH_ROWS):
            counted = arms[arms["experiment"].isin(experiments)]
            tables = [self.opened[label] for label in sorted(set(counted["file"]))]
            roles = {role for units in tables for role in units.roles}
            outside = outside_arms(zip(counted["experiment"], counted["key"], strict=True), source, controls)
            yield Batch(
                tables,
                arm_spellings(counted),
                counted[["experiment", "row_count"]].assign(arm=counted["key"]),
                bool(all_arms["file"].isin(counted["file"]).sum() > len(counted)),
                plan,
                Design.of(source, roles, outside),
                self.starts,
                self.ends,
                searches,
                self.extractor.resources,
                self.remote,
            )
