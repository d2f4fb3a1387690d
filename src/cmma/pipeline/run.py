"""An analysis that is kept: it holds the lock, builds on the warehouse, and leaves its files."""

import shutil
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from functools import cached_property
from pathlib import Path
from typing import Any
from uuid import uuid4

import duckdb

from cmma.common.errors import DamagedError
from cmma.config import Config
from cmma.pipeline.stages import Analysis, open_analysis, resource_faults
from cmma.report.files import run_files
from cmma.report.model import Report
from cmma.result import history, model
from cmma.sources.extract import Extraction
from cmma.store import recovery
from cmma.store.outbox import Alert, Outbox
from cmma.store.output import Output
from cmma.store.queries import OFFLINE
from cmma.store.warehouse import Warehouse, record_run

_TREND_RUNS = 104


def artifact_prefix(config: Config | None, overrides: Mapping[str, Any]) -> str:
    """What the keys of a run's artifacts start with."""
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
        self.history, self.outbox = warehouse.history(analysis.db), Outbox(output)
        recovery.save_missing(analysis.db, output, warehouse, self.history)

    @property
    def weekly(self) -> list[model.RunSummary]:
        return [past for past in self.history if not past.ad_hoc]

    @cached_property
    def before(self) -> model.Result | None:
        """The result of the last weekly run before this one."""
        earlier = [past for past in self.weekly if past.id != self.id]
        return self.warehouse.result(self.analysis.db, earlier[-1].id) if earlier else None

    @property
    def config(self) -> Config:
        return self.analysis.config

    @property
    def artifact_prefix(self) -> str:
        """What the keys of a run's artifacts start with."""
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
        changes = history.changes(now, self.weekly, extraction.added, extraction.vanished)
        record = record.model_copy(update={"changes": changes + history.decision_changes(result, self.before)})
        tracks = history.track_record(result, self.before, self.started.date())
        return Report(result.model_copy(update={"run": record, "track_record": tracks}))

    def store(self, report: Report, vanished: Sequence[str] = ()) -> Path:
        """Each step leaves a complete run behind, so a crash between them loses nothing, and no alert."""
        db, output, summary = self.analysis.db, self.output, history.summary_of(report.result)
        record_run(db, "runs", report.result, summary)
        db.execute("insert into run_moments select ?, * from kept_moments", [self.id])
        folder = output.write_run(self.id, run_files(report))
        try:
            recovery.save(db, output, summary, "memory.main", with_current=not self.overrides)
            self.outbox.add(self._alerts(report.result, vanished))
            self.warehouse.commit(db, summary)
        except Exception:
            for unfinished in (folder, output.recovery / self.id):
                shutil.rmtree(unfinished, ignore_errors=True)
            raise
        self.history.append(summary)
        if not self.overrides:
            output.point_latest_at(self.id)
            recovery.drop_outdated(output, self.id)
        if keep := self.config.keep_runs:
            output.prune(
                {past.id for past in (*self.history[-keep:], *self.weekly[-1:])} | {output.latest.resolve().name}
            )
        return folder

    def waiting_alerts(self) -> list[Alert]:
        """This run's, and those that an earlier one did not live to deliver."""
        return self.outbox.waiting({past.id for past in self.history})

    def _alerts(self, result: model.Result, vanished: Sequence[str]) -> list[Alert]:
        """What this run has to tell. An ad-hoc or a first run has nothing."""
        if self.overrides or not self.weekly:
            return []
        now, before, alerts = history.summary_of(result), self.weekly[-1], []
        common = {"kpi": now.kpi, "run": self.id, "folder": str(self.output.run_folder(self.id))}
        common["report"] = self.output.report_link(self.id)
        if history.verdict_changed(now, before):
            verdicts = {"before": history.verdict_of(before), "now": history.verdict_of(now)}
            alerts.append(Alert("cmma.verdict.changed", common | verdicts | {"message": result.verdict.explanation}))
        if decided := history.decision_changes(result, self.before):
            alerts.append(Alert("cmma.decision.changed", common | {"message": "\n".join(decided)}))
        if degraded := history.degradations(now, before, vanished):
            alerts.append(Alert("cmma.data-quality.degraded", common | {"message": " ".join(degraded)}))
        return alerts


@contextmanager
def open_run(config: Config, overrides: Mapping[str, Any], notify: Callable[[str], None]) -> Iterator[Run]:
    """A run that holds the output's lock, with last week's rows copied in."""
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


def repair(config: Config, notify: Callable[[str], None]) -> recovery.Repair | None:
    """Rebuild the warehouse from the runs' folders. None if it is sound, or if there has been no run."""
    output = Output(config)
    warehouse = Warehouse(output.warehouse, config.engine.wait_seconds, notify)
    with resource_faults(), output.locked(notify):
        with suppress(DamagedError), duckdb.connect(config=OFFLINE) as db:
            warehouse.history(db)
            if output.warehouse.exists():
                warehouse.verify(db, wholly=True)
            return None
        with duckdb.connect(config=OFFLINE) as db:
            done = recovery.repair(db, output, warehouse)
        if weekly := [run.id for run in done.runs if not run.ad_hoc and output.run_folder(run.id).exists()]:
            output.point_latest_at(weekly[-1])
        return done
