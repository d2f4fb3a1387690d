"""A metric whose unit differs among experiments, such as dollars in some and cents in others."""

import numpy as np
import pandas as pd

from cmma.quality.suite import Check, absent
from cmma.result.notices import Note, note
from cmma.result.numbers import number
from cmma.store.queries import Connection, Relation

# Real levels differ widely too, but they fill the range. A change of unit leaves a gap of at least this factor.
_GAP, _FEWEST = 20, 8

UNIT_CHECKS = [
    Check("is in the same unit as in other experiments", absent("odd_unit"), "unit_differs", lambda row: row.odd_unit)
]


def unit_sizes(db: Connection, trial_terms: Relation) -> pd.DataFrame:
    """For each trial and metric, a figure in the metric's unit: its level, or else its error."""
    return db.execute(
        f"""select trial, status, experiment, metric, side = 'effect' as is_effect,
            if(is_effect, sqrt(variance), abs(mean)) as size
        from {trial_terms}
        anti join (select experiment, value as metric from experiment_facts where fact = 'relative')
            using (experiment, metric)
        where metric = base_metric and side <> 'treatment' and fault is null and size > 0 and isfinite(size)
        order by all"""
    ).df()


def odd_units(sizes: pd.DataFrame, status: str) -> tuple[pd.DataFrame, list[Note]]:
    """The trials of this status to check with UNIT_CHECKS, and notes for the rest. Final ones serve for comparison.

    Where a source gives levels, the relative scale takes the unit out, so a note is enough. Effects alone can't be
    mended: there the standard errors show the gap, and the fewer side is excluded.
    """
    rows = sizes[sizes["status"].isin([status, "final"])].assign(odd_unit=None, is_counted=status == "final")
    is_judged, notes = rows["status"] == status, []
    for (is_effect, metric), of_metric in rows.groupby(["is_effect", "metric"])["size"]:
        if (beyond := _beyond_gap(of_metric)).empty or (odd := beyond[is_judged]).empty:
            continue
        usual = of_metric.drop(beyond.index).median()
        if not is_effect:
            names = rows["experiment"][odd.index].unique().tolist()
            figures = {"experiments": names, "example": names[0], "level": odd.iloc[0], "usual": usual}
            notes.append(note("unit_differs", len(names), metric, status=status, **figures))
        elif _is_specific_to_metric(rows[rows["is_effect"]], metric, rows["trial"][odd.index]):
            rows.loc[odd.index, "odd_unit"] = [
                f"the standard error of {metric} is {size:g}, and about {number(usual)} in most experiments, so it "
                "seems to be in another unit"
                for size in odd
            ]
    return rows[rows["is_effect"] & is_judged], notes


def _beyond_gap(sizes: pd.Series) -> pd.Series:
    """The sizes on the fewer side of the widest gap, if it is wide enough."""
    ordered = sizes.sort_values(kind="stable")
    steps = np.diff(np.log(ordered.to_numpy()))
    if len(ordered) < _FEWEST or steps.max() < np.log(_GAP):
        return ordered[:0]
    cut = int(steps.argmax()) + 1
    return ordered.iloc[:cut] if cut <= len(ordered) / 2 else ordered.iloc[cut:]


def _is_specific_to_metric(effects: pd.DataFrame, metric: str, odd_trials: pd.Series) -> bool:
    """Whether the `odd_trials` stand out far more in this metric than in some other.

    A very small or very large trial is so for every metric. A change of unit is in some alone.
    """
    is_odd, logs = effects["trial"].isin(odd_trials), np.log(effects["size"])
    jumps = (logs[is_odd].groupby(effects["metric"]).median() - logs[~is_odd].groupby(effects["metric"]).median()).abs()
    return bool(jumps.min() < jumps[metric] - np.log(_GAP))
