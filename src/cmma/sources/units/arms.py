"""From a query of units to the moments of their arms, with faults and notes, on either back end."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from cmma.sources.design.strata import Design, stratify
from cmma.sources.extracted import ExtractedRows
from cmma.sources.units.moments import MomentPlan
from cmma.sources.units.numpy_moments import sum_units
from cmma.store.queries import Connection, literals
from cmma.tables.backend import Backend, Local

_ARM = ["experiment", "arm"]
# Plain sums lose log10(mean² / variance) of their 16 digits.
_MAX_DIGITS_LOST = 4


@dataclass(frozen=True)
class Units:
    """Units to take the moments of.

    Attributes:
        rows: A query for each unit's experiment, arm in lower case, the plan's aliases and the design's columns.
        arms: From `arm_spellings`.
        keys: A quicker query for the same units, without their metrics.
        sizes: The row_count of each experiment and arm, in one row or in several, if that is known.
    """

    rows: str
    plan: MomentPlan
    design: Design
    arms: pd.DataFrame
    keys: str | None = None
    sizes: pd.DataFrame | None = None


def measure_units(backend: Backend, units: Units) -> ExtractedRows:
    """The moments of whole arms, and by period and cluster where the design asks for it."""
    plan, extracted = units.plan, ExtractedRows()
    if isinstance(backend, Local):
        moments = _moments_in_numpy(backend, units)
    else:
        moments = plan.moments(plan.centred_sums(backend, units.rows))
    faults = _empty_cells(plan, moments, extracted) if moments["empty"].any() else {}
    fault_columns = pd.DataFrame.from_dict(faults, orient="index", columns=["fault", "detail"], dtype=object)
    frames = [moments.drop(columns="empty").join(fault_columns).merge(units.arms, on=_ARM)]
    if len(frames[0]) < len(units.arms) * len(plan.pairs):  # an arm that lost every unit must still reach validation
        gone = units.arms.merge(moments[_ARM].drop_duplicates(), how="left_anti", on=_ARM)
        nothing = pd.DataFrame({"metric": plan.metrics, "other_metric": plan.metrics, "n": 0.0})
        frames.append(gone.merge(nothing, how="cross"))
    for frame in frames:
        frame["arm"] = frame.pop("spelling")
        extracted.add("arm_moments", frame)
    extracted.extend(stratify(backend, plan, units.design, units.rows, units.keys or units.rows))
    return extracted


def arm_sizes(backend: Backend, rows: str) -> pd.DataFrame:
    return backend.run(f"select experiment, arm, count(*) as row_count from ({rows}) as units group by experiment, arm")


def _moments_in_numpy(backend: Local, units: Units) -> pd.DataFrame:
    """From plain sums, and again from centred SQL for the experiments where those lose too many digits."""
    plan, sizes = units.plan, arm_sizes(backend, units.keys or units.rows) if units.sizes is None else units.sizes
    arms = sizes.groupby(_ARM, as_index=False).agg(n=("row_count", "sum"))
    moments = plan.moments(sum_units(backend.db, plan, units.rows, arms[arms["n"] > 0]))
    with np.errstate(over="ignore"):
        is_lossy = moments["mean"].to_numpy() ** 2 > 10**_MAX_DIGITS_LOST * moments["covariance"].to_numpy()
    if not (lossy := sorted(set(moments["experiment"][is_lossy]))):
        return moments
    rows = f"select * from ({units.rows}) where experiment in (select unnest({literals(lossy)}))"
    centred = plan.moments(plan.centred_sums(backend, rows))
    return pd.concat([moments[~moments["experiment"].isin(lossy)], centred], ignore_index=True)


def _empty_cells(plan: MomentPlan, moments: pd.DataFrame, extracted: ExtractedRows) -> dict[int, tuple[str, str]]:
    """Note the empty cells. Gives the reason and the detail of those that are a fault, by the index of `moments`."""
    arms = moments[moments["empty"].notna()]
    arms = arms.assign(units=arms["n"] + (arms["empty"] if plan.empty_cells == "drop" else 0))
    totals = arms.groupby(["experiment", "metric"])[["empty", "units"]].sum()
    for (experiment, metric), (empty, units) in totals[totals["empty"] > 0].iterrows():
        if plan.empty_policy(metric) != plan.empty_cells:
            extracted.note("adjuster_empty", empty, units, experiment, metric)
        elif plan.empty_cells != "drop":
            extracted.note(f"empty_cells_{plan.empty_cells}", empty, units, experiment, metric)
        elif metric == plan.metrics[0]:
            extracted.note("empty_cells_drop", empty, units, experiment)
    faults = {}
    never_measured = set(totals.index[(totals["empty"] == totals["units"]) & (plan.empty_cells != "drop")])
    for arm in arms[arms["empty"] > 0].itertuples():
        if (arm.experiment, arm.metric) in never_measured:
            faults[arm.Index] = ("missing_metric", f"all cells of {arm.metric} are empty in this experiment")
        elif plan.empty_policy(arm.metric) == "exclude":
            faults[arm.Index] = (
                "empty_cells",
                f"{arm.empty:,.0f} of {arm.units:,.0f} cells of {arm.metric} are empty; "
                'set empty_cells = "zero" or "drop" on the source',
            )
    return faults


def file_arms(db: Connection, source: str) -> pd.DataFrame:
    return db.execute(
        "select file, experiment, arm, lower(arm) as key, row_count from file_arms where source = ? order by all",
        [source],
    ).df()


def arm_spellings(arms: pd.DataFrame) -> pd.DataFrame:
    """From rows of `file_arms`: each experiment, arm in lower case, and the first of that arm's spellings."""
    spellings = arms.groupby(["experiment", "key"], as_index=False)["arm"].min()
    return spellings.rename(columns={"arm": "spelling", "key": "arm"})
