"""How one kind of notice is put into words, and where it is shown."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from string import Formatter
from typing import Any, Literal

from cmma.common.text import count, in_prose, listing
from cmma.result.numbers import percent

Rank = Literal["routine", "warning", "prominent", "alert", "assumption"]
SOME = 3


@dataclass(frozen=True)
class Template:
    """The words for a code.

    Attributes:
        text: A function of the notice's values, or a format string. Beside Python's own, its formats are
            `{share:percent}`, `{metric:prose}`, `{files:some}` for the first few names, and `{names:count trial}`.
        rank: A routine notice is the normal case, and is only listed. A warning is among the result's `warnings`. A
            prominent one is also among its `caveats`, on the report's first screen, and an alert stands out there
            because it can overturn the verdict. An assumption is a caveat and no warning.
        section: The key of the report's section that shows the matter. "candidate" is that of the value `metric`.
    """

    text: str | Callable[..., str]
    rank: Rank = "warning"
    section: str | None = "data-quality"

    def render(self, values: Mapping[str, Any]) -> str:
        return _Formatter().format(self.text, **values) if isinstance(self.text, str) else self.text(**values)


def some(names: Iterable[str | None]) -> str:
    """The first few in alphabetical order, and how many more there are."""
    return listing(sorted(filter(None, names)), SOME)


class _Formatter(Formatter):
    def format_field(self, value: Any, format_spec: str) -> str:
        name, _, noun = format_spec.partition(" ")
        if name == "count":
            return count(len(value), noun)
        formats: dict[str, Callable[[Any], str]] = {"percent": percent, "prose": in_prose, "some": some}
        return formats[name](value) if name in formats else format(value, format_spec)
