"""Setting each treatment beside its control: the table `trial_arms`."""

from collections.abc import Mapping

import pandas as pd

from cmma.config import Config
from cmma.config.recipe import ratio_parts
from cmma.store.queries import Connection, append, literals, query, scalar

# Pairing arms holds some text for each of their moments, which DuckDB can't spill.
_MOMENTS_AT_ONCE = 2_000_000


def pair_arms(db: Connection, arms: pd.DataFrame, pairs: int, strata: str) -> None:
    """Fill `trial_arms`, from a few whole experiments at a time, and `trial_periods`.

    Each arm has up to `pairs` moments. `strata` is a query for the rows of `analysed_strata` that go with `arms`.
    """
    turns = (arms["experiment"].rank(method="min") - 1) * pairs // _MOMENTS_AT_ONCE
    for turn in sorted({0, *turns}):
        create_like(db, "some_arms", arms[turns == turn], "experiment_arms")
        statement = "insert into trial_arms" if turn else "create or replace temp table trial_arms as"
        db.execute(f"{statement} {query('validate/trial_arms')}")
    create_like(db, "some_arms", arms, "experiment_arms")
    _pool_periods(db, strata)


def _pool_periods(db: Connection, strata: str) -> None:
    """Where an experiment has periods or clusters, put the figures that allow for them into `trial_arms`."""
    db.execute(
        f"""create or replace temp table strata as
        select * from ({strata}) semi join some_arms using (experiment)
        where metric in (select term from terms) and other_metric in (select term from terms)"""
    )
    db.execute(f"create or replace temp table trial_periods as {query('validate/trial_periods')}")
    if scalar(db, "select count(*) from strata"):
        db.execute(f"create or replace temp table trial_arms as {query('validate/pooled_periods')}")


def side_by_side(sides: str) -> str:
    """A query in the layout of `kept_moments`, from the rows of `trial_arms` that the query named `sides` picks."""
    return query("validate/side_by_side", sides=query(f"validate/{sides}"))


def read_terms(config: Config) -> dict[str, tuple[str, int]]:
    """The terms that are read, each with its metric and power.

    An export that gives a ratio whole may give its denominator too, to show whether experiments move it.
    """
    denominators = (ratio_parts(name)[1] for name in config.analysed)
    return {name: (name, 1) for name in denominators} | dict(config.recipe.terms)


def set_terms(db: Connection, terms: Mapping[str, tuple[str, int]]) -> None:
    """Fill the table `terms` with each term and the metric that it is a power of."""
    names, metrics = literals(terms), literals(metric for metric, _ in terms.values())
    db.execute(f"create or replace temp table terms as select unnest({names}) as term, unnest({metrics}) as metric")


def create_like(db: Connection, table: str, rows: pd.DataFrame, like: str) -> None:
    """Create a temporary table of `rows`, with the columns of the table `like`."""
    db.execute(f"create or replace temp table {table} as from {like} limit 0")
    append(db, table, rows)
