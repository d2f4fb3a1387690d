"""An analysis that is kept: it holds the lock, builds on the warehouse, and leaves its files."""

import shutil
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from functools import cached_property
from pathlib import Path
from typing import Any

import duckdb

from cmma.common.errors import DamagedError, InputError
from cmma.common.text import suggestion
from cmma.config import Config
from cmma.pipeline.stages import Analysis, Stages, open_analysis, resource_faults
from cmma.report.expectations import expectation_files
from cmma.report.files import run_files
from cmma.report.model import Report
from cmma.result import history, model
from cmma.result.score import score_in_use
from cmma.sources.extract import Extraction
from cmma.store import recovery, shelf
from cmma.store.migration import upgrade
from cmma.store.outbox import Alert, Outbox
from cmma.store.output import Output, new_run_id
from cmma.store.queries import OFFLINE
from cmma.store.repair import Repair, repair_warehouse
from cmma.store.warehouse import Warehouse, record_run, transaction

_TREND_RUNS = 104


class Run:
    """An `ad_hoc` run is recorded, and replaces nothing. `warnings` are about the run, and not about its data."""

    def __init__(
        self, analysis: Analysis, output: Output, warehouse: Warehouse, overrides: Mapping[str, Any], *, ad_hoc: bool
    ) -> None:
        self.analysis, self.output, self.warehouse, self.config = analysis, output, warehouse, output.config
        self.overrides, self.ad_hoc, self.started = dict(overrides), ad_hoc, datetime.now(UTC)
        self.id = new_run_id(self.started)
        self.history, self.outbox = warehouse.history(analysis.db), Outbox(output)
        self.warnings: list[str] = []
        for mark in output.pending.glob("*"):  # of runs that were killed while they were being stored
            if mark.name in {past.id for past in self.history}:
                mark.unlink()
            else:
                output.discard(mark.name)

    @property
    def weekly(self) -> list[model.RunSummary]:
        return [past for past in self.history if not past.ad_hoc]

    @cached_property
    def before(self) -> model.Result | None:
        """The result of the last weekly run before this one."""
        earlier = [past for past in self.weekly if past.id != self.id]
        return self.warehouse.result(self.analysis.db, earlier[-1].id) if earlier else None

    def _among_past_runs(self, result: model.Result, extraction: Extraction) -> model.Result:
        """The result with this run's record: its history, and what has changed."""
        record = model.Run(
            id=self.id,
            started=self.started,
            ad_hoc=self.ad_hoc,
            overrides=self.overrides,
            files_read=sum(extraction.files_read.values()),
            changes=[],
            history=[past.model_copy(update={"changes": [], "urgent": []}) for past in self.weekly[-_TREND_RUNS:]],
            warnings=self.warnings,
        )
        if last := self.before:
            said = history.changes(result.model_copy(update={"run": record}), last, extraction.added)
            record = record.model_copy(update={"changes": said})
        if last and not self.ad_hoc:
            urgent = [*history.degradations(result, last, extraction.vanished), *history.decision_changes(result, last)]
            lists = {"added": [*extraction.added], "vanished": [*extraction.vanished]}
            lists |= {"changes": [*record.changes, *urgent], "urgent": urgent}
            record = record.model_copy(update=lists | {"new_faults": history.faults_since(result, last)})
        changes = list(record.changes)
        before = self.before.run.score if self.before and self.before.run else None
        in_use = score_in_use(result.score, before, self.started.date())
        if before and in_use and in_use != before and not self.ad_hoc:
            changes.append("The weights of the score have moved enough to renew it. `cmma score` prints the new ones.")
        record = record.model_copy(update={"changes": changes, "score": in_use})
        tracks = history.track_record(result, self.before, self.started.date())
        return result.model_copy(update={"run": record, "track_record": tracks})

    def store(self, result: model.Result) -> Report:
        """Keep the result. Each step leaves a complete run behind, so a crash loses nothing, and no alert."""
        db, output, extraction = self.analysis.db, self.output, self.analysis.extraction
        assert extraction is not None
        report = Report(self._among_past_runs(result, extraction))
        summary = history.summary_of(report.result)
        record_run(db, "runs", report.result, summary)
        db.execute("insert into run_moments select ?, * from kept_moments", [self.id])
        try:
            output.pending.mkdir(exist_ok=True)
            (output.pending / self.id).touch()
            _write_files(output, self.id, report)
            recovery.save(db, output, summary, "memory.main", with_current=not self.ad_hoc)
            self.outbox.add(self._alerts(report.result, extraction.vanished))
            self.warehouse.commit(db, summary)
        except Exception:
            output.discard(self.id)
            raise
        (output.pending / self.id).unlink()
        self.history.append(summary)
        if not self.ad_hoc:
            output.point_latest_at(self.id)
            output.claim()
            recovery.drop_outdated(output, self.id)
        if keep := self.config.keep_runs:
            output.prune(
                {past.id for past in (*self.history[-keep:], *self.weekly[-1:])} | {output.latest.resolve().name}
            )
        output.commit(None if self.ad_hoc else self.id)
        return report

    def waiting_alerts(self) -> list[Alert]:
        """This run's, and those that an earlier one did not live to deliver."""
        return self.outbox.waiting({past.id for past in self.history})

    def _alerts(self, result: model.Result, vanished: Sequence[str]) -> list[Alert]:
        """What this run has to tell. An ad-hoc or a first run has nothing."""
        if self.ad_hoc or not self.before:
            return []
        now, before, alerts = history.summary_of(result), self.weekly[-1], []
        common = {"kpi": now.kpi, "run": self.id, "folder": str(self.output.where(self.id))}
        common["report"] = self.output.report_link(self.id)
        if history.verdict_changed(now, before):
            verdicts = {"before": history.verdict_of(before), "now": history.verdict_of(now)}
            alerts.append(Alert("cmma.verdict.changed", common | verdicts | {"message": result.verdict.explanation}))
        if decided := history.decision_changes(result, self.before):
            alerts.append(Alert("cmma.decision.changed", common | {"message": "\n".join(decided)}))
        if degraded := history.degradations(result, self.before, vanished):
            alerts.append(
                Alert(
                    "cmma.data-quality.degraded",
                    common | {"message": " ".join(degraded), "vanished": ", ".join(vanished)},
                )
            )
        return alerts


def _write_files(output: Output, run_id: str, report: Report) -> None:
    output.write_run(run_id, run_files(report))
    if not (output.quality / run_id).exists() and (files := expectation_files(report.result)):
        output.write_run(run_id, files, output.quality)


def _warehouse(output: Output, notify: Callable[[str], None]) -> Warehouse:
    return Warehouse(output.warehouse, output.config.engine.wait_seconds, notify)


@contextmanager
def open_run(
    config: Config,
    overrides: Mapping[str, Any],
    notify: Callable[[str], None],
    *,
    ad_hoc: bool = False,
    stages: Stages = Analysis,
) -> Iterator[Run]:
    """A run that holds the output's lock, with last week's rows copied in. Any override makes it ad hoc."""
    output = Output(config)
    with resource_faults(), output.locked(notify), open_analysis(config, output.scratch, stages) as analysis:
        warehouse = _warehouse(output, notify)
        output.require_owner(warehouse.last_setting(analysis.db, "name"))
        upgrade(analysis.db, output, warehouse)
        warehouse.prepare(analysis.db)
        if config.keep_vanished:
            shelf.unshelve(analysis.db)
        elif warehouse.last_setting(analysis.db, "keep_vanished") == "true":
            shelf.shelve(analysis.db)
        yield Run(analysis, output, warehouse, overrides, ad_hoc=ad_hoc or bool(overrides))


def past_runs(config: Config, notify: Callable[[str], None]) -> list[model.RunSummary]:
    output = Output(config)
    with output.opened(), duckdb.connect(config=OFFLINE) as db:
        output.require_owner((warehouse := _warehouse(output, notify)).last_setting(db, "name"))
        return warehouse.history(db)


def rebuild(config: Config, run_id: str, notify: Callable[[str], None]) -> Path | str:
    """Write a past run's files again from its stored result, and give their folder."""
    output = Output(config)
    with resource_faults(), output.locked(notify), duckdb.connect(config=OFFLINE) as db:
        _write_files(output, run_id, Report(_warehouse(output, notify).result(db, run_id)))
        output.commit()
    return output.where(run_id)


def take_over(config: Config, notify: Callable[[str], None]) -> None:
    """Make the output belong to this config."""
    output = Output(config)
    with resource_faults(), output.locked(notify):
        if not output.warehouse.exists():
            raise InputError(f"{output.location} has no runs to take over.")
        output.claim()
        output.commit()


def forget(config: Config, names: Sequence[str], notify: Callable[[str], None], *, for_good: bool) -> list[str]:
    """The kept experiments among `names`, or all of them. They are deleted only `for_good`."""
    output = Output(config)
    with resource_faults(), output.locked(notify), duckdb.connect(config=OFFLINE) as db:
        output.require_owner((warehouse := _warehouse(output, notify)).last_setting(db, "name"))
        if not output.warehouse.exists():
            raise InputError(f"{output.location} has no runs.")
        upgrade(db, output, warehouse)
        with warehouse.attached(db, read_only=False), transaction(db):
            kept = shelf.only_kept(db)
            if unknown := [name for name in names if name not in kept]:
                raise InputError(f'"{unknown[0]}" is no kept experiment.{suggestion(unknown[0], kept)}')
            if for_good:
                shelf.forget(db, names or kept)
        if for_good:
            output.commit()
    return list(names or kept)


def move_to_bucket(config: Config, folder: Path, notify: Callable[[str], None]) -> int:
    """Copy a local output into the config's empty bucket, in one commit. Returns the number of its runs."""
    target, source = Output(config), Output(config.model_copy(update={"output": str(folder.resolve())}))
    if not (target.in_bucket and source.warehouse.exists()):
        raise InputError(
            f"--move-from takes an output folder with a warehouse, and a bucket as `output` in {config.label}."
        )
    with resource_faults(), source.locked(notify), target.locked(notify), duckdb.connect(config=OFFLINE) as db:
        if target.warehouse.exists():
            raise InputError(f"{target.location} has runs already, and is left as it is. Choose an empty folder there.")
        runs = _warehouse(source, notify).history(db)
        shutil.copytree(
            source.folder, target.folder, ignore=shutil.ignore_patterns(".lock*", "latest"), dirs_exist_ok=True
        )
        target.commit(_latest_with_files(runs, target))
    return len(runs)


def repair(config: Config, notify: Callable[[str], None]) -> Repair | None:
    """Rebuild the warehouse from the runs' folders. None if it is sound, or if there has been no run."""
    output = Output(config)
    with resource_faults(), output.locked(notify, wholly=True):
        warehouse = _warehouse(output, notify)
        with suppress(DamagedError), duckdb.connect(config=OFFLINE) as db:
            warehouse.history(db)
            if output.warehouse.exists():
                warehouse.verify(db, wholly=True)
            return None
        with duckdb.connect(config=OFFLINE) as db:
            done = repair_warehouse(db, output, warehouse)
        if latest := _latest_with_files(done.runs, output):
            output.point_latest_at(latest)
        if output.in_bucket and isinstance(done.aside, Path):
            output.bucket.put(done.aside.name, done.aside.read_bytes())
            done.aside = f"{output.location}/{done.aside.name}"
        output.commit(latest)
        return done


def _latest_with_files(runs: Sequence[model.RunSummary], output: Output) -> str | None:
    return next((run.id for run in reversed(runs) if not run.ad_hoc and (output.runs / run.id).exists()), None)
