"""Which shipped experiments are launches of their own, and which are reruns or holdouts."""

from dataclasses import dataclass
from datetime import UTC, date, datetime

import numpy as np
import pandas as pd

from cmma.pipeline.summarize import Summary
from cmma.quality.validate import Validation
from cmma.result.impact import Holdout
from cmma.stats.parts import Quantity
from cmma.stats.trials import Ints, Mask

# A shipped test is probably a holdout if it ran this many times as long as most, and this many launches fell within it.
_LONGER, _SPANNED = 3, 2
_HELD_BACK = ("holdout", "holdback", "held_out", "heldout")


@dataclass(frozen=True)
class Shipped:
    """One launch. `runs` are its sound trials' rows in the archive, the last shipped one first."""

    experiment: str
    arm: str
    day: date | None
    runs: list[int]
    seems_a_holdout: bool


def shipped_changes(validation: Validation, summary: Summary, discordant: Mask) -> list[Shipped]:
    """Each launched change once. In a rerun that was not shipped, it is the arm of the same name or the only one."""
    if validation.shipped is None:
        return []
    rows = [
        (experiment, arm, None if pd.isna(day) else day.date())
        for experiment, arm, day in validation.shipped.itertuples(index=False)
        if not validation.holdouts.get(experiment)
    ]
    days, ages = [day for *_, day in rows if day], [own.age for own in validation.times.values() if own.age]

    def seems_a_holdout(experiment: str) -> bool:
        own = validation.times.get(experiment)
        if experiment in validation.holdouts or not (own and own.age and own.start):
            return False
        spanned = sum(own.start <= day < (own.end or date.max) for day in days)
        return bool(own.age >= _LONGER * np.median(ages)) and spanned >= _SPANNED

    def idea(experiment: str) -> tuple[str, bool]:
        is_rerun = experiment in validation.families and not seems_a_holdout(experiment)
        return validation.families[experiment] if is_rerun else experiment, is_rerun

    arms: dict[str, dict[str, int]] = {}
    for row, (experiment, arm) in enumerate(summary.trials.itertuples(index=False)):
        arms.setdefault(experiment, {})[arm] = row
    rows.sort(key=lambda row: (row[2] or date.min, row[0]))
    shipped_arm, changes = {experiment: arm for experiment, arm, _ in rows}, []
    for key, (experiment, arm, day) in {idea(row[0]): row for row in rows}.items():
        others = [name for name in validation.families if name != experiment and idea(name) == key] if key[1] else []
        found = [
            own.get(shipped_arm.get(name, arm), next(iter(own.values())) if len(own) == 1 and name in others else None)
            for name in (experiment, *others)
            if (own := arms.get(name))
        ]
        runs = [row for row in found if row is not None and not discordant[row]]
        changes.append(Shipped(experiment, arm, day, runs, seems_a_holdout(experiment)))
    return changes


def rerun_numbers(changes: list[Shipped], trials: int) -> Ints:
    """(K,), a number that the runs of one launch share."""
    numbers = np.arange(trials)
    for change in changes:
        numbers[change.runs] = change.runs[:1]
    return numbers


def measured_holdouts(validation: Validation, summary: Summary, noise_factor: float) -> list[Holdout]:
    """The control is the group that was held back from the launches, unless the other arm's name says that it was."""
    archive, looks, holdouts = summary.archive, summary.looks, []
    for name in sorted(row["experiment"] for row in validation.excluded if row["reason"] == "holdout"):
        rows = [row for row, look in enumerate(looks.trials) if look.experiment == name and look.status == "holdout"]
        effects, noise, levels = (own.ravel() for own in looks.figures(rows, [archive.kpi]))
        timing, today = validation.times[name], datetime.now(UTC).date()
        holdout = Holdout(experiment=name, start=timing.start, end=min(timing.end or today, today))
        if not (noise > 0).any():
            faults = [fault for row in rows for fault in validation.pending.faults[looks.trials[row].trial]]
            why = next((own.detail for own in faults if own.metric in (archive.kpi, None)), "it has no standard error")
            holdouts.append(holdout.model_copy(update={"reason": why}))
            continue
        best = int(np.where(noise > 0, noise, np.inf).argmin())
        effect, level = effects[best], np.nan_to_num(levels[best]) or archive.baselines[archive.kpi]
        if looks.trials[rows[best]].arm_key in _HELD_BACK:
            effect, level = -effect, level + effect
        measured = Quantity.around(effect / abs(level), (noise_factor * noise[best]) ** 0.5 / abs(level))
        holdouts.append(holdout.model_copy(update={"measured": measured}))
    return holdouts
