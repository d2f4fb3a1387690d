"""When the rows of assignments and events lie: what a census of one table gives, as rows of `file_spans`."""

from collections.abc import Callable

import pandas as pd

from cmma.common.errors import EmptyTableError, InputError
from cmma.common.text import listing, toml_value
from cmma.sources.events.join import DAY
from cmma.sources.events.rows import Cells, LogPlan
from cmma.sources.reading import Reading
from cmma.sources.selection import where_columns


def add_assignment_spans(census: pd.DataFrame, label: str, reading: Reading, *, has_zone: bool | None) -> pd.DataFrame:
    """From assignment_spans.sql. Returns the rows that have an experiment and an arm."""
    census = census.astype(dict.fromkeys(["row_count", "named", "dated", "timed", "digest"], "int64"))
    keyed, total = census.dropna(subset=["experiment", "label"]), census["row_count"].sum()
    if keyed.empty:
        raise (InputError if total else EmptyTableError)(f"{label}: there are no rows with an experiment and an arm.")
    reading.note("row_without_id", total - keyed["named"].sum(), total)
    _note_undated(keyed["row_count"].sum() - keyed["dated"].sum(), total, label, reading)
    arms = keyed.groupby(["experiment", "label"], as_index=False)["row_count"].sum()
    reading.add("file_arms", arms.rename(columns={"label": "arm"}))
    totals = {"first_moment": "min", "last_moment": "max", "row_count": "sum", "timed": "sum", "digest": "sum"}
    spans = keyed[keyed["dated"] > 0].groupby("experiment", as_index=False).agg(totals)
    reading.add(
        "file_spans",
        spans.astype({"first_moment": "int64", "last_moment": "int64", "digest": str}).assign(has_zone=has_zone),
    )
    return keyed


def add_event_days(census: pd.DataFrame, label: str, plan: LogPlan, reading: Reading, *, has_zone: bool | None) -> None:
    """From event_days.sql, for one file."""
    counts = census.drop(columns="day_number").astype("int64")
    total, is_dated = counts["row_count"].sum(), census["day_number"].notna()
    _note_undated(counts["row_count"][~is_dated].sum(), total, label, reading)
    reading.note("event_of_unknown_unit", counts["unknown"].sum())
    days, start = counts[is_dated], census["day_number"][is_dated].astype("int64") * DAY
    spans = pd.DataFrame({"first_moment": start, "last_moment": start + DAY - 1})
    reading.add(
        "file_spans",
        spans.join(days[["row_count", "timed"]]).assign(digest=days["digest"].astype(str), has_zone=has_zone),
    )
    for value, (name, _) in plan.values.items():
        reading.add("file_spans", spans.assign(metric=name, row_count=days[f"matched_{value}"]).query("row_count > 0"))
        for reason, fault in (("event_value_empty", f"empty_{value}"), ("event_value_unreadable", f"odd_{value}")):
            if fault in counts:
                reading.note(reason, counts[fault].sum(), metric=name)


def unmatched(plan: LogPlan, name: str, cells: Cells | None, run: Callable[[str], pd.DataFrame]) -> InputError:
    """For a metric that no event of the whole log counts towards."""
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
