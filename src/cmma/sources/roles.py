"""Matching a table's columns to the roles of its kind."""

from collections.abc import Iterable, Sequence

from cmma.common.errors import AmbiguityError, InputError
from cmma.common.text import listing, name_key, suggestion, toml_value
from cmma.config import Source
from cmma.sources.names import Meaning, meaning
from cmma.tables.table import Column, Table

Roles = dict[str, Column]
STATSIG_RAW = (
    'this is Statsig\'s raw export, in two files. Read *_first_exposures.csv as kind = "assignments", and '
    '*_user_metrics.csv as kind = "events", as docs/platforms.md shows.'
)


def hints(source: Source, names: Iterable[str]) -> set[str]:
    """The keys of the names that the header is likely to have, and each dotted path in full."""
    wanted = {source.columns.get(role, role) for role in (*source.traits.roles, *names, *source.where)}
    paths = {name for name in wanted if "." in name}
    return {*map(name_key, wanted), *paths, *(name_key(path.partition(".")[0]) for path in paths)}


def find_columns(table: Table, source: Source, names: Iterable[str]) -> Roles:
    """Those of `names` that the table has. One that the config maps to a column must be there."""
    columns = {}
    for name in names:
        if column := table.find(source.columns.get(name, name)):
            columns[name] = column
        elif name in source.columns:
            raise missing_column(table, source.columns[name], name)
    return columns


def find_roles(table: Table, source: Source) -> Roles:
    kind = source.traits
    roles = find_columns(table, source, kind.roles)
    # A column that the config gives to one role does not also play the role that it is named after.
    claimed = {column for role, column in roles.items() if role in source.columns}
    roles = {role: column for role, column in roles.items() if role in source.columns or column not in claimed}
    for role in kind.required:
        if role not in roles:
            raise missing_column(table, role, role)
    return roles


def usual_columns(columns: Iterable[Column], roles: Sequence[str]) -> dict[str, tuple[Column, Meaning]]:
    """For each role that some header names, the likeliest column and what its header says."""
    meant = [(column, header) for column in columns if (header := meaning(column.name, roles))]
    meant.sort(key=lambda both: (both[1].is_relative, both[1].rank), reverse=True)
    return {header.role: (column, header) for column, header in meant}


def usual_roles(columns: Iterable[Column], roles: Sequence[str]) -> Roles:
    return {role: column for role, (column, _) in usual_columns(columns, roles).items()}


def missing_column(table: Table, name: str, role: str) -> InputError:
    if role == name == "arm" and table.find("pst_ds") and not usual_columns(table.columns, ["arm"]):
        return InputError(f"{table.label}: it names no arm, as {STATSIG_RAW}")
    names = [column.name for column in table.columns]
    likely = usual_columns(table.columns, [role, role.replace("_treatment", "_control")]).get(role)
    guess = likely[0].name.strip() if likely else "…"
    message = (
        f'{table.label}: there is no column "{name}".{suggestion(name, names)} It has {listing(names, 20)}. '
        f"Name the right one on its source: columns = {toml_value({role: guess})}."
    )
    if role == "experiment" and not likely:
        message += " Or name each file after its experiment, or put it in a folder such as experiment=e1/."
    return AmbiguityError(message, table.label, {"columns": {role: guess}}) if likely else InputError(message)
