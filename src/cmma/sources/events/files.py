"""Assignments and events in files: find the experiments that changed, and join only those."""

from collections.abc import Mapping, Sequence
from functools import cache

import pandas as pd

from cmma.common.errors import InputError
from cmma.config import Config, Source
from cmma.sources.cache import SourceStore
from cmma.sources.context import Hooks, map_locally, read_table
from cmma.sources.events.calendar import Need, needs_of, time_notes
from cmma.sources.events.groups import Group, group_by_days, measure_group
from cmma.sources.events.join import experiment_ends
from cmma.sources.events.log_files import LogFiles
from cmma.sources.events.rows import LogPlan, assignment_rows
from cmma.sources.events.spans import add_assignment_spans
from cmma.sources.events.staging import FileCells, Stager, open_cells
from cmma.sources.facts import read_facts_of_rows
from cmma.sources.reading import Reading
from cmma.sources.roles import find_columns, find_roles
from cmma.sources.units.arm_faults import arm_spellings
from cmma.sources.units.files import file_arms
from cmma.sources.units.moments import MomentPlan
from cmma.store.queries import Resources, append, column, job_cursor, literal, query
from cmma.tables.files import SourceFile
from cmma.tables.table import Table

_STAGING_SHARE = 0.5


class EventFiles:
    """One assignments source, and the logs that its metrics come from."""

    def __init__(self, store: SourceStore, files: Sequence[SourceFile], resources: Resources, hooks: Hooks) -> None:
        self.store, self.files, self.resources, self.hooks = store, files, resources, hooks
        self.opened: dict[str, FileCells] = {}

    def read(
        self, plan: MomentPlan, logs: Sequence[tuple[LogPlan, SourceStore, Sequence[SourceFile]]]
    ) -> dict[str, int]:
        """Fill the stores. Returns how many files of each had to be read."""
        store, db = self.store, self.store.db
        self._survey()
        spans = store.rows("file_spans")
        stager = cache(lambda: Stager(db, self._cells({file.label for file in self.files}), self.resources.scratch))
        readers = [LogFiles(*log, self.resources, stager) for log in logs]
        days = [reader.survey() for reader in readers]
        needs = needs_of(spans, store.source, experiment_ends(db, store.source.timezone), days)
        touched = self._carry_over(needs)
        self._report(_STAGING_SHARE)
        if touched:
            holders = self._cells(set(spans["file"][spans["experiment"].isin(touched)]))
            assignments = stager().stage_assignments(holders, list(touched))
            staged = [
                reader.stage(f"log{index}", own, set().union(*(own.files(*need.days) for need in touched.values())))
                for index, (reader, own) in enumerate(zip(readers, days, strict=True))
            ]
            arms = arm_spellings(file_arms(db, store.id))
            groups = [
                Group(some, assignments, staged, arms[arms["experiment"].isin(some)], plan, self.resources)
                for some in group_by_days(touched)
            ]
            for done, reading in enumerate(self.hooks.map(measure_group, groups), 1):
                store.add(reading)
                self._report(_STAGING_SHARE + (1 - _STAGING_SHARE) * done / len(groups))
        before = f"select digest from previous.file_spans where source = {literal(store.id)} and file is not null"
        units_changed = sum(map(int, column(db, before))) != sum(map(int, spans["digest"]))
        for reader, own in zip(readers, days, strict=True):
            reader.finish(own, units_changed=units_changed)
        append(db, "read_notes", time_notes(spans, days))
        store.close()
        return {store.id: len(self.opened)} | {reader.store.id: len(reader.opened) for reader in readers}

    def _survey(self) -> None:
        store = self.store
        reusable = store.reusable(self.files)
        store.carry_files(reusable)
        stale = [file for file in self.files if file.label not in reusable]
        jobs = [(file, store.source, store.config, self.resources) for file in stale]
        for file, (cells, reading) in zip(stale, map_locally(_survey_file, jobs), strict=True):
            store.add(reading, file)
            if cells:
                self.opened[file.label] = cells
        store.flush()
        if store.rows("file_spans").empty:
            raise InputError(f"{store.source.location}: there are no assignments with a time.")

    def _cells(self, labels: set[str]) -> list[FileCells]:
        def look(table: Table) -> tuple[FileCells, Reading]:
            return open_cells(store.db, table, store.source), Reading()

        store = self.store
        for file in self.files:
            if file.label in labels and file.label not in self.opened and store.offers[file.label]:
                cells, _ = read_table(store.db, file, store.source, store.config, self.resources, look)
                assert cells is not None
                self.opened[file.label] = cells
        return [cells for label, cells in self.opened.items() if label in labels]

    def _carry_over(self, needs: Mapping[str, Need]) -> dict[str, Need]:
        """Keep the experiments that nothing has touched, and return the others."""
        store = self.store
        rows = store.db.execute(
            "select experiment, digest, row_count from previous.file_spans where source = ? and file is null",
            [store.id],
        ).fetchall()
        same = {name for name, digest, _ in rows if name in needs and needs[name].digest == digest}
        # Where a log has rotated, `keep_vanished` brings back the experiment as it was.
        shrunk = {
            name: events
            for name, _, events in rows
            if store.config.keep_vanished and name in needs and needs[name].events < events
        }
        store.carry_experiments(same)
        touched = {name: need for name, need in needs.items() if name not in same and name not in shrunk}
        records: list[tuple[str, str | None, int]] = [
            (name, need.digest, need.events) for name, need in touched.items()
        ]
        records += [(name, None, events) for name, events in shrunk.items()]
        store.add(Reading(rows={"file_spans": [pd.DataFrame(records, columns=["experiment", "digest", "row_count"])]}))
        return touched

    def _report(self, share: float) -> None:
        self.hooks.progress(share, f"Joining events to {self.store.source.location}")


def _survey_file(job: tuple[SourceFile, Source, Config, Resources]) -> tuple[FileCells | None, Reading]:
    def look(table: Table) -> tuple[FileCells, Reading]:
        cells, reading = open_cells(db, table, source), Reading.of(table)
        facts = find_columns(table, source, config.descriptors)
        census = query(
            "events/assignment_spans",
            assignments=assignment_rows(cells, find_roles(table, source), list(facts.values())),
            facts=[f"fact{index}" for index in range(len(facts))],
            digest="hash(hash(label, unit, moment)) >> 33",
        )
        has_zone = cells.has_zone or bool(cells.zone)
        keyed = add_assignment_spans(db.execute(census).df(), table.label, reading, has_zone=has_zone)
        reading.add("experiment_facts", read_facts_of_rows(db, keyed, table, source, facts, resources.scratch))
        return cells, reading

    file, source, config, resources = job
    with job_cursor(resources) as db:
        return read_table(db, file, source, config, resources, look)
