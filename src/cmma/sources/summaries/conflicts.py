"""Rows of one file that give different figures for one thing, and the column that tells them apart."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from cmma.common.errors import ambiguous
from cmma.common.text import name_key, quoted
from cmma.config.kinds import Kind
from cmma.sources.extracted import ExtractedRows
from cmma.sources.names import USUAL, looks_like_a_spread, names_a_slice, names_a_time
from cmma.sources.summaries.cells import KEYS, Cells
from cmma.sources.summaries.dimensions import WHOLE, other_dimensions
from cmma.tables.table import Column

# Past this share of a file's results, it is the reading that is wrong, and not a few rows.
_MANY = 0.2


def settle_conflicts(cells: Cells, unused: Sequence[Column], extracted: ExtractedRows) -> None:
    """Keep the rows about the whole population, where there are such. Name the column in which any others differ."""
    if (conflicting := _conflicting(cells)).empty:
        return
    cells.require_alone(conflicting.index)
    columns = [column for column in unused if not looks_like_a_spread(column.name)]
    texts = pd.DataFrame({c.name: cells.text(c, conflicting.index).fillna("") for c in columns}, conflicting.index)
    texts = texts[[name for name in texts if texts[name].groupby(conflicting).nunique().max() > 1]]
    is_whole = texts.apply(lambda cells: cells.str.lower().isin(WHOLE))
    slicing = [
        name
        for name in texts
        if is_whole[name].groupby(conflicting).any().mean() > 0.5 and texts[name].nunique() <= 300
    ]
    if slicing:
        whole = is_whole[slicing].all(axis=1)
        slices = whole.index[~whole & whole.groupby(conflicting).transform("any")]
        extracted.note("dimension_row", len(slices), len(cells.rows))
        cells.rows = cells.rows.drop(slices)
        conflicting = _conflicting(cells)
    if len(again := other_dimensions(cells.rows.loc[conflicting.index], texts.loc[conflicting.index], conflicting)):
        extracted.note("other_dimension", len(again), len(cells.rows))
        cells.rows = cells.rows.drop(again)
        conflicting = _conflicting(cells)
    if conflicting.empty or cells.source.rows == "additive" or texts.columns.empty:
        return
    texts = texts.loc[conflicting.index]
    name = min(texts, key=lambda name: (-texts[name].groupby(conflicting).nunique().sum(), texts[name].nunique()))
    values = texts[name].value_counts(sort=False).sort_values(ascending=False, kind="stable").index
    problem = f'rows for the same arm and metric differ in "{name}" ({quoted(values, 4)})'
    if conflicting.nunique() > max(_MANY * _result_numbers(cells.rows).nunique(), 2):
        raise ambiguous(cells.table.label, problem, *_choices(name, values[0], cells.source.traits))
    cells.fault(conflicting.index, "conflicting_rows", f"{cells.table.label}: {problem}")


def _result_numbers(rows: pd.DataFrame) -> pd.Series:
    """For each row, a number that it shares with those of the same KEYS."""
    return rows.groupby(KEYS, dropna=False).ngroup()


def _conflicting(cells: Cells) -> pd.Series:
    """For each row that differs from another of the same keys, a number that those share."""
    results = _result_numbers(cells.rows)
    if not results.duplicated().any():
        return results[:0]
    figures = cells.rows[list(cells.part.figures)].groupby(results).nunique().max(axis=1)
    return results[results.map(figures) > 1]


def _choices(name: str, value: str, kind: Kind) -> list[tuple[str, dict[str, Any]]]:
    """What rows that differ in the column `name` may mean, likeliest first, each with the settings that say so."""
    choices: list[tuple[str, dict[str, Any]]] = [("only some of them count", {"where": {name: value}})]
    if kind.figures and not kind.gives_effects:
        adding = ("each unit is in just one of them", {"rows": "additive"})
        choices.insert(0 if names_a_slice(name) else 1, adding)
    if "arm" in kind.optional and name_key(name) in USUAL["arm"]:
        choices.insert(0, ("they are different arms", {"columns": {"arm": name}}))
    elif "snapshot" in kind.optional and names_a_time(name):
        choices.insert(0, ("they are results as of each date", {"columns": {"snapshot": name}}))
    return choices
