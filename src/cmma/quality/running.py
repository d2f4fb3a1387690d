"""Doubts that an ended trial can bear among many, and that one running trial must not be shipped on."""

from collections.abc import Collection, Iterator

import numpy as np
import pandas as pd

from cmma.common.text import toml_value
from cmma.quality.split import LEVEL, split_p_values
from cmma.sources.design.periods import find_periods
from cmma.store.queries import Connection, Relation, literal, literals, query

# A trial, a metric or None for all, a reason and its detail.
Doubt = tuple[int, str | None, str, str]

# The shares of two arms that people choose: steps of 5%, one in a few, and small ramps.
_ROUND = np.array([*np.arange(1, 11) / 20, 1 / 3, 1 / 6, 1 / 8, 1 / 11, 0.01, 0.02, 0.025])
# Up to this many units are few, if they are this many times as far out as the other arm's furthest, and move the
# mean by this many standard errors.
_FEW, _FURTHER, _SHIFT = 50, 3, 1.5


def odd_splits(splits: pd.DataFrame) -> Iterator[Doubt]:
    """The uneven trials with no plan whose counts fit no round split. `splits` is from `split_frame`."""
    for _, trials in splits[splits["status"] == "running"].groupby("experiment"):
        total, arms = trials["n_treatment"].sum() + trials["n_control"].max(), len(trials) + 1
        for row in trials[trials["uneven"].astype(bool)].itertuples():
            # Each of several arms may have a round share of them all, or the odd per cent of an even split.
            twentieths = np.maximum(np.round(20 * np.array([row.n_treatment, row.n_control]) / total), 1)
            whole = 100 // arms
            shares = np.append(_ROUND, [twentieths[0] / twentieths.sum(), whole / (2 * whole + bool(100 % arms))])
            if split_p_values(row.n_treatment, row.n_control, np.append(shares, 1 - shares)).max() < LEVEL:
                detail = (
                    f"{row.n_treatment:,.0f} treated and {row.n_control:,.0f} control {row.draws} fit no round split, "
                    "as when one arm has bots or has lost units; if it was meant, give its planned_split"
                )
                yield row.trial, None, "sample_ratio_mismatch", detail


def changed_splits(db: Connection, dated: Relation, sides: Relation, kpi: str) -> Iterator[Doubt]:
    """The trials of `sides` whose summaries are totals over days with different splits. Those are biased."""
    rows = db.execute(query("validate/dated_counts", dated=dated, sides=sides, kpi=literal(kpi)))
    for trial, counts in rows.fetchall():
        added = np.maximum(np.array(counts, float), 0)
        if len(starts := find_periods(added, only_certain=True)) > 1:
            first, *_, last = (f"{stage[0] / stage.sum():.0%}" for stage in np.add.reduceat(added, starts))
            detail = (
                f"its dated counts show the treated share going from {first} to {last}, which biases totals over all "
                "days; give unit rows with an `exposure` column, or totals since the change with their planned_split"
            )
            yield trial, None, "split_changed", detail


def carried_effects(db: Connection, trial_terms: Relation, metrics: Collection[str]) -> Iterator[Doubt]:
    """The effects on `metrics` that a few units of one arm carry, by that arm's excess second and fourth moments."""
    rows = db.execute(
        query("validate/outlying_units", trial_terms=trial_terms, metrics=literals(metrics), further=_FURTHER)
    )
    for trial, metric, units, shift, effect in rows.fetchall():
        if units < _FEW and shift > max(_SHIFT, effect / 2) and effect > _SHIFT:
            mend = toml_value({metric: {"quantile": 0.99}})
            detail = f"about {units:.0f} of its units carry its effect on {metric}; cap them, as with caps = {mend}"
            yield trial, metric, "few_units_carry", detail
