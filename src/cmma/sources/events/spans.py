"""When the rows of assignments and events lie: what a census of one table gives, as rows of `file_spans`.

A row of assignments has its arm as its `metric`. A row without a `first_moment` is a tally of the whole file, whose
`digest` says what it counts.
"""

from collections.abc import Callable, Iterable
from itertools import compress
from typing import Any

import pandas as pd

from cmma.common.errors import InputError
from cmma.common.text import listing, toml_value
from cmma.config import Source
from cmma.sources.events.cleaning.strays import are_many
from cmma.sources.events.join import DAY, TICKS
from cmma.sources.events.rows import Cells, LogPlan
from cmma.sources.reading import Reading
from cmma.sources.roles import find_roles
from cmma.sources.selection import where_columns
from cmma.store.queries import records

Row = dict[str, Any]
Run = Callable[[str], pd.DataFrame]
_EMPTY = "an empty cell"


def add_assignment_spans(
    census: pd.DataFrame, cells: Cells, source: Source, reading: Reading, run: Run, *, has_zone: bool | None
) -> pd.DataFrame:
    """Add a census from assignment_spans.sql to `reading`, and return its rows that have an experiment and an arm."""
    everything = records(census)
    is_keyed = [pd.notna(row["experiment"]) and pd.notna(row["label"]) for row in everything]
    keyed, total = list(compress(everything, is_keyed)), _sum(everything, "row_count")
    if not keyed:
        raise InputError(f"{cells.table.label}: there are no rows with an experiment and an arm.")
    reading.note("row_without_id", total - _sum(keyed, "named"), total)
    undated = _sum(keyed, "row_count") - _sum(keyed, "dated")
    _require_times(undated, _sum(keyed, "row_count"), "rows", cells, source, run)
    _note_undated(undated, total, cells, source, reading, run)
    for (experiment, arm), rows in _grouped(keyed, "experiment", "label").items():
        reading.add_row("file_arms", experiment=experiment, arm=arm, row_count=_sum(rows, "row_count"))
    for row in keyed:
        if row["dated"]:
            reading.add_row(
                "file_spans",
                experiment=row["experiment"],
                metric=row["label"],
                **{name: int(row[name]) for name in ("first_moment", "last_moment", "row_count", "timed")},
                digest=str(int(row["digest"])),
                has_zone=has_zone,
            )
    return census[is_keyed].filter(regex=r"^(experiment|fact\d+)$").drop_duplicates()


def add_event_days(
    census: pd.DataFrame, cells: Cells, plan: LogPlan, reading: Reading, run: Run, *, has_zone: bool | None
) -> None:
    """Add one file's census from event_days.sql to `reading`."""
    everything = records(census)
    days, total = [row for row in everything if pd.notna(row["day_number"])], _sum(everything, "row_count")
    _require_times(total - _sum(days, "row_count"), total, "rows", cells, plan.source, run)
    _note_undated(total - _sum(days, "row_count"), total, cells, plan.source, reading, run)
    add_unknown(everything, plan, reading)
    for day in days:
        start = int(day["day_number"]) * DAY
        span = {"first_moment": start, "last_moment": start + DAY - 1}
        counts = {name: int(day[name]) for name in ("row_count", "timed")}
        reading.add_row("file_spans", **span, **counts, digest=str(int(day["digest"])), has_zone=has_zone)
        for value, (name, _) in plan.values.items():
            if matched := int(day[f"matched_{value}"]):
                reading.add_row("file_spans", **span, metric=name, row_count=matched)
    for tick in TICKS[:-1]:
        add_tally(reading, "tick", _sum(days, f"on_{tick}"), label=str(tick))
    for value, (name, _) in plan.values.items():
        matched = _sum(everything, f"matched_{value}")
        _require_times(matched - _sum(days, f"matched_{value}"), matched, f"events for {name}", cells, plan.source, run)
        for reason, fault in (("event_value_empty", f"empty_{value}"), ("event_value_unreadable", f"odd_{value}")):
            if fault in census:
                reading.note(reason, _sum(everything, fault), metric=name)


def add_unknown(census: list[Row], plan: LogPlan, reading: Reading) -> None:
    reading.note("event_of_unknown_unit", _sum(census, "unknown"))
    dated = [row for row in census if pd.notna(row["day_number"])]
    for value, (name, _) in plan.values.items():
        add_tally(reading, "unknown", _sum(dated, f"unknown_{value}"), name)


def add_tally(reading: Reading, what: str, rows: int, metric: str | None = None, label: str = "") -> None:
    if rows:
        reading.add_row("file_spans", digest=f"{what}:{label}", metric=metric, row_count=int(rows))


def tallies(spans: pd.DataFrame, what: str) -> pd.DataFrame:
    """The rows that `add_tally` gave, with their `label`."""
    rows = spans[spans["first_moment"].isna()].astype({"digest": str})
    rows = rows[rows["digest"].str.startswith(f"{what}:")]
    return rows.assign(label=rows["digest"].str.removeprefix(f"{what}:"))


def unmatched(plan: LogPlan, name: str, cells: Cells | None, run: Run, when: str = "") -> InputError:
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
        f"{plan.source.location}: no event {what}{filled}{when}, so {name} would be 0 throughout.{''.join(offers)}"
    )


def _require_times(lost: int, total: int, what: str, cells: Cells, source: Source, run: Run) -> None:
    is_most = lost > total / 2 and what == "rows"
    if not (is_most or (are_many(lost, total) and not source.bad_times)):
        return
    mend = 'Correct them, or set bad_times = "drop" on the source to leave them out.'
    raise InputError(
        f"{cells.table.label}: {lost:,} of {total:,} {what} have no time that can be read, such as "
        f"{_unreadable_time(cells, source, run)}. "
        + ("Is `time` the right column? Write it as in 2026-03-01T10:00:00Z." if is_most else mend)
    )


def _note_undated(lost: int, total: int, cells: Cells, source: Source, reading: Reading, run: Run) -> None:
    if lost:
        # A note has no place for an example but that of its experiment. A database is spared the scan for one.
        example = _unreadable_time(cells, source, run) if cells.table.reader else _EMPTY
        reading.note("row_without_time", lost, total, example)


def _unreadable_time(cells: Cells, source: Source, run: Run) -> str:
    time = find_roles(cells.table, source)["time"]
    found = run(f"select max({cells.name(time)}) as cell from {cells.relation} where {cells.moment(time)} is null")
    return f'"{cell[:60]}"' if pd.notna(cell := found["cell"][0]) else _EMPTY


def _sum(rows: Iterable[Row], name: str) -> int:
    return sum(int(row[name] or 0) for row in rows)


def _grouped(rows: Iterable[Row], *names: str) -> dict[tuple[str, ...], list[Row]]:
    groups: dict[tuple[str, ...], list[Row]] = {}
    for row in rows:
        groups.setdefault(tuple(row[name] for name in names), []).append(row)
    return groups
