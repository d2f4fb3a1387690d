"""An analysis that is kept: it holds the lock, builds on the warehouse, and leaves its files."""

import shutil
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import Any
from uuid import uuid4

import duckdb

from cmma.config import Config
from cmma.pipeline.stages import Analysis, open_analysis, resource_faults
from cmma.report.files import run_files
from cmma.report.model import Report
from cmma.result import history, model
from cmma.result.forecasting import track_record
from cmma.sources.extract import Extraction
from cmma.store.output import Output
from cmma.store.queries import OFFLINE
from cmma.store.warehouse import Warehouse

_TREND_RUNS = 104


def artifact_prefix(config: Config | None, overrides: Mapping[str, Any]) -> str:
    name = config.name if config else Config.model_fields["name"].default
    return f"{name}-ad-hoc" if overrides else name


class Run:
    """A run with overrides is ad hoc: it is recorded, and replaces nothing."""

    def __init__(self, analysis: Analysis, output: Output, warehouse: Warehouse, overrides: Mapping[str, Any]) -> None:
        self.analysis, self.output, self.warehouse, self.overrides = (
            analysis,
            output,
            warehouse,
            dict(overrides),
        )
        self.started = datetime.now(UTC)
        self.id = f"{self.started:%Y%m%d-%H%M%S}-{uuid4().hex[:4]}"
        self.weekly = [past for past in warehouse.history(analysis.db) if not past.ad_hoc]

    @property
    def config(self) -> Config:
        return self.analysis.config

    @property
    def artifact_prefix(self) -> str:
        return artifact_prefix(self.config, self.overrides)

    def report_on(self, result: model.Result, extraction: Extraction) -> Report:
        """Place the result among past runs, and lay it out."""
        record = model.Run(
            id=self.id,
            started=self.started,
            ad_hoc=bool(self.overrides),
            overrides=self.overrides,
            files_read=sum(extraction.files_read.values()),
            changes=[],
            history=self.weekly[-_TREND_RUNS:],
        )
        now = history.summary_of(result.model_copy(update={"run": record}))
        record = record.model_copy(
            update={"changes": history.changes(now, self.weekly, extraction.added, extraction.vanished)}
        )
        before = self.warehouse.result(self.analysis.db, self.weekly[-1].id) if self.weekly else None
        tracks = track_record(result, before, self.started.date())
        return Report(result.model_copy(update={"run": record, "track_record": tracks}))

    def store(self, report: Report) -> Path:
        """Each step leaves a complete run behind, so a crash between them loses nothing."""
        folder = self.output.write_run(self.id, run_files(report))
        try:
            self.warehouse.commit(self.analysis.db, report.result, history.summary_of(report.result))
        except Exception:
            shutil.rmtree(folder, ignore_errors=True)
            raise
        if not self.overrides:
            self.output.point_latest_at(self.id)
        return folder


@contextmanager
def open_run(config: Config, overrides: Mapping[str, Any], notify: Callable[[str], None]) -> Iterator[Run]:
    output = Output(config)
    with resource_faults(), output.locked(notify), open_analysis(config, output.scratch) as analysis:
        warehouse = Warehouse(output.warehouse, config.engine.wait_seconds, notify)
        warehouse.prepare(analysis.db)
        yield Run(analysis, output, warehouse, overrides)


def past_runs(config: Config, notify: Callable[[str], None]) -> list[model.RunSummary]:
    with duckdb.connect(config=OFFLINE) as db:
        return Warehouse(Output(config).warehouse, config.engine.wait_seconds, notify).history(db)


def rebuild(config: Config, run_id: str, notify: Callable[[str], None]) -> Path:
    """Write a past run's files again from its stored result."""
    output = Output(config)
    with resource_faults(), output.locked(notify), duckdb.connect(config=OFFLINE) as db:
        result = Warehouse(output.warehouse, config.engine.wait_seconds, notify).result(db, run_id)
        return output.write_run(run_id, run_files(Report(result)))
