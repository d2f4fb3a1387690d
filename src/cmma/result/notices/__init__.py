"""What a run has to tell beside its figures. A notice is a code with values, and only this package has its words."""

from collections.abc import Iterable, Mapping
from typing import Any

from cmma.common.text import listing
from cmma.result.notices import events, forecasts, runs, tables, units, validation, verdict
from cmma.result.notices.template import SOME, Rank
from cmma.stats.parts import Part

TEMPLATES = {
    code: template
    for module in (tables, units, events, validation, forecasts, verdict, runs)
    for code, template in module.TEMPLATES.items()
}
# Past this many metrics with the same notice, one notice stands for them all.
_MOST_NOTES, _MOST_LOSSES = 3, 6
_MANY_LOST = 0.2


class Notice(Part):
    """`values` are plain JSON. The rest is what the code's `Template` made of them."""

    code: str
    values: dict[str, Any]
    rank: Rank
    section: str | None
    message: str


class Note(Part):
    """A notice on the quality of the data, about `count` rows, units or experiments. `reason` is its code.

    `names` are all the experiments or files that a warning concerns, where those are more than its message names.
    """

    reason: str
    metric: str | None
    count: int
    share: float | None
    message: str
    names: list[str] = []


def notice(code: str, **values: Any) -> Notice:
    return _worded(code, values, TEMPLATES[code].render(values))


def note(code: str, count: int, metric: str | None = None, share: float | None = None, **values: Any) -> Note:
    """The template gets `count`, `metric` and `share` too."""
    message = TEMPLATES[code].render({"count": count, "metric": metric, "share": share, **values})
    names = sorted(filter(None, values.get("experiments", ()))) or sorted(filter(None, values.get("files", ())))
    names = names if len(names) > SOME and TEMPLATES[code].rank != "routine" else []
    return Note(reason=code, metric=metric, count=count, share=share, message=message, names=names)


def from_notes(notes: Iterable[Note], rank: Rank) -> list[Notice]:
    """The notes of one rank. Where many metrics have the same note, the first one's stands for all."""
    by_code: dict[str, list[Note]] = {}
    for found in notes:
        if TEMPLATES[found.reason].rank == rank:
            by_code.setdefault(found.reason, []).append(found)
    notices = []
    for code, alike in by_code.items():
        others, remark = [found.metric or "" for found in alike[1:]], ""
        if len(alike) > _MOST_NOTES and all(others):
            remark = f" The notes on data quality say the like of {listing(dict.fromkeys(others), 6)}."
            del alike[1:]
        notices += [
            _worded(code, found.model_dump(include={"metric", "count", "share"}), found.message + remark)
            for found in alike
        ]
    return notices


def lost_trials(trials: int, kept: int, kept_by_candidate: Mapping[str, int]) -> list[Notice]:
    """If over a fifth of the trials are lost, in all or for some candidates."""
    fewest = (1 - _MANY_LOST) * trials - 1e-9
    if kept < fewest:
        return [notice("trials_lost", trials=trials, kept=kept)]
    short = {name: own for name, own in kept_by_candidate.items() if own < fewest}
    if len(short) > _MOST_LOSSES:
        worst = min(short, key=short.__getitem__)
        return [notice("trials_lost", trials=trials, kept=short[worst], metric=worst, candidates=len(short))]
    return [notice("trials_lost", trials=trials, kept=own, metric=name) for name, own in short.items()]


def _worded(code: str, values: dict[str, Any], message: str) -> Notice:
    template = TEMPLATES[code]
    return Notice(code=code, values=values, rank=template.rank, section=template.section, message=message)
