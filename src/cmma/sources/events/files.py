"""Assignments and events in files: find the experiments that changed, and join only those."""

from collections.abc import Mapping, Sequence

import pandas as pd

from cmma.sources.cache import SourceStore
from cmma.sources.context import Hooks
from cmma.sources.events.assignment_files import AssignmentFiles
from cmma.sources.events.calendar import Need, needs_of, time_notes
from cmma.sources.events.groups import Group, group_by_days, measure_group
from cmma.sources.events.join import experiment_ends, experiment_starts
from cmma.sources.events.log_files import LogFiles, SearchFiles
from cmma.sources.events.rows import LogPlan
from cmma.sources.reading import Reading
from cmma.sources.units.arm_faults import arm_spellings
from cmma.sources.units.files import file_arms
from cmma.sources.units.moments import MomentPlan
from cmma.store.queries import Resources, append, column, literal
from cmma.tables.files import SourceFile

_STAGING_SHARE = 0.5


class EventFiles:
    """One assignments source, and the logs that its metrics come from."""

    def __init__(self, store: SourceStore, files: Sequence[SourceFile], resources: Resources, hooks: Hooks) -> None:
        self.store, self.files, self.resources, self.hooks = store, files, resources, hooks

    def read(
        self, plan: MomentPlan, logs: Sequence[tuple[LogPlan, SourceStore, Sequence[SourceFile]]]
    ) -> dict[str, int]:
        """Fill the stores, and return how many files of each had to be read."""
        store, db = self.store, self.store.db
        assignments = AssignmentFiles(store, self.files, self.resources)
        spans = assignments.survey()
        readers = [
            (SearchFiles if log_store.source.kind == "searches" else LogFiles)(
                log, log_store, files, self.resources, assignments
            )
            for log, log_store, files in logs
        ]
        days = [reader.survey() for reader in readers]
        zone = store.source.timezone
        needs = needs_of(spans, store.source, experiment_starts(db, zone), experiment_ends(db, zone), days)
        touched = self._carry_over(needs)
        self._report(_STAGING_SHARE)
        if touched:
            staged = [
                reader.stage(f"log{index}", log, set().union(*(log.files(*need.days) for need in touched.values())))
                for index, (reader, log) in enumerate(zip(readers, days, strict=True))
            ]
            arms = arm_spellings(file_arms(db, store.id))
            groups = [
                Group(some, assignments.rows, staged, arms[arms["experiment"].isin(some)], plan, self.resources)
                for some in group_by_days(touched)
            ]
            for done, reading in enumerate(self.hooks.map(measure_group, groups), 1):
                store.add(reading)
                self._report(_STAGING_SHARE + (1 - _STAGING_SHARE) * done / len(groups))
        before = f"select digest from previous.file_spans where source = {literal(store.id)} and file is not null"
        units_changed = sum(map(int, column(db, before))) != sum(map(int, spans["digest"]))
        for reader, log in zip(readers, days, strict=True):
            reader.finish(log, units_changed=units_changed)
        append(db, "read_notes", time_notes(spans, days))
        store.close()
        return {store.id: len(assignments.opened)} | {reader.store.id: reader.files_read for reader in readers}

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
