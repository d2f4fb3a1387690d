"""The files of an assignments source: which have changed, when their rows lie, and which units they know."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial

import pandas as pd

from cmma.sources.cache import SourceStore
from cmma.sources.context import map_locally, read_table
from cmma.sources.design.outside import Arms
from cmma.sources.design.strata import Design
from cmma.sources.events.cleaning.clusters import notice_clusters, unused_columns
from cmma.sources.events.join import Bounds
from cmma.sources.events.rows import assignment_rows, named
from cmma.sources.events.spans import add_assignment_spans
from cmma.sources.events.staging import (
    FINGERPRINT,
    FileCells,
    by_layout,
    in_chunks,
    in_utc,
    one_scan,
    open_cells,
    stage,
)
from cmma.sources.events.units import KnownUnits
from cmma.sources.facts import FactCache, read_facts_of_rows
from cmma.sources.reading import Reading
from cmma.sources.roles import find_columns, find_roles
from cmma.sources.scratch import save
from cmma.store.queries import Resources, job_cursor, query, scalar
from cmma.tables.files import SourceFile
from cmma.tables.table import Column, Table


@dataclass
class AssignmentFiles:
    """Call `survey` first. Files that have not changed are read only if `rows` or `units` is asked for."""

    store: SourceStore
    files: Sequence[SourceFile]
    resources: Resources
    aliases: str | None = None
    opened: dict[int, FileCells] = field(default_factory=dict)
    staged: list[str] = field(default_factory=list)
    fact_cache: FactCache = field(default_factory=dict)

    def survey(self) -> None:
        """Fill the source's rows of `file_spans`, by reading the files that have changed."""
        store = self.store
        reusable = store.reusable(self.files)
        store.carry_files(reusable)
        readings = self._open([place for place, file in enumerate(self.files) if file.label not in reusable])
        for files, staged in self._stage(self.opened):
            facts = [f"fact{index}" for index in range(len(self._facts(files[min(files)])))]
            digest = "hash(hash(label, unit, moment)) >> 33"
            sql = query("events/assignment_spans", assignments=f"from {staged}", keys=["place", *facts], digest=digest)
            list(map_locally(partial(self._add_census, store.db.execute(sql).df(), readings), list(files)))
        for place, reading in readings.items():
            store.add(reading, self.files[place])
        store.flush()

    @cached_property
    def rows(self) -> str:
        """Every assignment: experiment, arm, unit as its fingerprint, moment in UTC, cluster_id and id_bytes."""
        filled = [place for place, file in enumerate(self.files) if self.store.offers[file.label]]
        read = self._open([place for place in filled if place not in self.opened])
        self._stage({place: self.opened[place] for place in read})
        return f"({' union all '.join(self.staged)})"

    @cached_property
    def design(self) -> Design:
        assert self.rows
        roles = {role: c for cells in self.opened.values() for role, c in find_roles(cells.table, cells.source).items()}
        return Design.of(self.store.source, roles, dated=True)

    @cached_property
    def units(self) -> KnownUnits:
        db, rows = self.store.db, self.rows
        ids = (f"select unit from ({self._rows(alike)})" for alike in by_layout(self.opened))
        return KnownUnits(
            save(db, f"select distinct unit from {rows} where unit is not null", self.resources.scratch).relation,
            f"({' union all '.join(ids)})",
            0 if self.aliases else scalar(db, f"select coalesce(min(id_bytes), 0) from {rows}"),
        )

    def notice_clusters(self, bounds: Mapping[str, Bounds], outside: Arms) -> None:
        """Raise if a column that has no role seems to be what these experiments randomised."""
        db, source = self.store.db, self.store.source
        for cells, keep, _ in map(one_scan, by_layout(self.opened)):
            if others := unused_columns(cells, source, self.store.config):
                # Hashes are grouped many times faster than text.
                hashes = {name: f"nullif(hash({c.as_name}), hash(null))" for name, c in others.items()}
                rows = assignment_rows(cells, find_roles(cells.table, source), hashes, keep, aliases=self.aliases)
                rows = (
                    f"select * replace ({FINGERPRINT} as unit, {in_utc('moment', cells.zone)} as moment) from ({rows})"
                )
                notice_clusters(rows, others, bounds, outside, cells, source, lambda sql: db.execute(sql).df())

    def _open(self, places: Sequence[int]) -> dict[int, Reading]:
        def open_one(place: int) -> tuple[FileCells | None, Reading]:
            def look(table: Table) -> tuple[FileCells, Reading]:
                return open_cells(db, table, source, self.opened), Reading.of(table)

            with job_cursor(self.resources) as db:
                return read_table(db, self.files[place], source, self.store.config, self.resources, look)

        source = self.store.source
        readings: dict[int, Reading] = {}
        for some in (places[:1], places[1:]):  # the first file answers some questions for the others
            results = dict(zip(some, map_locally(open_one, some), strict=True))
            self.opened |= {place: cells for place, (cells, _) in results.items() if cells}
            readings |= {place: reading for place, (_, reading) in results.items()}
        return readings

    def _stage(self, files: Mapping[int, FileCells]) -> list[tuple[Mapping[int, FileCells], str]]:
        def select(alike: Mapping[int, FileCells]) -> str:
            rows = self._rows(alike, list(self._facts(alike[min(alike)]).values()))
            return f"""select * exclude (arm) replace (if(unit is null, null, {FINGERPRINT}) as unit),
                strlen(unit)::integer as id_bytes from ({rows})"""

        chunks: list[tuple[Mapping[int, FileCells], str]] = []
        for chunk in (chunk for alike in by_layout(files) for chunk in in_chunks(alike)):
            chunks.append((chunk, staged := stage(self.store.db, chunk, select(chunk), self.resources.scratch)))
            moment = in_utc("moment", chunk[min(chunk)].zone)
            self.staged.append(
                f"select experiment, lower(label) as arm, unit, {moment} as moment, cluster_id, id_bytes from {staged}"
            )
        return chunks

    def _facts(self, cells: FileCells) -> Mapping[str, Column]:
        return find_columns(cells.table, cells.source, self.store.config.descriptors)

    def _add_census(self, census: pd.DataFrame, readings: dict[int, Reading], place: int) -> None:
        cells, reading = self.opened[place], readings[place]
        table, rows = cells.table, census[census["place"] == place]
        with job_cursor(self.resources) as db:
            keyed = add_assignment_spans(
                rows, cells, cells.source, reading, lambda sql: db.execute(sql).df(), has_zone=cells.knows_zone
            )
            facts = read_facts_of_rows(
                db, keyed, table, cells.source, self._facts(cells), self.resources.scratch, self.fact_cache
            )
        reading.add("experiment_facts", facts)

    def _rows(self, alike: Mapping[int, FileCells], facts: Sequence[Column] = ()) -> str:
        cells, keep, place = one_scan(alike)
        roles = find_roles(cells.table, cells.source)
        cluster = roles["cluster"].as_key if "cluster" in roles else "null::text"
        return assignment_rows(
            cells, roles, named(cells, "fact", facts) | {"cluster_id": cluster}, keep, place, self.aliases
        )
