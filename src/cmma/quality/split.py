"""Sample-ratio mismatch: whether a trial's units fell into its arms as planned."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import special

from cmma.quality.experiments import Fact
from cmma.quality.suite import Check, absent, between

LEVEL = 0.001
_FORMS = '0.5, "even", "50/25/25" (control first) or "control=50, b=25, c=25"'

SPLIT_CHECKS = [
    Check("the planned split can be read", absent("bad_plan"), "unreadable_value", lambda row: row.bad_plan),
    Check(
        "units are split as planned",
        between("p_planned", LEVEL),
        "sample_ratio_mismatch",
        lambda row: (
            f"{row.n_treatment:,.0f} treated and {row.n_control:,.0f} control units, where {row.planned:.1%} were to "
            f"be treated (p = {row.p_planned:.1g})"
        ),
    ),
]


def split_frame(sizes: pd.DataFrame, arms: pd.DataFrame, plan: Fact) -> pd.DataFrame:
    """Add to each trial of `sizes` its p-value against the plan, or against an even split where there is none."""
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
    p_values = _p_values(
        sizes["n_treatment"].to_numpy(), sizes["n_control"].to_numpy(), np.nan_to_num(planned, nan=0.5)
    )
    return sizes.assign(
        planned=planned,
        bad_plan=faults,
        p_planned=np.where(np.isnan(planned), np.nan, p_values),
        uneven=np.isnan(planned) & pd.isna(faults) & (p_values < LEVEL),
    )


def _treated_share(text: str, arms: Sequence[str], arm: str) -> float:
    """The arm's planned share of itself and the control, which is the first of `arms`. NaN if unreadable."""
    if text in ("even", "equal"):
        return 0.5
    named = re.findall(r"([^,;=:]+)[=:]\s*([\d.]+)", text)
    try:
        if re.fullmatch(r"[\d.%\s]+([/:,;|-][\d.%\s]+)+", text):
            weights = dict(zip(arms, map(float, re.findall(r"[\d.]+", text)), strict=True))
        else:
            weights = {name.strip(" {\"'"): float(weight) for name, weight in named}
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
