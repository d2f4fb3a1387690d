"""The kinds whose rows are summaries already: arms, comparisons, effects and experiments."""

from collections.abc import Mapping

import pandas as pd

from cmma.common.errors import InputError
from cmma.common.text import listing
from cmma.config import Config, Source
from cmma.config.kinds import EXPERIMENT_FACTS
from cmma.sources.facts import DATES, read_facts
from cmma.sources.reading import Reading
from cmma.sources.roles import Roles, find_columns, find_roles
from cmma.store.queries import Connection, column, literal, literals
from cmma.tables.cells import bad_cell, settle_formats
from cmma.tables.table import Table

_SIDES: dict[str, list[str | None]] = {"arms": [None], "comparisons": ["control", "treatment"], "effects": []}
_NAMES = ("experiment", "arm", "metric", "other_metric")


def read_experiments(db: Connection, table: Table, source: Source, config: Config) -> Reading:
    roles = find_roles(table, source)
    facts = find_columns(table, source, config.descriptors) | {r: roles[r] for r in EXPERIMENT_FACTS if r in roles}
    numbers = [column for fact, column in facts.items() if fact not in (*DATES, "control")]
    table = settle_formats(db, table, source, numbers, [facts[fact] for fact in DATES if fact in facts])
    reading = Reading.of(table)
    _count_rows(db, table, {"experiment": roles["experiment"]}, reading)
    reading.add("experiment_facts", read_facts(db, table, roles["experiment"], facts))
    return reading


def read_summaries(
    db: Connection, table: Table, source: Source, config: Config, kind: str, wanted: str = "true"
) -> Reading:
    """Read the rows of the config's metrics that also meet the condition `wanted`."""
    roles = find_roles(table, source, kind)
    covariates = find_columns(table, source, config.descriptors)
    values = {role: column for role, column in roles.items() if role not in _NAMES}
    snapshots = [roles["snapshot"]] if "snapshot" in roles else []
    table = settle_formats(db, table, source, [*values.values(), *covariates.values()], snapshots)

    reading = Reading.of(table, column(db, f"select distinct {roles['metric'].as_name} from {table.relation}"))
    reading.offers = [name for name in reading.offers if name]
    _count_rows(db, table, {role: roles[role] for role in _NAMES[:3] if role in roles}, reading)
    db.execute(f"create or replace temp table staged as {_staged(table, roles, values, config, wanted)}")
    if kind == "effects":
        control = f"lower(arm) in {literals(label.lower() for label in source.control)}"
        reading.note("control_row", db.execute(f"delete from staged where {control}").fetchall()[0][0])
        reading.add("given_effects", _located(table, db.execute(_effects(roles)).df()))
    for side in _SIDES[kind]:
        reading.add("arm_moments", _located(table, db.execute(_arms(roles, side)).df()))
    reading.add("experiment_facts", read_facts(db, table, roles["experiment"], covariates))
    return reading


def _count_rows(db: Connection, table: Table, keys: Roles, reading: Reading) -> None:
    keyless = " or ".join(f"{column.as_name} is null" for column in keys.values())
    counts = f"select count(*), count(*) filter (where {keyless}) from {table.relation} where not {table.is_blank}"
    total, without = db.execute(counts).fetchall()[0]
    if total == without:
        raise InputError(f"{table.label}: there are no rows with {listing(keys)}. Export it again.")
    reading.note("row_without_id", without, total)


def _staged(table: Table, roles: Roles, values: Roles, config: Config, wanted: str) -> str:
    """One row per row of the file, with names in the config's spelling and a column per numeric role."""
    spellings = literals(config.terms)

    def term(role: str) -> str:
        return f"({spellings})[list_position([lower(t) for t in {spellings}], lower({roles[role].as_name}))]"

    other = term("metric")
    if "other_metric" in roles:
        other = f"if({roles['other_metric'].as_name} is null, {other}, {term('other_metric')})"
    cells = {role: table.number(column) for role, column in values.items()}
    if snapshot := values.get("snapshot"):
        number = "'nan'::double" if snapshot.is_typed_time else cells["snapshot"]
        cells["snapshot"] = f"coalesce(nullif({number}, 'nan'), epoch({table.time(snapshot)}), 'nan')"
    first_bad = " ".join(
        f"when isnan({cells[role]}) then [{literal(column.name)}, coalesce({column.text}, '')]"
        for role, column in values.items()
        if role == "snapshot" or not column.is_typed_number
    )
    rows = f"""
        select row_number() over () as ordinal, {wanted} as is_wanted,
            {roles["experiment"].as_name} as experiment,
            {roles["arm"].as_name if "arm" in roles else "'treatment'"} as arm,
            {term("metric")} as first_term, {other} as second_term,
            {f"case {first_bad} end" if first_bad else "null::text[]"} as bad,
            {", ".join(f"{sql} as v_{role}" for role, sql in cells.items())}
        from {table.relation}"""
    return f"""
        select *, least(first_term, second_term) as metric, greatest(first_term, second_term) as other_metric
        from ({rows})
        where is_wanted and experiment is not null and arm is not null
            and first_term is not null and second_term is not null"""


_COMMON = "ordinal, experiment, arm, metric, other_metric, bad[1] as bad_column, bad[2] as bad_text"


def _square(value: str) -> str:
    """Keeps the sign, so that validation sees a negative spread."""
    return f"{value} * abs({value})"


def _covariance(variance: str, given: Mapping[str, str]) -> str:
    covariance = given.get("covariance", "null")
    return f"if(metric = other_metric, coalesce({variance}, {covariance}), {covariance})::double"


def _effects(roles: Roles) -> str:
    given = {role: f"v_{role}" for role in roles}
    return f"""
        select {_COMMON}, if(metric = other_metric, {given.get("effect", "null")}, null)::double as effect,
            {_covariance(_square("v_se") if "se" in roles else "null", given)} as covariance
        from staged"""


def _arms(roles: Roles, side: str | None) -> str:
    suffix = f"_{side}" if side else ""
    given = {role.removesuffix(suffix): f"v_{role}" for role in roles if role.endswith(suffix)}
    n, mean, variances = given.get("n", "null"), given.get("mean", "null"), ["null"]
    if "variance" in given:
        variances.append(given["variance"])
    if "sd" in given:
        variances.append(_square(given["sd"]))
    if "se" in given:
        variances.append(f"{n} * {_square(given['se'])}")
    if {"sum", "sum_squares"} <= given.keys():
        mean = f"coalesce({mean}, v_sum / nullif({n}, 0))"
        spread = f"(v_sum_squares - v_sum * v_sum / nullif({n}, 0))"
        # A constant metric leaves rounding error here, of either sign.
        variances.append(f"if(abs({spread}) < 1e-14 * v_sum_squares, 0, {spread}) / nullif({n} - 1, 0)")
    return f"""
        select {_COMMON}, {literal(side) if side else "null::text"} as side,
            {"nullif(v_snapshot, 'nan')" if "snapshot" in roles else "null::double"} as snapshot,
            if(metric = other_metric, {n}, null)::double as n,
            if(metric = other_metric, {mean}, null)::double as mean,
            {_covariance(f"coalesce({', '.join(variances)})", given)} as covariance
        from staged"""


def _located(table: Table, rows: pd.DataFrame) -> pd.DataFrame:
    """Turn each row's first bad cell into a fault that names its place."""
    bad = rows[rows["bad_column"].notna()]
    lines = table.file_rows(bad["ordinal"]) if len(bad) else {}
    faults = [bad_cell(table, lines[row.ordinal], row.bad_column, row.bad_text) for row in bad.itertuples()]
    found = pd.DataFrame(faults, index=bad.index, columns=["fault", "detail"], dtype=object)
    return rows.drop(columns=["ordinal", "bad_column", "bad_text"]).join(found)
