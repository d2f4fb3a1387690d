"""Sample-ratio mismatch: whether a trial's units fell into its arms as planned."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import special

from cmma.common.text import count, listing
from cmma.config.sections import as_cell
from cmma.quality.experiments import Fact
from cmma.quality.notes import note
from cmma.quality.suite import Check, absent, between
from cmma.result.notices import Note
from cmma.sources.design.periods import find_periods
from cmma.store.queries import Connection

LEVEL = 0.001
# A ramp changes an arm's odds at least this much. A smaller step away from the plan is more likely a loss of units.
_RAMP_ODDS = 2
_FORMS = '0.5, "even", "50/25/25" (control first) or "control=50, b=25, c=25"'

SPLIT_CHECKS = [
    Check("the planned split can be read", absent("bad_plan"), "unreadable_value", lambda row: row.bad_plan),
    Check(
        "units are split as planned",
        between("p_planned", LEVEL),
        "sample_ratio_mismatch",
        lambda row: (
            f"{row.n_treatment:,.0f} treated and {row.n_control:,.0f} control {row.draws}, where {row.planned:.1%} "
            f"were to be treated (p = {row.p_planned:.1g}){row.change}"
        ),
    ),
]


def period_sizes(db: Connection) -> pd.DataFrame:
    """By trial and period, in their order: what was randomised into each side, and the units that are `uncompared`."""
    return db.execute(
        """select experiment, arm, period_start, bool_or(is_clustered) as is_clustered, max(weight) > 0 as is_compared,
            sum(if(side = 'control', draws, 0)) as n_control, sum(if(side = 'treatment', draws, 0)) as n_treatment,
            sum(if(weight = 0, n, 0)) as uncompared
        from (from trial_periods qualify source = min(source) over (partition by experiment, arm))
        group by all order by all"""
    ).df()


def split_frame(sizes: pd.DataFrame, periods: pd.DataFrame, arms: pd.DataFrame, plan: Fact) -> pd.DataFrame:
    """Add to each trial of `sizes` its p-value against the plan, or against an even split where there is none.

    A trial that has `periods` is judged by those, and so by its clusters if it has any.
    """
    texts, numbers, differing = (series.dropna().to_dict() for series in (plan.text, plan.number, plan.differing))
    planned_arms: dict[str, list[str]] = {experiment: ["control"] for experiment in texts}  # the control is first
    for experiment, key, is_control in sorted(
        zip(arms["experiment"].tolist(), arms["arm_key"].tolist(), arms["is_control"].fillna(False), strict=True)
    ):
        if experiment in texts and is_control:
            planned_arms[experiment][0] = key
        elif experiment in texts:
            planned_arms[experiment].append(key)
    planned, faults = np.full(len(sizes), np.nan), np.full(len(sizes), None, dtype=object)
    for index, (experiment, arm) in enumerate(zip(sizes["experiment"], sizes["arm"], strict=True)):
        if experiment in differing:
            faults[index] = f"its planned_split is given as {differing[experiment]}"
        elif experiment in texts:
            names = planned_arms[experiment]
            share = numbers.get(experiment) or _treated_share(texts[experiment].lower(), names, arm.lower())
            if 0 < share < 1:
                planned[index] = share
            else:
                faults[index] = f'its planned_split "{texts[experiment]}" does not fit its arms; write {_FORMS}'
    shares, counts = np.nan_to_num(planned, nan=0.5), sizes[["n_treatment", "n_control"]].to_numpy(float, copy=True)
    p_values = _p_values(counts[:, 0], counts[:, 1], shares)
    draws, changes = ["units"] * len(sizes), [""] * len(sizes)
    places = {trial: index for index, trial in enumerate(zip(sizes["experiment"], sizes["arm"], strict=True))}
    for trial, rows in periods.groupby(["experiment", "arm"]):
        if trial in places and rows["is_compared"].any():
            index, by_period = places[trial], rows[["n_treatment", "n_control"]].to_numpy(float)
            compared = by_period[rows["is_compared"].to_numpy(bool)]
            p_values[index], changes[index] = _p_by_period(compared, by_period.sum(axis=0), shares[index])
            counts[index], draws[index] = compared.sum(axis=0), "clusters" if rows["is_clustered"].any() else "units"
    return sizes.assign(
        n_treatment=counts[:, 0],
        n_control=counts[:, 1],
        draws=draws,
        change=changes,
        planned=planned,
        bad_plan=faults,
        p_planned=np.where(np.isnan(planned), np.nan, p_values),
        uneven=np.isnan(planned) & pd.isna(faults) & (p_values < LEVEL),
    )


def _p_by_period(compared: np.ndarray, everyone: np.ndarray, share: float) -> tuple[float, str]:
    """A trial's p-value against the planned `share`, and a remark on how its split changed.

    `compared` is (periods, 2) and `everyone` (2,), with the treatment first. The plan may be that of the whole run, or
    of one stage of a ramp.
    """
    stages = np.add.reduceat(compared, find_periods(compared, only_certain=True))
    treated, control = np.vstack([stages, compared.sum(axis=0), everyone]).T
    *by_stage, p_compared, p_everyone = _p_values(treated, control, np.array(share))
    is_far = np.abs(np.log(stages[:, 0] / stages[:, 1]) - special.logit(share)) >= np.log(_RAMP_ODDS)
    is_ramp = len(stages) > 1 and is_far.any() and (is_far[-1] or by_stage[-1] >= LEVEL)
    path = " to ".join(f"{part:.0%}" for part in stages[:, 0] / stages.sum(axis=1))
    remark = f"; that share went from {path}, and if that was meant, leave its planned_split empty"
    return max(p_compared, p_everyone, *(by_stage if is_ramp else ())), remark if len(stages) > 1 else ""


def split_notes(uneven: list[str], periods: pd.DataFrame) -> list[Note]:
    """Notes on the experiments whose arms are `uneven`, and on those whose `periods` show a change."""
    notes = []
    if uneven:
        message = (
            f"Arms differ in size by more than chance in {count(len(uneven), 'experiment')} ({listing(uneven, 3)}). "
            "If that was not planned, it is a sample-ratio mismatch. They are kept; give planned_split to have it "
            "checked."
        )
        notes.append(note("uneven_split", uneven, message))
    if changed := sorted(set(periods["experiment"][periods.duplicated(["experiment", "arm"])])):
        message = (
            f"The split changed over time in {count(len(changed), 'experiment')} ({listing(changed, 3)}), as it does "
            "in a ramp or when an arm closes. Arms are compared within periods of one allocation. If no change was "
            "made, an arm lost units, and its effects may be biased."
        )
        notes.append(note("split_changed", changed, message))
    if len(alone := periods[periods["uncompared"] > 0]):
        units, experiments = int(alone["uncompared"].sum()), sorted(set(alone["experiment"]))
        message = (
            f"Units left out of a trial because its other arm got no units, or just one, in their period: {units:,}, "
            f"in {listing(experiments, 3)}."
        )
        notes.append(Note(reason="no_comparison", metric=None, count=units, share=None, message=message))
    return notes


def _treated_share(text: str, arms: Sequence[str], arm: str) -> float:
    """The arm's planned share of itself and the control, which is the first of `arms`. NaN if unreadable."""
    if text in ("even", "equal"):
        return 0.5
    named = re.findall(r"([^,;=:]+)[=:]\s*([\d.]+)", text)
    try:
        if re.fullmatch(r"[\d.%\s]+([/:,;|-][\d.%\s]+)+", text):
            weights = dict(zip(arms, map(float, re.findall(r"[\d.]+", text)), strict=True))
        else:
            weights = {as_cell(name.strip(" {\"'")): float(weight) for name, weight in named}
        return weights[arm] / (weights[arm] + weights[arms[0]])
    except (KeyError, ValueError, ZeroDivisionError):
        return np.nan


def _p_values(treated: np.ndarray, control: np.ndarray, share: np.ndarray) -> np.ndarray:
    """Twice the smaller tail of the binomial distribution."""
    at_least, at_most = (
        special.betainc(treated, control + 1, share),
        special.betainc(control, treated + 1, 1 - share),
    )
    return np.minimum(2 * np.minimum(at_least, at_most), 1)
