"""Setting each treatment beside its control."""

from cmma.quality.gather import Gathered
from cmma.quality.split import Periods, period_sizes
from cmma.store.queries import Connection, Relation, materialise, subquery, where

# Pairing arms holds some text for each of their moments, which DuckDB can't spill.
_MOMENTS_AT_ONCE = 2_000_000


def pair_arms(
    db: Connection, arms: Relation, results: Relation, gathered: Gathered, moments: int
) -> tuple[Relation, list[Periods]]:
    """The rows of trial_arms.sql, and the trials' periods. The `arms` have up to so many `moments` in all.

    Where an experiment has periods or clusters, the figures are those that allow for them.
    """
    sides = materialise(db, subquery("validate/trial_sides", arms=arms))
    terms, turns = gathered.terms, moments // _MOMENTS_AT_ONCE + 1
    parts = (where(sides, f"hash(experiment) % {turns} = {turn}") for turn in range(turns))
    trial_arms = materialise(
        db, *(subquery("validate/trial_arms", results=results, terms=terms, sides=part) for part in parts)
    )
    if not gathered.strata:
        return trial_arms, []
    strata = materialise(db, where(gathered.strata, f"metric in {terms} and other_metric in {terms}"))
    periods = materialise(db, subquery("validate/trial_periods", strata=strata, sides=sides))
    pooled = materialise(
        db, subquery("validate/pooled_periods", trial_arms=trial_arms, periods=periods, strata=strata, arms=arms)
    )
    db.execute(f"drop table {trial_arms}; drop table {strata}")
    return pooled, period_sizes(db, periods, arms)
