"""What a table says about whole experiments: covariates, control, planned split and dates."""

import unicodedata
from collections.abc import Collection, Mapping
from dataclasses import replace
from pathlib import Path

import pandas as pd

from cmma.config import Source
from cmma.store.queries import Connection, literal, records
from cmma.tables.cells import settle_formats
from cmma.tables.formats import frame_to_file, open_parquet
from cmma.tables.table import Column, Table

DATES = ("start", "end")
# Parsed facts by their cells. Where each experiment has its own file, most have an earlier one's, such as its team.
FactCache = dict[str, pd.DataFrame]


def read_facts(db: Connection, table: Table, experiment: Column, facts: Mapping[str, Column]) -> pd.DataFrame:
    """Rows for `experiment_facts`: each distinct value as text, and as a number if it is one, by `table.file`."""
    cells = ", ".join(f"{column.sql} as f{index}" for index, column in enumerate(facts.values()))
    selects = []
    for index, (fact, column) in enumerate(facts.items()):
        cell = Column(column.name, f"f{index}", column.type)
        number = f"epoch({table.time(cell)})" if fact in DATES or cell.is_typed_time else table.number(cell)
        selects.append(
            f"select distinct file, experiment, {literal(fact)} as fact, {cell.as_name} as value, {number} as number "
            "from cells where experiment is not null"
        )
    distinct = (
        f"select distinct {table.file} as file, {experiment.as_name} as experiment, {cells} from {table.relation}"
    )
    return db.execute(f"with cells as materialized ({distinct}) {' union all '.join(selects)}").df()


def read_facts_of_rows(
    db: Connection,
    rows: pd.DataFrame,
    table: Table,
    source: Source,
    facts: Mapping[str, Column],
    scratch: Path,
    cache: FactCache,
) -> pd.DataFrame:
    """Rows for `experiment_facts`, from a few rows of `table` with the columns experiment, fact0, fact1, …."""
    if not facts:
        return pd.DataFrame()
    cells = rows[[f"fact{index}" for index in range(len(facts))]]

    def read() -> pd.DataFrame:
        path = frame_to_file(db, rows[["experiment", *cells]], table.label, scratch)
        sample = replace(open_parquet(db, path, table.label), has_semicolons=table.has_semicolons)
        experiment, *columns = sample.columns
        if table.decimal:
            sample = replace(sample, decimal=table.decimal)
        else:
            sample = settle_formats(db, sample, source, columns)
        return read_facts(db, sample, experiment, dict(zip(facts, columns, strict=True)))

    if rows["experiment"].nunique() != 1:
        return read()
    marks = (table.decimal, table.has_semicolons, source.decimal)
    key = repr((list(facts), marks, cells.dtypes.tolist(), records(cells)))
    if key not in cache:
        cache[key] = read()
    return cache[key].assign(experiment=rows["experiment"].iloc[0])


def match_names(db: Connection, experiments: Collection[str]) -> None:
    """Give the facts of each name that only looks like one of `experiments` to that one, unless several look alike."""
    by_look: dict[str, list[str]] = {}
    for name in (known := set(experiments)):
        by_look.setdefault(_look_of(name), []).append(name)
    for name in {row[0] for row in db.execute("select distinct experiment from experiment_facts").fetchall()} - known:
        if len(alike := by_look.get(_look_of(name), ())) == 1:
            db.execute("update experiment_facts set experiment = ? where experiment = ?", [*alike, name])


def _look_of(name: str) -> str:
    """The name without what a reader does not see: its case, its kinds of space and dash, and invisible marks."""
    kinds = {"Cf": "", "Pd": "-"}
    plain = (kinds.get(unicodedata.category(letter), letter) for letter in unicodedata.normalize("NFKC", name))
    return " ".join("".join(plain).casefold().split())
