"""Whether rows said to be units really are: they may be sessions, user-days, totals, or members of clusters.

The rows are sampled where they lie, and only counts are fetched.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from cmma.common.errors import AmbiguityError, InputError, ambiguous
from cmma.common.text import name_key
from cmma.config import Source
from cmma.sources.cache import SourceStore
from cmma.sources.design.clusters import refuse_clusters
from cmma.sources.design.outside import in_test, outside_arms
from cmma.sources.names import USUAL, names_a_time
from cmma.sources.snapshots import snapshot_order
from cmma.sources.units.layout import UnitTable
from cmma.store.queries import literal, query
from cmma.tables.backend import Backend
from cmma.tables.table import Column

_SAMPLE_ROWS, _MOST_COLUMNS = 200_000, 40
# A few repeated units are a fault of those units. Past this share, the rows are something else.
_MANY_REPEATS, _FEWEST_REPEATS = 0.05, 5
_FEW_ROWS, _MANY_UNITS = 1000, 20
_WHOLE = ("each row really is a unit of its own", {"rows": "whole"})
_ADDITIVE = "the rows are days or sessions, to be added up"


def check_grain(backend: Backend, units: UnitTable, sizes: pd.DataFrame, source: Source) -> None:
    """Raise if the rows are not independent units. `sizes` has the row_count of each experiment and arm."""
    unused = units.unused[:_MOST_COLUMNS]
    times = [column for column in unused if column.is_typed_time or names_a_time(column.name)]
    arms = sizes.groupby(["experiment", sizes["arm"].str.lower()])["row_count"].sum().astype(float)
    if not source.rows and (unused or "unit" not in units.roles):
        _check_rows(backend, units, arms, source, unused, next(iter(times), None))
    others = {f"other{index}": column for index, column in enumerate(unused) if column not in times}
    if others and "cluster" not in source.columns:
        _check_clusters(backend, units, arms, source, others)


def _rows_of(units: UnitTable, cells: Mapping[str, str], arms: pd.Series, source: Source) -> str:
    """A query for the experiment, the arm and `cells` of the rows in those of `arms` that are in their test."""
    cells = {name: units.cells[name] for name in ("experiment", "arm")} | dict(cells)
    return f"""select * from (
        select {", ".join(f"{sql} as {name}" for name, sql in cells.items())} from {units.table.relation}
    ) as cells where experiment in ({", ".join(map(literal, arms.index.unique("experiment")))})
        and {in_test(outside_arms(arms.index, source, {}))}"""


def _check_clusters(
    backend: Backend, units: UnitTable, arms: pd.Series, source: Source, others: Mapping[str, Column]
) -> None:
    """Raise if one of `others` looks like what was randomised, in a sample of experiments from all over `arms`."""
    step = math.ceil(arms.clip(upper=_SAMPLE_ROWS / 4).sum() / _SAMPLE_ROWS)
    columns = {**others, "unit": unit} if (unit := units.roles.get("unit")) else others
    cells = {alias: units.table.digest(column) for alias, column in columns.items()}
    sample = f"""select * from (
        select sampled.*, row_number() over (partition by experiment, arm order by arm) as ordinal
        from ({_rows_of(units, cells, arms.loc[arms.index.unique("experiment")[::step]], source)}) as sampled
    ) as numbered where ordinal <= {_SAMPLE_ROWS // 4}"""
    names = {alias: column.name for alias, column in others.items()}
    refuse_clusters(backend.run, sample, names, units.table.label, source, unit.name if unit else None)


def _check_rows(
    backend: Backend, units: UnitTable, arms: pd.Series, source: Source, unused: list[Column], time: Column | None
) -> None:
    """Raise if one experiment's rows are totals of arms, or several for each unit."""
    table, unit = replace(units.table, decimal=units.table.decimal or "."), units.roles.get("unit")
    experiment = (arms.groupby("experiment").sum() - _SAMPLE_ROWS).abs().idxmin()
    # Where the units or the clusters are named, another column that recurs does not name the units.
    others = [unit] if unit else [] if "cluster" in source.columns else unused
    amounts = [units.roles["value"]] if units.is_long else list(units.metrics.values())
    numbers = {f"amount{index}": table.number(column) for index, column in enumerate(amounts)}
    try:
        moment = snapshot_order(table, time)
    except InputError:  # a database's text is taken in its own order
        moment = time.sql if time else ""
    shared = {"metric": table.name(units.roles["metric"]) if units.is_long else "0", "moment": moment, **numbers}

    def sample(cells: Mapping[str, str]) -> str:
        rows = _rows_of(units, {**shared, **cells}, arms.loc[[experiment]], source)
        return backend.stage(f"{rows} limit {_SAMPLE_ROWS}").relation

    if not unit and arms.median() <= _FEW_ROWS:
        counts = [c for c in (*others, *amounts) if name_key(c.name) in USUAL["n"] and table.may_be_number(c)]
        rows = sample({f"count{index}": table.number(column) for index, column in enumerate(counts)})
        _refuse_totals(backend, rows, counts, arms, table.label, time)
    ids = {f"other{index}": column for index, column in enumerate(others)}
    if suspects := [alias for alias, column in ids.items() if column != time]:
        rows = sample({alias: table.digest(column) for alias, column in ids.items()})
        if alias := unit_of_several_rows(backend.run, rows, suspects, is_named=bool(unit)):
            rows = sample({"unit": table.name(ids[alias])})
            (seen,) = backend.run(query("extract/unit_steps", relation=rows, amounts=list(numbers))).itertuples()
            problem = (
                f'the rows look like user-days or sessions: in experiment {experiment}, "{ids[alias].name}" is '
                f"{seen.unit} in {seen.row_count:,} rows"
            )
            choices = _several_rows_choices(None if unit else ids[alias], time, seen.falls * 50 < seen.rises)
            raise ambiguous(table.label, problem, *choices, _WHOLE)


def unit_of_several_rows(
    run: Callable[[str], pd.DataFrame], relation: str, columns: Sequence[str], *, is_named: bool
) -> str | None:
    """The first of `columns` that names units with several rows: among distinct rows, they recur in one arm only.

    `relation` also has each row's arm, metric and moment. `is_named` says that the config calls the column the unit.
    """
    rows = f"""select metric as experiment, arm, {", ".join(columns)}
        from (select distinct * from {relation}) as distinct_rows where metric is not null"""
    counts = run(query("extract/unit_groups", units=rows, columns=" ".join(columns), has_unit=False))
    figures = counts[["ids", "shared", "staying", "chance"]].astype(float)
    sums = figures.assign(chance=figures["chance"] * figures["shared"]).groupby(counts["column_name"]).sum().round(6)
    ids, shared, staying, by_chance = (sums[name] for name in figures)
    if is_named:
        is_dated = run(f"select count(moment) as dated from {relation}")["dated"][0]
        is_unit = (staying >= _FEWEST_REPEATS) & (staying >= (0.01 if is_dated else _MANY_REPEATS) * ids)
    else:
        is_unit = (staying >= _MANY_REPEATS * ids) & (by_chance >= (10 * (shared - staying)).clip(_FEWEST_REPEATS))
    return next((name for name in columns if is_unit.get(name)), None)


def _several_rows_choices(
    unmapped: Column | None, time: Column | None, only_rises: bool
) -> list[tuple[str, dict[str, Any]]]:
    """How such rows may be meant, the likeliest way first. `unmapped` is their unit, unless the source names it."""
    named = {"unit": unmapped.name} if unmapped else {}
    choices: list[tuple[str, dict[str, Any]]] = [
        (_ADDITIVE, {"rows": "additive"} | ({"columns": named} if named else {}))
    ]
    if time:
        latest = {"rows": "cumulative", "columns": named | {"snapshot": time.name}}
        choices.insert(0 if only_rises else 1, ("they are running totals", latest))
    if unmapped:
        when = f'each row is a unit, and "{unmapped.name}" was randomised (clustered randomisation)'
        choices.append((when, {"columns": {"cluster": unmapped.name}}))
    return choices


def _refuse_totals(
    backend: Backend, relation: str, columns: list[Column], arms: pd.Series, label: str, time: Column | None
) -> None:
    """Raise if the rows are summaries. `relation` has `columns`, which are named like counts, as count0, count1, …."""
    most = "".join(
        f", 2 * count(case when count{index} between {_MANY_UNITS} and 1e18 then 1 end) - count(count{index}) "
        f"as margin{index}"
        for index in range(len(columns))
    )
    arm_days = f"select count(*) from (select distinct arm, moment from {relation} where moment is not null) as days"
    dated, days, distinct, *margins = backend.run(
        f"""select count(moment) as dated, count(distinct moment) as days, ({arm_days}) as arm_days {most}
        from {relation}"""
    ).iloc[0]
    counts = [column.name for column, margin in zip(columns, margins, strict=True) if margin > 0]
    is_daily = dated > 3 and days <= 0.6 * dated and distinct == dated
    if not (counts or is_daily or (arms.median() == 1 and len(arms) > 3)):
        return
    settings: dict[str, Any] = {"kind": "arms"}
    if counts != ["n"]:
        settings["columns"] = {"n": counts[0] if counts else "…"}
    if arms.median() > 1:
        settings["rows"] = "additive"
    sign = f'"{counts[0]}" counts many units in each' if counts else "each arm has one row"
    if is_daily and time:
        sign = f'each arm has one row for each "{time.name}"'
    error = ambiguous(label, f"the rows are summaries of arms, not units: {sign}", ("so", settings), _WHOLE)
    message = (
        f"{error} A summary needs a spread, such as a column gmv_sd, unless it counts the units that did something."
    )
    raise AmbiguityError(message, label, settings) if counts else InputError(message)


def check_repeats(store: SourceStore) -> None:
    """Raise if many units repeat, as they do across daily exports. Dropping them would drop the most engaged."""
    repeated, units = store.db.execute(
        """select
            (select coalesce(sum(affected), 0) from read_notes where source = $source and reason = 'unit_repeated'),
            (select coalesce(sum(n), 0) from (select max(n) as n from arm_moments where source = $source
                group by experiment, arm))""",
        {"source": store.id},
    ).fetchall()[0]
    if store.source.rows != "whole" and repeated > max(_MANY_REPEATS * (repeated + units), _FEWEST_REPEATS):
        running = "they are repeated downloads, or running totals with their date mapped to snapshot"
        raise ambiguous(
            store.source.location,
            f"{repeated:,} of {repeated + units:,.0f} units have several rows in one experiment",
            (_ADDITIVE, {"rows": "additive"}),
            (running, {"rows": "cumulative"}),
            ("such units are to be dropped", {"rows": "whole"}),
        )
