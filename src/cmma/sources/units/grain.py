"""Whether rows said to be units really are: they may be sessions, user-days or totals."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import pandas as pd

from cmma.common.errors import AmbiguityError, InputError, ambiguous
from cmma.common.text import name_key
from cmma.config import Config, Source
from cmma.sources.cache import SourceStore
from cmma.sources.design.clusters import refuse_clusters
from cmma.sources.design.outside import in_test, outside_arms
from cmma.sources.names import USUAL, names_a_time
from cmma.sources.roles import find_columns
from cmma.sources.snapshots import snapshot_order
from cmma.sources.units.files import UnitFile
from cmma.store.queries import Connection, literal
from cmma.tables.table import Column

_SAMPLE_ROWS, _MOST_COLUMNS = 200_000, 40
# A few repeated units are a fault of those units. Past this share, the rows are something else.
_MANY_REPEATS, _FEWEST_REPEATS = 0.05, 5
_FEW_ROWS, _MANY_UNITS = 1000, 20
_WHOLE = ("each row really is a unit of its own", {"rows": "whole"})


def check_grain(db: Connection, file: UnitFile, sizes: pd.DataFrame, source: Source, config: Config) -> None:
    """Raise if one experiment's rows are not units. `sizes` has the row_count of each experiment and arm."""
    if source.rows:
        return
    table, roles = replace(file.table, decimal=file.table.decimal or "."), file.roles
    unused = _unused(file, source, config)
    if "unit" in roles and not unused:
        return
    by_experiment = sizes.groupby("experiment")["row_count"].sum()
    experiment = (by_experiment - _SAMPLE_ROWS).abs().idxmin()
    # Where the units or the clusters are named, another column that recurs does not name the units.
    others = [roles["unit"]] if "unit" in roles else [] if "cluster" in source.columns else unused
    labels = sizes["arm"][sizes["experiment"] == experiment].str.lower()
    inside = in_test(outside_arms(((experiment, label) for label in labels), source, {}))
    amounts = [roles["value"]] if file.is_long else list(file.metrics.values())
    time = next((column for column in unused if column.is_typed_time or names_a_time(column.name)), None)
    moment = snapshot_order(table, time)
    cells = [f"lower({roles['arm'].as_name}) as arm", f"{roles['metric'].as_name if file.is_long else 0} as metric"]
    cells += [f"{table.number(column)} as amount{index}" for index, column in enumerate(amounts)]

    def sample(read: Callable[[Column], str]) -> pd.DataFrame:
        ids = [f"{read(column)} as other{index}" for index, column in enumerate(others)]
        return db.execute(
            f"""select * exclude (experiment) from (
                select {roles["experiment"].as_name} as experiment, {", ".join(cells + ids)}, {moment} as moment
                from {table.relation}
            ) where experiment = {literal(experiment)} and {inside} limit {_SAMPLE_ROWS}"""
        ).df()

    if "unit" not in roles and sizes["row_count"].median() <= _FEW_ROWS:
        rows = sample(lambda column: column.as_name)
        named = [
            *zip(others, rows.filter(like="other"), strict=True),
            *zip(amounts, rows.filter(like="amount"), strict=True),
        ]
        _refuse_totals(file, rows, [(column, rows[name]) for column, name in named], sizes, time)
    distinct = sample(_hashed).drop_duplicates()
    for index, column in enumerate(others):
        name, is_named = f"other{index}", column == roles.get("unit")
        if column != time and is_unit_of_several_rows(distinct, distinct[name], is_named=is_named):
            rows = sample(lambda column: column.as_name)
            raise _several_rows_error(file, rows, column, rows[name], time, experiment)


def _unused(file: UnitFile, source: Source, config: Config) -> list[Column]:
    facts = find_columns(file.table, source, config.descriptors)
    taken = [*file.roles.values(), *file.metrics.values(), *facts.values()]
    return [column for column in file.table.columns if column not in taken and not column.is_constant][:_MOST_COLUMNS]


def check_clusters(
    run: Callable[[str], pd.DataFrame],
    name: Callable[[Column], str],
    value: Callable[[Column], str],
    relation: str,
    file: UnitFile,
    sizes: pd.DataFrame,
    source: Source,
    config: Config,
) -> None:
    """Raise if an unused column looks like what was randomised, in a sample of experiments from all over `sizes`.

    Args:
        name, value: Give SQL that reads a column as a name, and as anything that tells its values apart.
        relation: What follows `from`. It ends in a `where` clause.
    """
    roles = file.roles
    unused = [c for c in _unused(file, source, config) if not (c.is_typed_time or names_a_time(c.name))]
    if "cluster" in source.columns or not unused:
        return
    arms = sizes.groupby(["experiment", sizes["arm"].str.lower()])["row_count"].sum().astype(float)
    step = math.ceil(arms.clip(upper=_SAMPLE_ROWS / 4).sum() / _SAMPLE_ROWS)
    experiments = ", ".join(map(literal, arms.index.unique("experiment")[::step]))
    others = {f"other{index}": column for index, column in enumerate(unused)}
    cells = [f"{name(roles['experiment'])} as experiment", f"lower({name(roles['arm'])}) as arm"]
    cells += [f"{value(column)} as {alias}" for alias, column in others.items()]
    cells += [f"{value(roles['unit'])} as unit"] if "unit" in roles else []
    sample = f"""select * from (
        select cells.*, row_number() over (partition by experiment, arm order by arm) as ordinal
        from (select {", ".join(cells)} from {relation}) as cells
        where experiment in ({experiments}) and {in_test(outside_arms(arms.index, source, {}))}
    ) as numbered where ordinal <= {_SAMPLE_ROWS // 4}"""
    names, unit = {alias: column.name for alias, column in others.items()}, roles.get("unit")
    refuse_clusters(run, sample, names, file.table.label, source, unit.name if unit else None)


def check_file_clusters(db: Connection, file: UnitFile, sizes: pd.DataFrame, source: Source, config: Config) -> None:
    relation = f"{file.table.relation} where true"
    check_clusters(
        lambda sql: db.execute(sql).df(), lambda c: c.as_name, _hashed, relation, file, sizes, source, config
    )


def _hashed(column: Column) -> str:
    """SQL for a hash of each value that is not empty. It is fetched and compared many times faster than text."""
    cell = column.sql if column.is_typed_number or column.is_typed_time else column.as_name
    return f"nullif(hash({cell}) >> 11, hash(null) >> 11)::double"


def check_repeats(db: Connection, store: SourceStore) -> None:
    """Raise if many units repeat, as they do across daily exports. Dropping them would drop the most engaged."""
    repeated, units = db.execute(
        """select
            (select coalesce(sum(affected), 0) from read_notes where source = $source and reason = 'unit_repeated'),
            (select coalesce(sum(n), 0) from (select max(n) as n from arm_moments where source = $source
                group by experiment, arm))""",
        {"source": store.id},
    ).fetchall()[0]
    if store.source.rows != "whole" and repeated > max(_MANY_REPEATS * (repeated + units), _FEWEST_REPEATS):
        raise ambiguous(
            store.source.location,
            f"{repeated:,} of {repeated + units:,.0f} units have several rows in one experiment",
            ("the rows are days or sessions, to be added up", {"rows": "additive"}),
            (
                "they are repeated downloads, or running totals with their date mapped to snapshot",
                {"rows": "cumulative"},
            ),
            ("such units are to be dropped", {"rows": "whole"}),
        )


def _refuse_totals(
    file: UnitFile,
    rows: pd.DataFrame,
    columns: list[tuple[Column, pd.Series]],
    sizes: pd.DataFrame,
    time: Column | None,
) -> None:
    rows_an_arm = sizes["row_count"].median()
    counts = [
        c.name
        for c, values in columns
        if name_key(c.name) in USUAL["n"] and pd.to_numeric(values, errors="coerce").median() >= _MANY_UNITS
    ]
    dated = rows.dropna(subset="moment")
    is_daily = (
        len(dated) > 3
        and dated["moment"].nunique() <= 0.6 * len(dated)
        and not dated.duplicated(["arm", "moment"]).any()
    )
    if not (counts or is_daily or (rows_an_arm == 1 and len(sizes) > 3)):
        return
    settings: dict[str, Any] = {"kind": "arms"}
    if counts != ["n"]:
        settings["columns"] = {"n": counts[0] if counts else "…"}
    if rows_an_arm > 1:
        settings["rows"] = "additive"
    sign = f'"{counts[0]}" counts many units in each' if counts else "each arm has one row"
    if is_daily and time:
        sign = f'each arm has one row for each "{time.name}"'
    error = ambiguous(file.table.label, f"the rows are summaries of arms, not units: {sign}", ("so", settings), _WHOLE)
    message = (
        f"{error} A summary needs a spread, such as a column gmv_sd, unless it counts the units that did something."
    )
    raise AmbiguityError(message, file.table.label, settings) if counts else InputError(message)


def is_unit_of_several_rows(rows: pd.DataFrame, ids: pd.Series, *, is_named: bool) -> bool:
    """Whether `ids` name units with several rows: among distinct rows, they recur, and yet never in another arm."""
    by_id = rows.groupby([ids, "metric"], sort=False)["arm"].agg(["size", "nunique"])
    recurring = by_id[by_id["size"] > 1]
    staying = int((recurring["nunique"] == 1).sum())
    if is_named:
        return staying >= max(_FEWEST_REPEATS, (0.01 if rows["moment"].notna().any() else _MANY_REPEATS) * len(by_id))
    by_chance = (1 - (rows["arm"].value_counts(normalize=True) ** 2).sum()) * len(recurring)
    return (
        staying >= _MANY_REPEATS * len(by_id)
        and by_chance >= _FEWEST_REPEATS
        and len(recurring) - staying <= by_chance / 10
    )


def _several_rows_error(
    file: UnitFile, rows: pd.DataFrame, unit: Column, ids: pd.Series, time: Column | None, experiment: str
) -> AmbiguityError:
    named = {} if unit == file.roles.get("unit") else {"unit": unit.name}
    adding: dict[str, Any] = {"rows": "additive", **({"columns": named} if named else {})}
    choices = [("the rows are days or sessions, to be added up", adding)]
    if time:
        in_order = rows.sort_values("moment")
        steps = in_order.filter(like="amount").groupby([ids, in_order["metric"]]).diff()
        only_rises = (steps < 0).sum().sum() < 0.02 * (steps > 0).sum().sum()
        latest = {"rows": "cumulative", "columns": named | {"snapshot": time.name}}
        choices.insert(0 if only_rises else 1, ("they are running totals", latest))
    if named:
        clusters = {"columns": {"cluster": unit.name}}
        choices.append((f'each row is a unit, and "{unit.name}" was randomised (clustered randomisation)', clusters))
    example = ids.value_counts().sort_index().idxmax()
    problem = (
        f'the rows look like user-days or sessions: in experiment {experiment}, "{unit.name}" is {example} in '
        f"{(ids == example).sum():,} rows"
    )
    return ambiguous(file.table.label, problem, *choices, _WHOLE)
