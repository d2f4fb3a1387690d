"""Unit rows that stay in a database: the same SQL as for files, in that database's dialect."""

import re
import tempfile
from collections.abc import Collection, Mapping
from pathlib import Path

import pandas as pd

from cmma.common.errors import InputError, PassingError
from cmma.common.text import quoted
from cmma.config import Config, Source
from cmma.sources.candidates import name_candidates
from cmma.sources.context import Hooks, source_files
from cmma.sources.design.outside import in_test, outside_arms
from cmma.sources.design.strata import Design, stratify
from cmma.sources.reading import Reading
from cmma.sources.roles import find_columns
from cmma.sources.selection import condition, where_columns
from cmma.sources.snapshots import SECONDS_A_DAY
from cmma.sources.units.arm_faults import arm_spellings, finish_arms
from cmma.sources.units.files import COMBINED, UnitFile, long_cells, one_row_per_unit, unit_layout, usual_exposure
from cmma.sources.units.grain import check_clusters
from cmma.sources.units.moments import MomentPlan
from cmma.sources.units.repeats import repeats_by_experiment
from cmma.sources.units.survey import day_column, long_offers
from cmma.store.queries import Resources, connect, identifier, query
from cmma.store.warehouse import create_workspace
from cmma.tables.database import relation_of
from cmma.tables.dialects import known_dialect, translate
from cmma.tables.remote import Remote, RemoteCells
from cmma.tables.table import Column, Table


def read_units(
    remote: Remote, source: Source, config: Config, controls: Mapping[str, Collection[str]] | None = None
) -> Reading:
    """The source's moments, facts and notes. `controls` is from `named_controls`."""
    cells = remote.open(source)
    file, keep = unit_layout(cells.table, source, config), selection(cells, source)
    covariates = find_columns(cells.table, source, config.descriptors)
    census = remote.run(_census(cells, file, covariates, keep))
    keyed = census.dropna(subset=["experiment", "arm"])
    if keyed.empty:
        raise InputError(f"{source.location}: there are no rows with an experiment and an arm.")
    offered = long_offers(keyed, source.location, config) if file.is_long else []
    available = [m for m in config.recipe.metrics if m in file.metrics or m.lower() in map(str.lower, offered)]
    reading = Reading.of(cells.table, offered)
    reading.note("row_without_id", census["row_count"].sum() - keyed["row_count"].sum(), census["row_count"].sum())
    count_unselected(remote, cells, source, census["row_count"].sum(), reading)
    add_facts(keyed, list(covariates), reading)
    if not available:
        return reading
    plan = MomentPlan.of(config, source, available)
    outside = outside_arms(zip(keyed["experiment"], keyed["arm_key"], strict=True), source, controls or {})
    sizes = keyed.assign(arm=keyed["arm_key"])
    check_clusters(remote.run, cells.name, cells.name, f"{cells.relation} where {keep}", file, sizes, source, config)
    design_cells = _design_cells(cells, file, source, covariates.values())
    design = Design.of(source, design_cells, outside)
    columns = {"cluster_id" if role == "cluster" else "first_day": sql for role, sql in design_cells.items()}
    rows = _unit_rows(cells, file, plan, keep, {name: columns[name] for name in design.columns})
    repeated = (
        query("extract/repeated_units", unit_rows=rows, in_test=in_test(outside)) if "unit" in file.roles else None
    )
    repeats = remote.run(repeats_by_experiment(repeated)) if repeated else pd.DataFrame()
    counted = repeats.astype({"units": float, "in_two_arms": float}) if len(repeats) else None
    moments = remote_moments(remote, plan, rows, repeated if len(repeats) else None)
    reading.extend(finish_arms(plan, moments, arm_spellings(keyed.rename(columns={"arm_key": "key"})), counted, {}))
    reading.extend(remote_strata(remote, plan, design, rows, repeated if len(repeats) else None))
    return reading


def _design_cells(cells: RemoteCells, file: UnitFile, source: Source, covariates: Collection[Column]) -> dict[str, str]:
    """SQL for the cluster and for the first day, by the role that gives each. A column that is no time gives none."""
    columns = {"cluster": cells.key(file.roles["cluster"])} if "cluster" in file.roles else {}
    times = {"exposure": file.roles.get("exposure") or usual_exposure(file, covariates)}
    times["snapshot"] = day_column(file, source, covariates) if file.rows in COMBINED else None
    for role, time in times.items():
        try:
            if time:
                return columns | {role: f"floor({cells.moment(time)} / {SECONDS_A_DAY * 1e6})"}
        except InputError:
            if role == "exposure" and role in source.columns:
                raise
    return columns


def remote_strata(
    remote: Remote,
    plan: MomentPlan,
    design: Design,
    rows: str,
    repeated: str | None,
    steps: str = "",
    census_rows: str | None = None,
) -> Reading:
    """What `stratify` gives, from sums that the database takes. `steps` is a `with` clause that the queries read."""
    by_rank = remote.database.dialect != "duckdb"
    return stratify(remote.run, plan, design, rows, repeated, steps=steps, census_rows=census_rows, by_rank=by_rank)


def remote_moments(remote: Remote, plan: MomentPlan, rows: str, repeated: str | None, steps: str = "") -> pd.DataFrame:
    """The moments of the query `rows`, from sums that the database takes. `steps` is a `with` clause that it reads."""
    by_rank = remote.database.dialect != "duckdb"
    queries = (steps + plan.sums_sql(rows, repeated, only, by_rank=by_rank) for only in plan.slices)
    wide = pd.concat([remote.run(sql).set_index(["experiment", "arm"]) for sql in queries], axis=1)
    return plan.moments(plan.read_sums(wide.loc[:, ~wide.columns.duplicated()].copy().reset_index()))


def selection(cells: RemoteCells, source: Source) -> str:
    """SQL for the rows that the source's `where` keeps."""
    columns = where_columns(cells.table, source.where)
    return condition({name: f"lower({cells.name(column)})" for name, column in columns.items()}, source.where)


def count_unselected(remote: Remote, cells: RemoteCells, source: Source, selected: int, reading: Reading) -> None:
    if source.where:
        everything = remote.run(f"select count(*) as row_count from {cells.relation}")["row_count"].sum()
        reading.note("row_not_selected", everything - selected, everything)


def add_facts(rows: pd.DataFrame, names: list[str], reading: Reading) -> None:
    """Add `experiment_facts` from rows with the columns experiment, fact0, fact1, …."""
    for index, name in enumerate(names):
        values = rows[["experiment", f"fact{index}"]].drop_duplicates().set_axis(["experiment", "value"], axis=1)
        reading.add(
            "experiment_facts", values.assign(fact=name, number=pd.to_numeric(values["value"], errors="coerce"))
        )


def export_query(config: Config, dialect: str, table: str | None, *, has_unit: bool) -> str:
    """The query that `cmma sql` prints. It can't look at the table, so names are the config's, or its sources'."""
    dialect = known_dialect(dialect)
    source = next((source for source in config.sources if source.kind == "units"), Source(kind="units", path=("-",)))
    if not (table or source.in_database):
        raise InputError(f"{config.label}: no units source has a table or query. Name the table with --table.")
    if source.columns.get("cluster") not in (None, source.columns.get("unit", "unit")):
        raise InputError(
            f"{config.label}: a table of arms can't hold errors by cluster. Let cmma read the database, or export the "
            "unit rows."
        )
    if config.patterns:
        config = _with_names(config)

    def column(name: str) -> Column:
        # Quoting would make the name case-sensitive in some databases.
        return Column(name, name if re.fullmatch(r"[a-z_]\w*", name, re.ASCII) else identifier(name))

    def columns(*roles: str) -> dict[str, Column]:
        return {role: column(source.columns.get(role, role)) for role in roles}

    is_long = "value" in source.columns
    roles = columns("experiment", "arm", *source.columns.keys() & {"snapshot", "denominator"})
    if has_unit or is_long:
        roles |= columns("unit")
    if is_long:
        roles |= columns("metric", "value")
    cells = RemoteCells(Table("", Path(), "", "", tuple(map(column, source.where))), "cmma_table_0")
    metrics = columns(*config.recipe.metrics)
    file = UnitFile(cells.table, roles, metrics, rows=source.rows, sums_skip_empty=source.empty_cells == "zero")
    plan = MomentPlan.of(config, source, config.recipe.metrics)
    rows = _unit_rows(cells, file, plan, selection(cells, source), {})
    repeated = query("extract/repeated_units", unit_rows=rows) if "unit" in roles else None
    relations = {cells.relation: f"{table} as source_rows" if table else relation_of(source)}
    return translate(plan.export_sql(rows, repeated, by_rank=dialect != "duckdb"), dialect, relations, pretty=True)


def _with_names(config: Config) -> Config:
    hooks = Hooks()
    with tempfile.TemporaryDirectory() as scratch, connect(resources := Resources(config.engine, Path(scratch))) as db:
        create_workspace(db)
        try:
            return name_candidates(
                db, config, resources, hooks, lambda source: source_files(db, source, config, resources, hooks).files
            )
        except (InputError, PassingError) as error:
            raise InputError(
                f"{error} The query needs the metrics that {quoted(config.patterns)} matches. If cmma can't read the "
                "source, name the candidates in full, and map a name that holds a * under `columns`."
            ) from None


def _unit_rows(cells: RemoteCells, file: UnitFile, plan: MomentPlan, keep: str, design: Mapping[str, str]) -> str:
    roles, aliases = file.roles, plan.aliases
    experiment, arm = cells.name(roles["experiment"]), cells.name(roles["arm"])
    keys = [f"{experiment} as experiment", f"lower({arm}) as arm", "0 as exposure"]
    keys += [f"{sql} as {name}" for name, sql in design.items()]
    if "unit" in roles:
        keys.append(f"{cells.name(roles['unit'])} as unit")
    if file.rows == "cumulative":
        keys.append(f"{roles['snapshot'].sql if 'snapshot' in roles else 0} as snapshot")
    if file.is_long:
        selections = long_cells(file, cells.name(roles["metric"]), cells.number, aliases)
    else:
        selections = [", ".join(f"{cells.number(file.metrics[name])} as {alias}" for name, alias in aliases.items())]
    rows = " union all ".join(
        f"""select {", ".join(keys)}, {cells_sql} from {cells.relation}
        where {experiment} is not null and {arm} is not null and {keep}"""
        for cells_sql in selections
    )
    return one_row_per_unit(rows, file, list(aliases.values()), list(design), is_long=file.is_long)


def _census(cells: RemoteCells, file: UnitFile, covariates: Mapping[str, Column], keep: str) -> str:
    columns: dict[str, Column] = {
        role: file.roles[role] for role in ("experiment", "arm", "metric") if role in file.roles
    }
    columns |= {f"fact{index}": column for index, column in enumerate(covariates.values())}
    names = ", ".join(f"{cells.name(column)} as {alias}" for alias, column in columns.items())
    bottom = cells.number(file.roles["denominator"]) if "denominator" in file.roles else "1"
    return f"""select {", ".join(columns)}, lower(arm) as arm_key, count(*) as row_count,
            sum(case when bottom not in (0, 1) then 1 else 0 end) as divides
        from (select {names}, {bottom} as bottom from {cells.relation} where {keep}) as cells
        group by {", ".join(columns)}"""
