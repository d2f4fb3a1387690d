"""Faults and notes on the moments of unit rows: empty cells, bad cells, repeated units and vanished arms."""

from collections.abc import Mapping

import pandas as pd

from cmma.sources.reading import Reading
from cmma.sources.units.moments import MomentPlan

ArmMetric = tuple[str, str, str]
_KEYS = ["experiment", "arm"]


def finish_arms(
    plan: MomentPlan,
    moments: pd.DataFrame,
    arms: pd.DataFrame,
    repeats: pd.DataFrame | None,
    bad_cells: Mapping[ArmMetric, tuple[str, str]],
) -> Reading:
    """A reading of `moments`, with faults and notes. `arms` has experiment, arm in lower case, and spelling."""
    reading, faults = Reading(), {}
    if repeats is not None or moments["empty"].any() or moments["has_bad_cell"].any():
        linear = moments[moments["empty"].notna()]
        units = linear.assign(units=linear["n"] + (linear["empty"] if plan.empty_cells == "drop" else 0))
        totals = units.groupby(["experiment", "metric"])[["empty", "units"]].sum()
        _note_losses(plan, totals, repeats, reading)
        faults = _faults(plan, units, totals, bad_cells)
    fault_columns = pd.DataFrame.from_dict(faults, orient="index", columns=["fault", "detail"], dtype=object)
    frames = [moments.drop(columns=["empty", "has_bad_cell"]).join(fault_columns).merge(arms, on=_KEYS)]
    if len(frames[0]) < len(arms) * len(plan.pairs):  # an arm that lost every unit must still reach validation
        gone = arms.merge(moments[_KEYS].drop_duplicates(), how="left_anti", on=_KEYS)
        nothing = pd.DataFrame({"metric": plan.metrics, "other_metric": plan.metrics, "n": 0.0})
        frames.append(gone.merge(nothing, how="cross"))
    for frame in frames:
        frame["arm"] = frame.pop("spelling")
        reading.add("arm_moments", frame)
    return reading


def _note_losses(plan: MomentPlan, totals: pd.DataFrame, repeats: pd.DataFrame | None, reading: Reading) -> None:
    """Note empty cells and repeated units. `totals` has the empty cells and the units by experiment and metric."""
    for (experiment, metric), row in totals[totals["empty"] > 0].iterrows():
        if plan.empty_policy(metric) != plan.empty_cells:
            reading.note("adjuster_empty", row["empty"], row["units"], experiment, metric)
        elif plan.empty_cells != "drop":
            reading.note(f"empty_cells_{plan.empty_cells}", row["empty"], row["units"], experiment, metric)
        elif metric == plan.metrics[0]:
            reading.note("empty_cells_drop", row["empty"], row["units"], experiment)
    for row in () if repeats is None else repeats.itertuples():
        everyone = row.units + totals["units"].get((row.experiment, plan.metrics[0]), 0)
        reading.note("unit_in_two_arms", row.in_two_arms, everyone, row.experiment)
        reading.note("unit_repeated", row.units - row.in_two_arms, everyone, row.experiment)


def _faults(
    plan: MomentPlan, units: pd.DataFrame, totals: pd.DataFrame, bad_cells: Mapping[ArmMetric, tuple[str, str]]
) -> dict[int, tuple[str, str]]:
    """The reason and the detail, by the index of `units`, which has a row for each arm and metric."""
    faults = {}
    never_measured = set(totals.index[(totals["empty"] == totals["units"]) & (plan.empty_cells != "drop")])
    for row in units[(units["empty"] > 0) | units["has_bad_cell"]].itertuples():
        if fault := bad_cells.get((row.experiment, row.arm, row.metric)):
            faults[row.Index] = fault
        elif (row.experiment, row.metric) in never_measured:
            faults[row.Index] = ("missing_metric", f"all cells of {row.metric} are empty in this experiment")
        elif row.empty and plan.empty_policy(row.metric) == "exclude":
            faults[row.Index] = (
                "empty_cells",
                f"{row.empty:,.0f} of {row.units:,.0f} cells of {row.metric} are empty; "
                'set empty_cells = "zero" or "drop" on the source',
            )
    return faults


def arm_spellings(file_arms: pd.DataFrame) -> pd.DataFrame:
    """One row per arm of `file_arms` (experiment, arm, key): arms that differ only in case are one."""
    spellings = file_arms.groupby(["experiment", "key"], as_index=False)["arm"].min()
    return spellings.rename(columns={"arm": "spelling", "key": "arm"})
