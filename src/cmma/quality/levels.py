"""A metric whose unit differs among experiments, such as dollars in some and cents in others."""

import numpy as np
import pandas as pd

from cmma.common.text import count, listing
from cmma.quality.notes import note
from cmma.quality.suite import Check, absent
from cmma.result.notices import Note
from cmma.result.numbers import number
from cmma.store.queries import Connection

# Real levels differ widely too, but they fill the range. A change of unit leaves a gap of at least this factor.
_GAP, _FEWEST = 20, 8

UNIT_CHECKS = [
    Check("is in the same unit as in other experiments", absent("odd_unit"), "unit_differs", lambda row: row.odd_unit)
]


def unit_sizes(db: Connection) -> pd.DataFrame:
    """For each trial and metric of `trial_arms`, a figure in the metric's unit: its level, or else its error."""
    return db.execute(
        """select experiment, arm, metric, side = 'effect' as is_effect,
            if(is_effect, sqrt(covariance), abs(mean)) as size
        from trial_arms
        where metric = other_metric and metric in (select metric from terms) and side <> 'treatment' and fault is null
            and size > 0 and isfinite(size)
            and (experiment, metric) not in (select experiment, value from experiment_facts where fact = 'relative')
        order by all"""
    ).df()


def odd_units(sizes: pd.DataFrame, others: pd.DataFrame | None) -> tuple[pd.DataFrame, list[Note]]:
    """The trials of `sizes` to check with UNIT_CHECKS, and notes for the rest. `others` serve only for comparison.

    Where a source gives levels, the relative scale takes the unit out, so a note is enough. Effects alone can't be
    mended: there the standard errors show the gap, and the fewer side is excluded.
    """
    rows = pd.concat([sizes, others], ignore_index=True)
    rows["odd_unit"], notes = None, []
    for (is_effect, metric), of_metric in rows.groupby(["is_effect", "metric"]):
        beyond = _beyond_gap(of_metric["size"])
        if (odd := beyond[beyond.index < len(sizes)]).empty:
            continue
        ordinary = of_metric["size"].drop(beyond.index).median()
        if not is_effect:
            names = sorted(set(of_metric["experiment"][odd.index]))
            message = (
                f"{metric} may be in another unit in {count(len(names), 'experiment')} ({listing(names, 3)}): its "
                f"control mean is {number(odd.iloc[0], 6)} in {of_metric['experiment'][odd.index[0]]}, and about "
                f"{number(ordinary)} in the rest. The relative scale allows for that, but baselines and coefficients "
                "mix the two."
            )
            notes.append(note("unit_differs", names, message, metric))
        elif _is_specific_to_metric(rows[rows["is_effect"]], of_metric, odd):
            rows.loc[odd.index, "odd_unit"] = [
                f"the standard error of {metric} is {size:g}, and about {number(ordinary)} in most experiments, so it "
                "seems to be in another unit"
                for size in odd
            ]
    return rows[rows["is_effect"] & (rows.index < len(sizes))], notes


def _beyond_gap(sizes: pd.Series) -> pd.Series:
    """The sizes on the fewer side of the widest gap, if it is wide enough."""
    ordered = sizes.sort_values(kind="stable")
    steps = np.diff(np.log(ordered.to_numpy()))
    if len(ordered) < _FEWEST or steps.max() < np.log(_GAP):
        return ordered[:0]
    cut = int(steps.argmax()) + 1
    return ordered.iloc[:cut] if cut <= len(ordered) / 2 else ordered.iloc[cut:]


def _is_specific_to_metric(effects: pd.DataFrame, of_metric: pd.DataFrame, odd: pd.Series) -> bool:
    """Whether the `odd` trials stand out far more in this metric than in some other.

    A very small or very large trial is so for every metric. A change of unit is in some alone.
    """
    trials = set(zip(of_metric["experiment"][odd.index], of_metric["arm"][odd.index], strict=True))
    is_odd = pd.Series(
        [trial in trials for trial in zip(effects["experiment"], effects["arm"], strict=True)], effects.index
    )
    logs = np.log(effects["size"])
    jumps = (logs[is_odd].groupby(effects["metric"]).median() - logs[~is_odd].groupby(effects["metric"]).median()).abs()
    return bool(jumps.min() < jumps[of_metric["metric"].iloc[0]] - np.log(_GAP))
