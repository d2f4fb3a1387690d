"""Amounts in several currencies, which can't be added."""

import re

from cmma.common.errors import InputError
from cmma.common.text import listing, toml_value, words_of
from cmma.sources.events.rows import LogPlan, RawSource
from cmma.sources.selection import condition
from cmma.tables.table import Column, Table

_CURRENCY = re.compile(r"currency|currencies|currencycode|ccy|curr|cur")
# Words in the name of a value that is converted already, or that is no money.
_CONVERTED = re.compile(
    r"usd|eur|gbp|chf|jpy|cny|inr|brl|cad|aud|sek|dollars?|euros?|converted|normali[sz]ed|reporting"
)
_NO_MONEY = re.compile(r"quantity|qty|count|n|num|items|units|pages|seconds|secs?|ms|minutes|duration|rating|score")
_SIGN = r"'[A-Z]{0,2}\p{Sc}|USD|EUR|GBP|CHF'"
_CODES = {"$": "USD", "US$": "USD", "€": "EUR", "£": "GBP"}


def require_one_currency(raw: RawSource, plan: LogPlan) -> None:
    """Stop if the amounts of a metric are in several currencies."""
    for value in plan.amounts:
        name, metric = plan.values[value]
        found: dict[str, set[str]] = {}
        for scan in () if metric.one_currency else raw.scans:
            table, amount = scan.table, plan.amount_columns(scan.table)[value]
            codes = {column.name: f"upper({table.name(column)})" for column in _currency_columns(table, amount)}
            if table.decimal and not amount.is_typed_number:  # some cells are more than plain numbers
                codes[amount.name] = f"nullif(regexp_extract({amount.text}, {_SIGN}), '')"
            counted = f"{condition(scan.tested(metric), metric.where)} and {table.number(amount)} <> 0"
            for column, code in codes.items():
                cells = raw.backend.run(f"select distinct {code} as code from {table.relation} where {counted}")["code"]
                found.setdefault(column, set()).update(_CODES.get(cell, cell) for cell in cells.dropna())
        for column, currencies in found.items():
            if len(currencies) > 1:
                only = f" To count only one, add {toml_value({column: min(currencies)})} to `where`."
                raise InputError(
                    f'{plan.source.location}: the amounts in "{metric.value}" are in {len(currencies)} currencies '
                    f'({listing(sorted(currencies))}), as "{column}" shows. Give [metrics.{name}] a `value` in one '
                    f"currency.{only * (column != metric.value)} If they are converted already, set one_currency = "
                    "true there."
                )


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
