"""Matching a table's columns to the roles of its kind."""

from collections.abc import Iterable

from cmma.common.errors import InputError
from cmma.common.text import listing, name_key, suggestion
from cmma.config import Source
from cmma.config.kinds import KINDS
from cmma.tables.table import Column, Table

Roles = dict[str, Column]


def hints(source: Source, names: Iterable[str]) -> set[str]:
    """The names that the header is likely to have."""
    return {name_key(source.columns.get(role, role)) for role in (*KINDS[source.kind].roles, *names)}


def find_columns(table: Table, source: Source, names: Iterable[str]) -> Roles:
    """Those of `names` that the table has. One that the config maps to a column must be there."""
    found = {}
    for name in names:
        if column := table.find(source.columns.get(name, name)):
            found[name] = column
        elif name in source.columns:
            raise missing_column(table, source.columns[name], name)
    return found


def find_roles(table: Table, source: Source, kind_name: str | None = None) -> Roles:
    kind = KINDS[kind_name or source.kind]
    roles = find_columns(table, source, kind.roles)
    # A column that the config gives to one role does not also play the role that it is named after.
    claimed = {column for role, column in roles.items() if role in source.columns}
    roles = {role: column for role, column in roles.items() if role in source.columns or column not in claimed}
    gaps = [[role for role in option if role not in roles] for option in kind.one_of]
    nearest = min(gaps, key=len) if gaps and all(gaps) else []
    if missing := [role for role in kind.required if role not in roles] + nearest:
        raise missing_column(table, missing[0], missing[0])
    return roles


def missing_column(table: Table, name: str, role: str) -> InputError:
    names = [column.name for column in table.columns]
    return InputError(
        f'{table.label}: there is no column "{name}".{suggestion(name, names)} It has {listing(names, 20)}. '
        f'Name the right one on its source: columns = {{ {role} = "…" }}.'
    )
