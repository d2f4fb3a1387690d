"""Wording that the terminal shares with the report."""

from collections.abc import Mapping, Sequence

from cmma.common.text import count, in_prose, listing
from cmma.result.model import Candidate, Exclusion, Quality
from cmma.result.numbers import percent

_EXAMPLES = 6
_MANY_LOST = 0.2
OUTCOMES = {
    "winner": "winner",
    "contender": "tied",
    "smaller_lift": "smaller lift",
    "explained_away": "explained away",
    "harmful": "harmful",
    "no_benefit": "no clear benefit",
    "not_fitted": "can't be fitted",
    "not_relevant": "not relevant",
}


def exclusion_groups(excluded: Sequence[Exclusion]) -> list[tuple[str, str]]:
    """For each reason: its name, and a line with the trials it touches and the first one's detail."""
    by_reason: dict[str, list[Exclusion]] = {}
    for row in excluded:
        by_reason.setdefault(row["reason"], []).append(row)
    groups = []
    for reason, rows in sorted(by_reason.items(), key=lambda item: -len(item[1])):
        places = dict.fromkeys(row["experiment"] + (f"/{row['arm']}" if row["arm"] else "") for row in rows)
        noun = "trial" if all(row["arm"] for row in rows) else "experiment"
        metrics = sorted({row["metric"] for row in rows if row["metric"]})
        scope = f", for {listing(metrics, 4)}" if all(row["metric"] for row in rows) else ""
        where = f"{count(len(places), noun)}{scope} ({listing(places, _EXAMPLES)})"
        groups.append((reason, f"{where}{'. In the first,' if len(places) > 1 else ':'} {rows[0]['detail']}."))
    return groups


def loss_warnings(quality: Quality, candidates: Mapping[str, Candidate] | None = None) -> list[str]:
    def lost(kept: int) -> str:
        return f"{quality.trials - kept:,} of {count(quality.trials, 'trial')} ({percent(1 - kept / quality.trials)})"

    floor = (1 - _MANY_LOST) * quality.trials - 1e-9
    if quality.kept < floor:
        return [
            f"Over a fifth of the trials are lost to data faults: {lost(quality.kept)}. The rest may not be typical."
        ]
    return [
        f"Over a fifth of the trials are lost for {in_prose(name)}: {lost(candidate.trials)}. "
        "The rest may not be typical."
        for name, candidate in (candidates or {}).items()
        if candidate.trials < floor
    ]
