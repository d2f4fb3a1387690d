"""Which labels are arms: groups that were not randomised, rows that add up the others, and one arm under two names."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from cmma.common.text import name_key
from cmma.config import Source
from cmma.sources.design.outside import is_not_randomised, outside_labels

_TOTAL, _MAYBE_TOTAL = (
    re.compile(r"\W*((grand|sub)?totals?|overall)\W*"),
    re.compile(r"\W*(all\w*|sum|combined|pooled|both)\W*"),
)
_PREFIX = re.compile(r"^(variant|variation|arm|group|cell|bucket)(?=.)|\.0$")


class Relabelling(NamedTuple):
    """What becomes of one label of an experiment: it is another `arm`'s name, or with none it is left out."""

    experiment: str
    arm_key: str
    label: str
    reason: str
    arm: str | None = None


def relabel(
    sightings: Sequence[Any], sources: Mapping[str, Source], named_controls: Mapping[str, Collection[str]]
) -> list[Relabelling]:
    """The labels that are left out or renamed.

    `sightings` is from arm_sightings.sql. `named_controls` has each experiment's control labels, in lower case.
    """
    everywhere = {label.lower() for source in sources.values() for label in source.control}
    ignored = {key: {label.lower() for label in source.ignore_arms} for key, source in sources.items()}
    dropped: dict[tuple[str, str], Relabelling] = {}
    seen: dict[tuple[str, str, str], Any] = {}
    for row in sightings:
        seen.setdefault((row.source, row.experiment, row.arm_key), row)
    unpaired: dict[str, set[str]] = {}
    for row in seen.values():
        unpaired.setdefault(row.experiment, set()).update([row.arm_key] if row.is_unpaired else [])
    outside = {name: outside_labels(keys, named_controls.get(name, everywhere)) for name, keys in unpaired.items()}
    for row in seen.values():
        is_control = row.arm_key in named_controls.get(row.experiment, everywhere)
        if row.arm_key in ignored[row.source]:
            reason = "arm_ignored"
        elif _TOTAL.fullmatch(name_key(row.experiment)) or (_TOTAL.fullmatch(name_key(row.arm)) and not is_control):
            reason = "arm_adds_up"
        elif row.arm_key in outside[row.experiment] or (is_not_randomised(row.arm) and not is_control):
            reason = "arm_not_randomised"
        else:
            continue
        dropped[row.experiment, row.arm_key] = Relabelling(row.experiment, row.arm_key, row.arm, reason)
    experiments: dict[str, dict[str, list[Any]]] = {}
    for row in sightings:
        if (row.experiment, row.arm_key) not in dropped:
            experiments.setdefault(row.experiment, {}).setdefault(row.arm_key, []).append(row)
    more = []
    for experiment, arms in experiments.items():
        if len(arms) <= 1 + all(row.is_unpaired for rows in arms.values() for row in rows):
            continue
        for key in _total_arms(arms):
            more.append(Relabelling(experiment, key, arms.pop(key)[0].arm, "arm_adds_up"))
        more += _renamed(experiment, arms, named_controls.get(experiment, everywhere))
    return [*dropped.values(), *more]


Arms = Mapping[str, list[Any]]


def _total_arms(arms: Arms) -> list[str]:
    """The arm whose count is the sum of two or more others', and whose means or name say the same."""
    latest = {key: rows[-1] for key, rows in arms.items() if rows[-1].is_unpaired}
    for key, row in latest.items():
        others = [other for name, other in latest.items() if name != key and other.metrics == row.metrics]
        if len(others) > 1 and sum(other.n for other in others) == row.n > 0:
            pooled = sum(other.n * np.array(other.means, float) for other in others) / row.n
            with np.errstate(invalid="ignore"):
                agrees = np.abs(pooled - np.array(row.means, float)) <= 0.02 * np.array(row.errors, float)
            if _MAYBE_TOTAL.fullmatch(name_key(key)) or (len(agrees) > 1 and agrees.all()):
                return [key]
    return []


def _renamed(experiment: str, arms: Arms, controls: Collection[str]) -> Iterator[Relabelling]:
    """The labels of an experiment that are other names of its arms.

    Two labels are one arm only if they never stand side by side. The control's label is kept, or else the later.
    """
    sightings = {key: {(file, row.snapshot) for row in rows for file in row.files} for key, rows in arms.items()}
    treatments = [key for key in arms if key not in controls]
    plain = {key: name_key(key) for key in arms}
    gone: set[str] = set()
    for old, new in combinations(sorted(arms, key=lambda key: (arms[key][-1].snapshot, key)), 2):
        is_apart = sightings[old].isdisjoint(sightings[new])
        if gone & {old, new} or not (is_apart or plain[old] == plain[new]):
            continue
        same = _PREFIX.sub("", plain[old]) == _PREFIX.sub("", plain[new]) or _same_results(arms[old][-1], arms[new][-1])
        if {old, new} == set(treatments):
            same = same or _share_the_control(arms, sightings, old, new)
        if same or _is_successor(arms, old, new):
            drop, keep = (new, old) if old in controls and new not in controls else (old, new)
            gone.add(drop)
            yield Relabelling(experiment, drop, arms[drop][0].arm, "arm_renamed", arms[keep][-1].arm)


def _same_results(first: Any, second: Any) -> bool:
    means = np.array(first.means, float)
    same = first.metrics == second.metrics and np.allclose(means, np.array(second.means, float), rtol=1e-9, atol=0)
    return bool(same and np.count_nonzero(means) > 1 and not abs(first.n - second.n) > 0)


def _share_the_control(arms: Arms, sightings: Mapping[str, set[tuple[str, float]]], old: str, new: str) -> bool:
    """Whether an experiment's only two treatments are given for different metrics, or in different files of units."""
    metrics = [{metric for row in arms[key] for metric in row.metrics} for key in (old, new)]
    if metrics[0].isdisjoint(metrics[1]):
        return True
    first, second = arms[old][0], arms[new][0]
    in_units = first.source == second.source and first.file is None
    control = set().union(*(seen for key, seen in sightings.items() if key not in (old, new)))
    return in_units and control == sightings[old] | sightings[new]


def _is_successor(arms: Arms, old: str, new: str) -> bool:
    """Whether `new` appears at the snapshot after the last of `old`, with the same share of the units.

    A new arm starts small. Where several labels change at once, they are paired in order.
    """
    snapshots = sorted({row.snapshot for rows in arms.values() for row in rows})
    last, first = arms[old][-1].snapshot, arms[new][0].snapshot
    if last == -np.inf or snapshots.index(first) != snapshots.index(last) + 1:
        return False

    def share(key: str, snapshot: float) -> float:
        sizes = {
            name: max((row.n for row in rows if row.snapshot == snapshot), default=0) for name, rows in arms.items()
        }
        lasting = [name for name, rows in arms.items() if rows[0].snapshot <= last and rows[-1].snapshot >= first]
        return sizes[key] / max(sum(sizes[name] for name in lasting or sizes), 1)

    is_paired = not arms[old][-1].is_unpaired
    if is_paired and len(arms) == 2:
        return bool(arms[new][0].n >= arms[old][-1].n)
    return bool(abs(share(new, first) - share(old, last)) < 0.15 * share(old, last))
