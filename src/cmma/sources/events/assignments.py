"""Reading assignments: who was exposed to which experiment and when, under any of their ids."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from cmma.common.errors import InputError
from cmma.common.limits import LONGEST_RUN
from cmma.sources.design.clusters import refuse_clusters
from cmma.sources.design.outside import in_test, named_controls, outside_arms
from cmma.sources.design.strata import Design
from cmma.sources.events.cleaning.strays import note_strays, note_undated, require_times, without_stray_exposures
from cmma.sources.events.join import DAY, NEVER, Bounds, Calendar, ends_query, is_past
from cmma.sources.events.rows import NO_ID, RawSource, Scan, assignment_rows
from cmma.sources.events.shortcuts import hashed, parse_once
from cmma.sources.events.windows import Exposed
from cmma.sources.facts import FactCache, match_names, read_facts_of_rows
from cmma.sources.names import names_a_time
from cmma.sources.roles import find_columns
from cmma.sources.selection import where_columns
from cmma.sources.units.arms import arm_spellings
from cmma.store.queries import query

# A census is by each file's own clock, which is less than this from UTC.
_ANY_ZONE = DAY


@dataclass(frozen=True)
class Exposures:
    """One assignments source, as it was read.

    Attributes:
        rows: A query for those in a test: experiment, arm in lower case, unit, moment in UTC, and cluster_id.
        units, ids: Queries for each `unit` once as it is joined on, and with repeats as it is written.
        spans: The rows of assignment_spans.sql that are in a test and at usual times.
        running: The experiments that end after today, or are recent and lack an end where others have one.
        days: The first and last day on which some experiment is known to have run.
        arms: From `arm_spellings`.
    """

    rows: str
    units: str
    ids: str
    spans: pd.DataFrame
    experiments: Mapping[str, Exposed]
    running: set[str]
    days: tuple[int, int]
    arms: pd.DataFrame
    design: Design


def read_exposures(raw: RawSource, aliases: str | None, scratch: Path) -> Exposures:
    store, source = raw.store, raw.store.source
    staged, spans = _take_census(raw, aliases, scratch)
    sizes = spans.groupby(["file", "experiment", "label"], as_index=False)["row_count"].sum()
    store.add_rows("file_arms", sizes := sizes.rename(columns={"label": "arm"}))
    store.flush()  # the calendar reads the facts
    match_names(store.db, set(sizes["experiment"]))
    calendar, spans = Calendar.of(store.db, source.timezone), spans[spans["dated"] > 0]
    arms = list(zip(spans["experiment"], spans["label"].str.lower(), strict=True))
    outside = outside_arms(set(arms), source, named_controls(store.db))
    is_in = pd.Series([arm not in outside for arm in arms], spans.index)
    spans = spans[is_in | ~is_in.groupby(spans["experiment"]).transform("any")]
    spans, strays = without_stray_exposures(spans, source, calendar)
    note_strays(store, strays)
    how = {"first_moment": "min", "last_moment": "max", "row_count": "sum", "timed": "sum"}
    totals = spans.groupby("experiment").agg(how).astype("int64")
    experiments = {row.Index: _exposed(row, calendar) for row in totals.itertuples()}
    for scan in raw.scans:
        _notice_clusters(raw, scan, aliases, in_test(outside), experiments)
    last = max(own.bounds.ended if name in calendar.past else own.last for name, own in experiments.items())
    rows = " union all ".join(_in_utc(raw, rows, ["cluster_id"]) for rows in staged)
    units = raw.backend.stage(f"select distinct unit from ({rows}) as assignments")
    return Exposures(
        rows=f"select * from ({rows}) as assignments where {in_test(outside)}",
        units=f"select * from {units.relation}",
        ids=" union all ".join(f"select unit from ({assignment_rows(s, aliases, {})}) as ids" for s in raw.scans),
        spans=spans,
        experiments=experiments,
        running={name for name, own in experiments.items() if calendar.ends and _is_running(own)},
        days=(int(totals["first_moment"].min()) // DAY, last // DAY),
        arms=arm_spellings(sizes.assign(key=sizes["arm"].str.lower())),
        design=Design.of(source, {role for scan in raw.scans for role in scan.roles}, dated=True),
    )


def _take_census(raw: RawSource, aliases: str | None, scratch: Path) -> tuple[list[str], pd.DataFrame]:
    """The staged rows of each scan, and the rows of assignment_spans.sql that have an experiment and an arm.

    It stores the experiments' facts, and notes the rows that lack an id or a time.
    """
    backend, store, staged, counts = raw.backend, raw.store, [], []
    fact_cache: FactCache = {}
    for scan in raw.scans:
        facts = find_columns(scan.table, store.source, store.config.descriptors)
        more = scan.named("fact", facts.values())
        cluster = {"cluster_id": scan.table.key(scan.roles["cluster"]) if "cluster" in scan.roles else NO_ID}
        staged.append(
            parse_once(backend, scan, hashed(backend, assignment_rows(scan, aliases, more | cluster), ["unit"]))
        )
        counts.append(raw.describe(backend.run(query("events/assignment_spans", assignments=staged[-1], keys=more))))
        for file_id, rows in counts[-1].dropna(subset=["experiment", "label"]).groupby("file_id") if facts else ():
            table, rows = raw.files[file_id].table, rows[["experiment", *more]].drop_duplicates()
            found = read_facts_of_rows(store.db, rows, table, store.source, facts, scratch, fact_cache)
            store.add_rows("experiment_facts", found.assign(file=table.label))
    census = pd.concat(counts, ignore_index=True)
    spans = census.dropna(subset=["experiment", "label"])
    keyed = spans.groupby("file_id")[["row_count", "named", "dated"]].sum().to_dict("index")
    totals = census.groupby("file_id")["row_count"].sum()
    for file_id, file in enumerate(raw.files):
        if not (own := keyed.get(file_id)):
            raise InputError(f"{file.table.label}: there are no rows with an experiment and an arm.")
        store.note("row_without_id", totals[file_id] - own["named"], totals[file_id], file=file.table.label)
        require_times(raw, file_id, own["row_count"] - own["dated"], own["row_count"], "rows")
        note_undated(raw, file_id, own["row_count"] - own["dated"], totals[file_id])
    return staged, spans


def _in_utc(raw: RawSource, rows: str, more: Sequence[str]) -> str:
    """The experiment, arm in lower case, unit, moment in UTC and `more` columns of some `assignment_rows`."""
    columns = f"experiment, lower(label) as arm, unit, {raw.utc_moment} as moment, {', '.join(more)}"
    return f"select {columns} from ({rows}) as labelled"


def _exposed(totals: pd.Series, calendar: Calendar) -> Exposed:
    name, first, last = totals.Index, totals.first_moment, totals.last_moment
    begun = calendar.starts.get(name, -NEVER)
    if name in calendar.starts and not totals.timed:  # an exposure with only a date counts on the day of the start
        begun = min(begun, calendar.first_days.get(name, begun))
    origin, ended = calendar.first_days.get(name, first // DAY * DAY), calendar.ends.get(name, NEVER)
    return Exposed(
        totals.row_count, first, last, Bounds(origin, begun, ended, NEVER, first - _ANY_ZONE, last + _ANY_ZONE)
    )


def _is_running(exposed: Exposed) -> bool:
    ended = exposed.bounds.ended
    return not is_past(ended - DAY if ended < NEVER else exposed.bounds.origin + LONGEST_RUN * DAY)


def _notice_clusters(
    raw: RawSource, scan: Scan, aliases: str | None, is_in: str, experiments: Mapping[str, Exposed]
) -> None:
    """Raise if a column that has no role seems to be what was randomised, unless the source says what was."""
    table, source = scan.table, scan.source
    used = {*scan.roles.values(), *find_columns(table, source, raw.store.config.descriptors).values()}
    used |= {column for name, column in where_columns(table, source.where).items() if len(source.where[name]) == 1}
    unused = [c for c in table.columns if not (c in used or c.is_constant or c.is_typed_time or names_a_time(c.name))]
    if others := scan.named("other", unused):
        rows = _in_utc(
            raw, hashed(raw.backend, assignment_rows(scan, aliases, others), ["unit", *others]), list(others)
        )
        units = query(
            "events/unit_columns",
            assignments=f"select * from ({rows}) as assignments where {is_in}",
            ends=ends_query({name: own.bounds for name, own in experiments.items()}),
            keys=others,
        )
        names = {alias: column.name for alias, column in zip(others, unused, strict=True)}
        refuse_clusters(raw.backend.run, units, names, table.label, source, scan.roles["unit"].name)
