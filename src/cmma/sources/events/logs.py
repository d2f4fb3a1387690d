"""Reading one log of events: counting them by file and day, and stopping where they would quietly become zeros."""

from collections.abc import Mapping
from dataclasses import dataclass

import pandas as pd

from cmma.common.errors import InputError
from cmma.common.text import listing, toml_value
from cmma.config import Metric
from cmma.sources.events.assignments import Exposures
from cmma.sources.events.cleaning import clocks, duplicates, strays
from cmma.sources.events.cleaning.currencies import require_one_currency
from cmma.sources.events.cleaning.ids import Matches, require_known_units
from cmma.sources.events.join import DAY, TICKS, Log
from cmma.sources.events.rows import NO_ID, LogPlan, RawSource, Scan, event_rows
from cmma.sources.events.shortcuts import hashed, parse_once
from cmma.sources.events.windows import Coverage
from cmma.sources.selection import where_columns
from cmma.store.queries import query
from cmma.tables.backend import Local
from cmma.tables.table import Column


@dataclass(frozen=True)
class EventLog:
    """The query `rows` has each event once. `days` and `strays` are its rows of event_days.sql that have a day."""

    raw: RawSource
    plan: LogPlan
    rows: str
    days: pd.DataFrame
    strays: pd.DataFrame
    clock: clocks.Clock

    @property
    def coverage(self) -> Coverage:
        matched = {name: self.days.groupby("day")[f"matched_{v}"].sum() for v, (name, _) in self.plan.values.items()}
        events = {name: by_day[by_day > 0] for name, by_day in matched.items()}
        return Coverage(self.plan, int(self.days["day"].min()), int(self.days["day"].max()), events)

    @property
    def matches(self) -> dict[str, Matches]:
        totals = pd.concat([self.days, self.strays]).sum(numeric_only=True)
        return {
            name: Matches(self.plan.source, int(totals[f"matched_{value}"]), int(totals[f"unknown_{value}"]))
            for value, (name, _) in self.plan.values.items()
        }

    def for_join(self, name: str) -> Log:
        """The events without strays, in UTC, each with the `latest` moment at which it may have happened."""
        values, rows = ", ".join(self.plan.values), self.rows
        # An event that has only a date is taken to be at its very end, so that the day of exposure counts.
        if dated := ", ".join(map(str, self.days["file_id"][self.days["has_only_dates"]].unique())):
            moment = f"case when file_id in ({dated}) then moment + {DAY - 1} else moment end"
            rows = f"select file_id, unit, {moment} as moment, {values} from ({rows}) as dated"
        first, last = self.days["day"].min(), self.days["day"].max()
        usual = f"where moment >= {first * DAY} and moment < {(last + 1) * DAY}" if len(self.strays) else ""
        rest = self.clock.rest_of_tick
        rows = f"select unit, {self.raw.utc_moment} as moment, {rest} as rest, {values} from ({rows}) as logged {usual}"
        rows = f"select unit, moment, moment + rest as latest, {values} from ({rows}) as timed"
        return Log(name, rows, list(self.plan.aggregates.values()), latest="latest")


def read_log(raw: RawSource, plan: LogPlan, exposures: Exposures, aliases: str | None) -> EventLog:
    store, ids = raw.store, [duplicates.event_id_column(raw.backend, scan) for scan in raw.scans]
    suspects = [] if any(ids) else duplicates.possible_ids(raw.backend, raw.scans[0], plan)
    details = {f"tested{index}": name for index, name in enumerate(duplicates.tested_columns(plan))}
    possible_ids = {f"suspect{index}": name for index, name in enumerate(suspects)}
    logged = _select_events(raw, plan, ids, aliases, details | possible_ids)
    # A log that proves to be repeated whole is counted a second time, without its identical rows.
    for drops_identical in (plan.source.duplicates == "drop", True):
        events, copies = logged, pd.Series()
        if drops_identical or any(ids):
            events, copies = duplicates.first_copies(raw, plan, logged, [*details], identical=drops_identical)
        census = _take_census(raw, plan, events, exposures)
        days, stray_days = _split_strays(raw, plan, census, exposures.days)
        clock = clocks.Clock.of(days, stray_days)
        identical = duplicates.IdenticalRows(raw.backend, plan, events, [*details], days, clock.step)
        if drops_identical or not (identical.is_copied_whole and duplicates.are_exact_copies(raw, plan, aliases)):
            break
    duplicates.refuse_retries(raw, plan, events, possible_ids)
    store.note("identical_events", identical.require_chance())
    require_one_currency(raw, plan)
    strays.note_strays(store, stray_days)
    for label, count in copies.items():
        store.note("event_repeated", count, file=label)
    _note_lost_events(raw, plan, census)
    return EventLog(raw, plan, events, days, stray_days, clock)


def _select_events(
    raw: RawSource, plan: LogPlan, ids: list[Column | None], aliases: str | None, more: Mapping[str, str]
) -> str:
    """A query for the log's `event_rows`, with their event_id and `more` columns, which are named by their alias."""

    def select(scan: Scan, event_id: Column | None) -> str:
        columns = {"event_id": event_id} | {alias: scan.table.find(name) for alias, name in more.items()}
        cells = {alias: scan.table.key(column) if column else NO_ID for alias, column in columns.items()}
        rows = hashed(raw.backend, event_rows(scan, plan, aliases, cells), ["unit", *cells])
        return parse_once(raw.backend, scan, rows, plan.flags + plan.empties)

    return " union all ".join(map(select, raw.scans, ids))


def _take_census(raw: RawSource, plan: LogPlan, events: str, exposures: Exposures) -> pd.DataFrame:
    """The rows of event_days.sql. Stops if a metric has no event, or if the log's ids are not the assignments'."""
    checksum = f"(hash(dated.unit, hash(moment, {', '.join(plan.values)})) >> 33)::integer" if raw.files[1:] else 0
    shape = {"values": plan.values, "flags": plan.flags, "empties": plan.empties, "amounts": plan.amounts}
    sql = query("events/event_days", events=events, units=exposures.units, ticks=TICKS[:-1], checksum=checksum, **shape)
    census = raw.describe(raw.backend.run(sql)).rename(columns={"day_number": "day"})
    counts = {"rows": "row_count"} | {f"events for {name}": f"matched_{v}" for v, (name, _) in plan.values.items()}
    totals = census.groupby("file_id")[list(counts.values())].sum()
    for file_id, undated in census[census["day"].isna()].set_index("file_id").iterrows():
        for what, column in counts.items():
            strays.require_times(raw, file_id, undated[column], totals[column][file_id], what)
    for value, (name, metric) in plan.values.items():
        if not census[f"matched_{value}"].any():
            raise _unmatched(raw, name, metric)
    require_known_units(raw, census, exposures.ids)
    return census


def _split_strays(
    raw: RawSource, plan: LogPlan, census: pd.DataFrame, core: tuple[int, int]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The census of the usual days, and of those far from the experiments' `core` days."""
    dated = census.dropna(subset="day").fillna(0).astype({"day": "int64"})
    is_usual = dated["day"].isin(strays.usual_days(dated.groupby("day")["row_count"].sum(), core))
    for value, (name, metric) in plan.values.items():
        events = dated.assign(row_count=dated[f"matched_{value}"])
        strays.require_few(events[~is_usual], events["row_count"].sum(), f"events for {name}", plan.source)
        if not events["row_count"][is_usual].any():
            raise _unmatched(raw, name, metric)
    return clocks.with_dates_marked(dated[is_usual]), dated[~is_usual]


def _note_lost_events(raw: RawSource, plan: LogPlan, census: pd.DataFrame) -> None:
    census = census.assign(undated=census["row_count"] * census["day"].isna())
    for file_id, counts in census.groupby("file_id").sum(numeric_only=True).to_dict("index").items():
        label = raw.files[file_id].table.label
        strays.note_undated(raw, file_id, counts["undated"], counts["row_count"])
        raw.store.note("event_of_unknown_unit", counts["unknown"], file=label)
        for value, (name, _) in plan.values.items():
            raw.store.note("event_value_empty", counts.get(f"empty_{value}", 0), file=label, metric=name)
            raw.store.note("event_value_unreadable", counts.get(f"unreadable_{value}", 0), file=label, metric=name)


def _unmatched(raw: RawSource, name: str, metric: Metric) -> InputError:
    """The error for a metric that no event of the whole log counts towards."""
    table, offers = raw.files[0].table, []
    for key, column in where_columns(table, metric.where).items():
        values = raw.backend.run(f"select distinct {table.name(column)} as cell from {table.relation} limit 12")["cell"]
        offers.append(f" {key} has {listing(sorted(values.dropna()), 10) or 'nothing'}.")
    what = f"meets where = {toml_value(metric.where)}" if metric.where else "is there"
    filled = f' with a value in "{metric.value}"' if metric.value else ""
    when = "" if isinstance(raw.backend, Local) else " on the experiments' days"
    return InputError(
        f"{raw.store.source.location}: no event {what}{filled}{when}, so {name} would be 0 throughout.{''.join(offers)}"
    )
