"""What a run has to tell beside its figures. A notice is a code with values, and only this package has its words."""

from typing import Any

from cmma.result.notices import events, forecasts, tables, units, validation
from cmma.result.parts import Part

TEMPLATES = tables.TEMPLATES | units.TEMPLATES | events.TEMPLATES | validation.TEMPLATES | forecasts.TEMPLATES


class Notice(Part):
    """`values` are plain JSON, and `message` is what the release that made the notice said of them."""

    code: str
    values: dict[str, Any]
    message: str


class Note(Part):
    """A notice on the quality of the data, about `count` rows, units or experiments. `reason` is its code."""

    reason: str
    metric: str | None
    count: int
    share: float | None
    message: str


def notice(code: str, **values: Any) -> Notice:
    return Notice(code=code, values=values, message=TEMPLATES[code].render(values))


def note(code: str, count: int, metric: str | None = None, share: float | None = None, **values: Any) -> Note:
    """The template gets `count`, `metric` and `share` too."""
    message = TEMPLATES[code].render({"count": count, "metric": metric, "share": share, **values})
    return Note(reason=code, metric=metric, count=count, share=share, message=message)
