"""The days of unit rows: those after an experiment's end, and those in a column that the source does not map."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

from cmma.common.errors import InputError, ambiguous
from cmma.common.limits import AGE_SLACK
from cmma.common.text import name_key
from cmma.config import Source
from cmma.sources.design.outside import outside_arms
from cmma.sources.design.periods import find_periods
from cmma.sources.extracted import ExtractedRows
from cmma.sources.names import names_a_date
from cmma.sources.snapshots import FIRST_DATE, SECONDS_A_DAY, last_day, snapshot_day, snapshot_order
from cmma.sources.units.batches import Batch
from cmma.sources.units.layout import DAY_NAME, UnitTable
from cmma.tables.backend import Backend, Local
from cmma.tables.table import TEXT, Column, grouped, select_from

_DAY_ROLES = ("exposure", "first_exposure", "snapshot")
_FIRST_DAY = FIRST_DATE // SECONDS_A_DAY


def cut_at_ends(backend: Backend, batch: Batch) -> tuple[Batch, ExtractedRows]:
    """The batch with its `cutoffs`. Also a note of the later rows, and the day that each experiment reaches."""
    extracted, cutoffs = ExtractedRows(), {}
    if not (batch.ends and any("snapshot" in units.roles for units in batch.tables)):
        return batch, extracted
    rows = " union all ".join(
        f"select experiment, row_day from ({stored}) as stored"
        for stored in batch.stored(batch.tables, ["row_day"]).values()
    )
    counts = backend.run(
        f"select experiment, row_day, count(*) as row_count from ({rows}) as dated group by experiment, row_day"
    )
    for name, own in counts.dropna().astype({"row_day": "int64", "row_count": "int64"}).groupby("experiment"):
        days, end = own["row_day"], batch.ends.get(name)
        if days.min() >= _FIRST_DAY:
            extracted.add_row("experiment_facts", experiment=name, fact="last_day", number=days.max())
        elif end is not None:  # a plain number is the experiment's day, unless it runs far beyond that
            end -= batch.starts.get(name, end + 2) - 1
            end = end if days.max() <= AGE_SLACK * (end + 1) else None
        if end is not None and (later := own["row_count"][days > (cutoff := max(int(last_day(days, end)), end))].sum()):
            cutoffs[name] = cutoff
            extracted.note("after_end", later, experiment=name)
    return replace(batch, cutoffs=cutoffs), extracted


def refuse_unmapped_days(backend: Backend, tables: Sequence[UnitTable], source: Source) -> None:
    """Raise if an unused column of days shows that a split changed. Totals over such days are biased."""
    undated = [units.original or units for units in tables if units.roles.keys().isdisjoint(_DAY_ROLES)]
    for alike in () if source.split_checked else grouped(undated, lambda units: units.table.layout):
        for column, day in _days(backend, alike[0], source):
            cells = [(units.table, f"{_keys(units)}, {day} as row_day") for units in alike]
            draws = "count(distinct cluster_id)" if "cluster" in alike[0].roles else "count(*)"
            keys = "experiment, arm, row_day"
            counts = backend.run(
                f"select {keys}, {draws} as draws from ({select_from(cells)}) as cells group by {keys}"
            ).dropna()
            arms = list(zip(counts["experiment"], counts["arm"], strict=True))
            outside = outside_arms(set(arms), source, {})
            for name, own in counts.loc[[arm not in outside for arm in arms]].groupby("experiment"):
                by_day = own.pivot_table("draws", "row_day", "arm", "sum", 0).to_numpy(float)
                if len(find_periods(by_day, by_activity=True)) > 1:
                    raise ambiguous(
                        source.location,
                        f'the split of experiment {name} changes with "{column.name}", as it does in a ramp. Arms '
                        "then have to be compared within periods",
                        ("that is the day on which a unit entered the test", {"columns": {"exposure": column.name}}),
                        ("it is another day, such as that of an order", {"split_checked": True}),
                    )


def _keys(units: UnitTable) -> str:
    return ", ".join(f"{units.cells[name]} as {name}" for name in ("experiment", "arm", "cluster_id"))


def _days(backend: Backend, units: UnitTable, source: Source) -> Iterator[tuple[Column, str]]:
    """Each unused column that holds days, by its type, its header or its first cells, and SQL for its day."""
    table, unused = units.table, units.unused
    if texts := [column for column in unused if column.type == TEXT and isinstance(backend, Local)]:
        dated = (rf"bool_or(regexp_matches({c.text}, '^\d{{1,4}}[-./]\w{{1,3}}[-./]\d|\b20\d\d\b.*:'))" for c in texts)
        found = backend.run(f"select {', '.join(dated)} from (from {table.relation} limit 1000)").iloc[0]
        texts = [column for column, is_dated in zip(texts, found.fillna(False), strict=True) if is_dated]
    for column in unused:
        is_numbered = bool(DAY_NAME.fullmatch(key := name_key(column.name))) or key in ("week", "firstday", "firstseen")
        if column.is_typed_time or column in texts or is_numbered or names_a_date(column.name):
            with suppress(InputError):  # a column that can't be read as days shows nothing
                order = snapshot_order(backend.settle(table, source, [], [column]), column)
                yield column, snapshot_day(order, may_be_plain=is_numbered)
