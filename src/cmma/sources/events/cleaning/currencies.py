"""Amounts in several currencies, which can't be added."""

import re
from collections.abc import Callable, Iterator

import pandas as pd

from cmma.common.errors import InputError
from cmma.common.text import listing, toml_value, words_of
from cmma.config import Metric
from cmma.sources.events.rows import Cells, LogPlan
from cmma.sources.selection import condition, where_columns
from cmma.tables.table import Column, Table

_CURRENCY = re.compile(r"currency|currencies|currencycode|ccy|curr|cur")
# Words in the name of a value that is converted already, or that is no money.
_CONVERTED = re.compile(
    r"usd|eur|gbp|chf|jpy|cny|inr|brl|cad|aud|sek|dollars?|euros?|converted|normali[sz]ed|reporting"
)
_NO_MONEY = re.compile(r"quantity|qty|count|n|num|items|units|pages|seconds|secs?|ms|minutes|duration|rating|score")
_SIGN = r"'[A-Z]{0,2}\p{Sc}|USD|EUR|GBP|CHF'"
_CODES = {"$": "USD", "US$": "USD", "€": "EUR", "£": "GBP"}


def find_currencies(
    cells: Cells, plan: LogPlan, keep: str, place: str, run: Callable[[str], pd.DataFrame]
) -> Iterator[tuple[int, str, str, str]]:
    """Each currency that a metric's amounts are in: its file's place, the metric, the column that says so, the code."""
    table = cells.table
    for value, amount in plan.value_columns(table).items():
        name, metric = plan.values[value]
        if metric.aggregate not in ("sum", "max") or metric.one_currency:
            continue
        codes = {column.name: f"upper({cells.name(column)})" for column in _currency_columns(table, amount)}
        if table.decimal and not amount.is_typed_number:  # some cells are more than plain numbers
            codes[amount.name] = f"nullif(regexp_extract({amount.text}, {_SIGN}), '')"
        tested = {key: f"lower({cells.name(c)})" for key, c in where_columns(table, metric.where).items()}
        for column, code in codes.items():
            rows = f"""select distinct {place} as place, {code} as code from {cells.relation}
                where {keep} and {condition(tested, metric.where)} and {cells.number(amount)} <> 0"""
            for row in run(rows).dropna().itertuples():
                yield row.place, name, column, _CODES.get(row.code, row.code)


def _currency_columns(table: Table, amount: Column) -> list[Column]:
    parent, dot, leaf = amount.name.rpartition(".")
    if any(_CONVERTED.fullmatch(word) or _NO_MONEY.fullmatch(word) for word in words_of(leaf)):
        return []
    columns = [column for column in table.columns if any(map(_CURRENCY.fullmatch, words_of(column.name)))]
    # Beside `currency`, a column such as currency_rate or display_currency does not say what the amount is in.
    columns = [column for column in columns if words_of(column.name)[-1] not in ("rate", "amount", "value", "price")]
    columns = sorted(columns, key=lambda column: len(column.name))[:1]
    if dot and amount not in table.columns:
        columns += filter(None, (table.find(f"{parent}.{key}") for key in ("currency", "currency_code")))
    return columns


def require_one_currency(plan: LogPlan, tallies: pd.DataFrame) -> None:
    """`tallies` have a `metric`, and as their `label` the code and the column from `find_currencies`."""
    metrics: dict[str, Metric] = dict(plan.values.values())
    for name, labels in tallies.groupby("metric")["label"]:
        pairs = sorted({tuple(label.split("\t", 1)) for label in labels})
        for column in {column for _, column in pairs}:
            if len(codes := [code for code, other in pairs if other == column]) > 1:
                value = metrics[name].value
                only = (
                    "" if column == value else f" To count only one, add {toml_value({column: codes[0]})} to `where`."
                )
                raise InputError(
                    f'{plan.source.location}: the amounts in "{value}" are in {len(codes)} currencies '
                    f'({listing(codes)}), as "{column}" shows. Give [metrics.{name}] a `value` in one '
                    f"currency.{only} If they are converted already, set one_currency = true there."
                )
