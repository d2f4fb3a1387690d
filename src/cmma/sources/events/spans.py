"""When the rows of assignments and events lie: what a census of one table gives, as rows of `file_spans`."""

from collections.abc import Callable, Iterable
from itertools import compress
from typing import Any

import pandas as pd

from cmma.common.errors import InputError
from cmma.common.text import listing, toml_value
from cmma.sources.events.join import DAY
from cmma.sources.events.rows import Cells, LogPlan
from cmma.sources.reading import Reading
from cmma.sources.selection import where_columns
from cmma.store.queries import records

Row = dict[str, Any]


def add_assignment_spans(census: pd.DataFrame, label: str, reading: Reading, *, has_zone: bool | None) -> pd.DataFrame:
    """Add a census from assignment_spans.sql to `reading`, and return its rows that have an experiment and an arm."""
    everything = records(census)
    is_keyed = [pd.notna(row["experiment"]) and pd.notna(row["label"]) for row in everything]
    keyed, total = list(compress(everything, is_keyed)), _sum(everything, "row_count")
    if not keyed:
        raise InputError(f"{label}: there are no rows with an experiment and an arm.")
    reading.note("row_without_id", total - _sum(keyed, "named"), total)
    _note_undated(_sum(keyed, "row_count") - _sum(keyed, "dated"), total, label, reading)
    for (experiment, arm), rows in _grouped(keyed, "experiment", "label").items():
        reading.add_row("file_arms", experiment=experiment, arm=arm, row_count=_sum(rows, "row_count"))
    for (experiment,), rows in _grouped([row for row in keyed if row["dated"]], "experiment").items():
        reading.add_row(
            "file_spans",
            experiment=experiment,
            first_moment=min(int(row["first_moment"]) for row in rows),
            last_moment=max(int(row["last_moment"]) for row in rows),
            row_count=_sum(rows, "row_count"),
            timed=_sum(rows, "timed"),
            digest=str(_sum(rows, "digest")),
            has_zone=has_zone,
        )
    return census[is_keyed]


def add_event_days(census: pd.DataFrame, label: str, plan: LogPlan, reading: Reading, *, has_zone: bool | None) -> None:
    """Add one file's census from event_days.sql to `reading`."""
    everything = records(census)
    days, total = [row for row in everything if pd.notna(row["day_number"])], _sum(everything, "row_count")
    _note_undated(total - _sum(days, "row_count"), total, label, reading)
    reading.note("event_of_unknown_unit", _sum(everything, "unknown"))
    for day in days:
        start = int(day["day_number"]) * DAY
        span = {"first_moment": start, "last_moment": start + DAY - 1}
        counts = {name: int(day[name]) for name in ("row_count", "timed")}
        reading.add_row("file_spans", **span, **counts, digest=str(int(day["digest"])), has_zone=has_zone)
        for value, (name, _) in plan.values.items():
            if matched := int(day[f"matched_{value}"]):
                reading.add_row("file_spans", **span, metric=name, row_count=matched)
    for value, (name, _) in plan.values.items():
        for reason, fault in (("event_value_empty", f"empty_{value}"), ("event_value_unreadable", f"odd_{value}")):
            if fault in census:
                reading.note(reason, _sum(everything, fault), metric=name)


def unmatched(plan: LogPlan, name: str, cells: Cells | None, run: Callable[[str], pd.DataFrame]) -> InputError:
    """The error for a metric that no event of the whole log counts towards."""
    metric = dict(plan.values.values())[name]
    offers = []
    for key, column in where_columns(cells.table, metric.where).items() if cells else ():
        assert cells is not None
        values = run(f"select distinct {cells.name(column)} as cell from {cells.relation} limit 12")["cell"]
        offers.append(f" {key} has {listing(sorted(values.dropna()), 10) or 'nothing'}.")
    what = f"meets where = {toml_value(metric.where)}" if metric.where else "is there"
    filled = f' with a value in "{metric.value}"' if metric.value else ""
    return InputError(
        f"{plan.source.location}: no event {what}{filled}, so {name} would be 0 throughout.{''.join(offers)}"
    )


def _note_undated(rows: int, total: int, label: str, reading: Reading) -> None:
    if rows > total / 2:
        raise InputError(
            f"{label}: {rows:,} of {total:,} rows have no time that can be read. Is `time` the right column?"
        )
    reading.note("row_without_time", rows, total)


def _sum(rows: Iterable[Row], name: str) -> int:
    return sum(int(row[name]) for row in rows)


def _grouped(rows: Iterable[Row], *names: str) -> dict[tuple[str, ...], list[Row]]:
    groups: dict[tuple[str, ...], list[Row]] = {}
    for row in rows:
        groups.setdefault(tuple(row[name] for name in names), []).append(row)
    return groups
