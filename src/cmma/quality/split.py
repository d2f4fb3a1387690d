"""Sample-ratio mismatch: whether a trial's units fell into its arms as planned."""

import json
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from cmma.config.sections import as_cell
from cmma.quality.facts import Fact
from cmma.quality.gather import Arm
from cmma.quality.suite import Check, absent, between
from cmma.result.notices import Note, note
from cmma.sources.design.periods import find_periods
from cmma.store.queries import Connection, Relation, literal

LEVEL = 0.001
# A ramp changes an arm's odds at least this much. A smaller step away from the plan is more likely a loss of units.
_RAMP_ODDS = 2
_COLUMNS = "trial status is_counted experiment n_treatment n_control draws change planned bad_plan p_planned uneven"
_FORMS = '0.5, "even", "50/25/25" (control first) or "control=50, b=25, c=25"'

SPLIT_CHECKS = [
    Check("the planned split can be read", absent("bad_plan"), "unreadable_value", lambda row: row.bad_plan),
    Check(
        "units are split as planned",
        between("p_planned", LEVEL),
        "sample_ratio_mismatch",
        lambda row: (
            f"{row.n_treatment:,.0f} treated and {row.n_control:,.0f} control {row.draws}, where {row.planned:.1%} "
            f"were to be treated{row.change}"
        ),
    ),
]


class Periods(NamedTuple):
    """What was randomised into one trial's treatment and control: in each `compared` period, and in `all` of them.

    `uncompared` counts the units that had nothing to be compared with. It `has_changed` if that is certain.
    """

    trial: int
    status: str
    experiment: str
    is_clustered: bool
    compared: list[list[float]] | None
    all: list[list[float]]
    uncompared: float
    has_changed: bool


def period_sizes(db: Connection, periods: Relation, arms: Relation) -> list[Periods]:
    """From the rows of trial_periods.sql."""
    rows = db.execute(
        f"""with sizes as (
            select trial, period_start, bool_or(is_clustered) as is_clustered, max(weight) > 0 as is_compared,
                [sum(if(side = 'treatment', draws, 0)), sum(if(side = 'control', draws, 0))] as draws,
                sum(if(weight = 0, n, 0)) as uncompared
            from (from {periods} qualify source = min(source) over (partition by trial)) group by all
        )
        select trial, status, experiment, bool_or(is_clustered),
            list(draws order by period_start) filter (where is_compared), list(draws), coalesce(sum(uncompared), 0),
            experiment in (select experiment from experiment_facts where fact = 'split_changed')
        from sizes join {arms} using (trial) where status <> 'early' group by trial, status, experiment"""
    )
    return [Periods(*row) for row in rows.fetchall()]


def split_frame(
    db: Connection,
    trial_terms: Relation,
    kpi: str,
    periods: Sequence[Periods],
    arms: Mapping[str, Sequence[Arm]],
    plan: Fact,
) -> pd.DataFrame:
    """Each trial's counts and their p-value against the plan, or against an even split where there is none.

    The counts are the KPI's, or for a trial that has none yet, another metric's. A trial that has `periods` is judged
    by those, and so by its clusters if it has any.
    """
    sizes = db.execute(
        f"""select trial, status, experiment, arm,
            min(n) filter (where side = 'treatment') as n_treatment, min(n) filter (where side = 'control') as n_control
        from (
            from {trial_terms} where not conflicts and n is not null
            qualify rank() over (partition by trial order by metric <> {literal(kpi)}, metric) = 1
        )
        group by all having least(n_control, n_treatment) >= 2 and isfinite(n_control + n_treatment) order by all"""
    )
    rows, by_trial = [], {own.trial: own for own in periods if own.compared}
    for trial, status, experiment, arm, *counts in sizes.fetchall():
        planned, fault = _planned_share(plan, arms[experiment], arm)
        share, draws, change = 0.5 if np.isnan(planned) else planned, "units", ""
        p_value = float(split_p_values(counts[0], counts[1], share))
        if own := by_trial.get(trial):
            p_value, change = _p_by_period(np.array(own.compared), np.array(own.all, float).sum(axis=0), share)
            counts, draws = np.array(own.compared).sum(axis=0), "clusters" if own.is_clustered else "units"
        p_planned, uneven = (np.nan, not fault and p_value < LEVEL) if np.isnan(planned) else (p_value, False)
        rows.append(
            (trial, status, status == "final", experiment, *counts, draws, change, planned, fault, p_planned, uneven)
        )
    return pd.DataFrame(rows, columns=_COLUMNS.split())


def _planned_share(plan: Fact, arms: Sequence[Arm], arm: str) -> tuple[float, str | None]:
    """The share that was to be treated, or NaN; and what is wrong with the plan, if anything."""
    experiment = arms[0].experiment
    if experiment in plan.differing:
        return np.nan, f"its planned_split is given as {plan.differing[experiment]}"
    if (text := plan.text.get(experiment)) is None:
        return np.nan, None
    control = next((own.arm_key for own in arms if own.is_control), "control")
    names = [control, *(own.arm_key for own in arms if not own.is_control)]
    share = plan.number.get(experiment) or _treated_share(text.lower(), names, arm.lower())
    if 0 < share < 1:
        return share, None
    return np.nan, f'its planned_split "{text}" does not fit its arms; write {_FORMS}'


def _p_by_period(compared: np.ndarray, everyone: np.ndarray, share: float) -> tuple[float, str]:
    """A trial's p-value against the planned `share`, and a remark on how its split changed.

    `compared` is (periods, 2) and `everyone` (2,), with the treatment first. The plan may be that of the whole run, or
    of one stage of a ramp.
    """
    stages = np.add.reduceat(compared, find_periods(compared, only_certain=True))
    treated, control = np.vstack([stages, compared.sum(axis=0), everyone]).T
    *by_stage, p_compared, p_everyone = split_p_values(treated, control, share)
    is_far = np.abs(np.log(stages[:, 0] / stages[:, 1]) - special.logit(share)) >= np.log(_RAMP_ODDS)
    is_ramp = len(stages) > 1 and is_far.any() and (is_far[-1] or by_stage[-1] >= LEVEL)
    path = " to ".join(f"{part:.0%}" for part in stages[:, 0] / stages.sum(axis=1))
    remark = f"; that share went from {path}, and if that was meant, leave its planned_split empty"
    return max(p_compared, p_everyone, *(by_stage if is_ramp else ())), remark if len(stages) > 1 else ""


def split_notes(uneven: set[str], periods: Sequence[Periods], status: str) -> list[Note]:
    """Notes on the experiments of this status whose arms are `uneven`, and on those whose `periods` show a change."""
    periods = [own for own in periods if own.status == status]
    changed = {own.experiment for own in periods if own.has_changed}
    alone = {own.experiment for own in periods if own.uncompared}
    found = {
        "uneven_split": (len(uneven), uneven),
        "split_changed": (len(changed), changed),
        "no_comparison": (int(sum(own.uncompared for own in periods)), alone),
    }
    return [note(code, count, experiments=names, status=status) for code, (count, names) in found.items() if names]


def _treated_share(text: str, arms: Sequence[str], arm: str) -> float:
    """The arm's planned share of itself and the control, which is the first of `arms`. NaN if unreadable."""
    if text in ("even", "equal"):
        return 0.5
    named = re.findall(r'("(?:[^"\\]|\\.)*"|[^,;=:{\s][^,;=:]*)\s*[=:]\s*([\d.]+)', text)
    try:
        if re.fullmatch(r"[\d.%\s]+([/:,;|-][\d.%\s]+)+", text):
            weights = dict(zip(arms, map(float, re.findall(r"[\d.]+", text)), strict=True))
        else:
            weights = {
                as_cell(json.loads(name) if name[0] == '"' else name.strip(" '")): float(weight)
                for name, weight in named
            }
        return weights[arm] / (weights[arm] + weights[arms[0]])
    except (KeyError, ValueError, ZeroDivisionError):
        return np.nan


def split_p_values(treated: np.ndarray, control: np.ndarray, share: np.ndarray | float) -> np.ndarray:
    """Twice the smaller tail of the binomial distribution."""
    at_least, at_most = (
        special.betainc(treated, control + 1, share),
        special.betainc(control, treated + 1, 1 - share),
    )
    return np.minimum(2 * np.minimum(at_least, at_most), 1)
