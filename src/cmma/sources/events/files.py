"""Assignments and events in files: find the experiments that changed, and join only those."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from cmma.sources.cache import SourceStore
from cmma.sources.context import Hooks, read_table
from cmma.sources.design.outside import in_test
from cmma.sources.events.assignment_files import AssignmentFiles
from cmma.sources.events.calendar import LogDays, Need, Schedule, needs_of, source_notes
from cmma.sources.events.cleaning.identities import identity_rows, settle_aliases
from cmma.sources.events.cleaning.rotation import days_held, lost_days
from cmma.sources.events.groups import Group, group_by_days, measure_group
from cmma.sources.events.log_files import LogFiles, SearchFiles
from cmma.sources.events.rows import LogPlan
from cmma.sources.events.staging import FileCells
from cmma.sources.reading import Reading
from cmma.sources.scratch import save
from cmma.sources.units.arms import arm_spellings, file_arms
from cmma.sources.units.moments import MomentPlan
from cmma.store.queries import Resources, append, column, literal
from cmma.tables.files import SourceFile
from cmma.tables.table import Table

_STAGING_SHARE = 0.5


@dataclass(frozen=True)
class EventFiles:
    """One assignments source, and the logs that its metrics come from. `aliases` is from `read_aliases`."""

    store: SourceStore
    files: Sequence[SourceFile]
    resources: Resources
    hooks: Hooks
    aliases: str | None

    def read(
        self, plan: MomentPlan, logs: Sequence[tuple[LogPlan, SourceStore, Sequence[SourceFile]]]
    ) -> dict[str, int]:
        """Fill the stores, and return how many files of each had to be read."""
        store, db = self.store, self.store.db
        assignments = AssignmentFiles(store, self.files, self.resources, self.aliases)
        assignments.survey()
        schedule = Schedule(store)
        digests = f"select digest from {{}}.file_spans where source = {literal(store.id)} and file is not null"
        units_changed = len({sum(map(int, column(db, digests.format(schema)))) for schema in ("main", "previous")}) > 1
        readers = [
            (SearchFiles if log_store.source.kind == "searches" else LogFiles)(
                log, log_store, files, self.resources, assignments
            )
            for log, log_store, files in logs
        ]
        days = [reader.survey(schedule, units_changed=units_changed) for reader in readers]
        append(db, "read_notes", source_notes(schedule, days))
        touched = self._carry_over(needs_of(schedule, days), days)
        self._report(_STAGING_SHARE)
        if touched:
            staged = [
                reader.stage(f"log{index}", log, set().union(*(log.files(*need.days) for need in touched.values())))
                for index, (reader, log) in enumerate(zip(readers, days, strict=True))
            ]
            arms, design = arm_spellings(file_arms(db, store.id)), assignments.design
            assignments.notice_clusters({name: need.bounds for name, need in touched.items()}, schedule.outside)
            groups = []
            for some in group_by_days(touched):
                outside = frozenset(pair for pair in schedule.outside if pair[0] in some)
                rows = f"(from {assignments.rows} where {in_test(outside)})"
                groups.append(
                    Group(some, rows, staged, arms[arms["experiment"].isin(some)], plan, self.resources, design)
                )
            for done, reading in enumerate(self.hooks.map(measure_group, groups), 1):
                store.add(reading)
                self._report(_STAGING_SHARE + (1 - _STAGING_SHARE) * done / len(groups))
        for each in (store, *(reader.store for reader in readers)):
            each.close()
        return {store.id: len(assignments.opened)} | {reader.store.id: reader.files_read for reader in readers}

    def _carry_over(self, needs: Mapping[str, Need], logs: Sequence[LogDays]) -> dict[str, Need]:
        """Keep the experiments that nothing has touched, and return the others."""
        store = self.store
        before = store.db.execute("from previous.file_spans where source = ? and file is null", [store.id]).df()
        rows = before.dropna(subset="digest").itertuples()
        same = {
            row.experiment for row in rows if row.experiment in needs and needs[row.experiment].digest == row.digest
        }
        # Where a log has rotated, `keep_vanished` brings back the experiment as it was.
        held = before[before["digest"].isna() & before["experiment"].isin(needs.keys() - same)]
        rotated = lost_days(held, needs, logs) if store.config.keep_vanished else set()
        store.carry_experiments(same)
        touched = {name: need for name, need in needs.items() if name not in same | rotated}
        reading = Reading()
        reading.add("file_spans", held[held["experiment"].isin(rotated)])
        for name, need in touched.items():
            reading.add_row("file_spans", experiment=name, digest=need.digest)
        reading.add("file_spans", days_held(touched, logs))
        store.add(reading)
        return touched

    def _report(self, share: float) -> None:
        self.hooks.progress(share, f"Joining events to {self.store.source.location}")


def read_aliases(sources: Sequence[tuple[SourceStore, Sequence[SourceFile]]], resources: Resources) -> str:
    """A query for `known_id` and `other_id`, from the files of the identities sources."""
    db, parts = sources[0][0].db, []
    for store, files in sources:

        def look(table: Table, store: SourceStore = store) -> tuple[str, Reading]:
            rows = identity_rows(FileCells(table, store.source, has_zone=False), store.source)
            return f"from {save(db, rows, resources.scratch).relation}", Reading.of(table)

        for file in files:
            rows, reading = read_table(db, file, store.source, store.config, resources, look)
            parts += [rows] if rows else []
            store.add(reading, file)
        store.close()
    label = ", ".join(store.source.location for store, _ in sources)
    aliases, notes = settle_aliases(parts, label, lambda sql: db.execute(sql).df())
    append(db, "read_notes", notes)
    return f"from {save(db, aliases, resources.scratch).relation}"
