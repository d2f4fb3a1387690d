"""The names by which keys refer to metrics: patterns among them, and the check that each name is known."""

import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass

from cmma.common.errors import InputError
from cmma.common.terms import metric_of, powers
from cmma.common.text import listing, suggestion


def is_pattern(name: str) -> bool:
    return "*" in name


def matching(pattern: str, names: Iterable[str]) -> list[str]:
    """The names that a pattern matches. `*` is any text; case and the kind of gap between words don't count."""

    def plain(text: str) -> str:
        return re.sub(r"[\s_-]+", "_", text.casefold())

    wanted = re.compile(".*".join(map(re.escape, re.split(r"\*+", plain(pattern)))))
    return [name for name in names if wanted.fullmatch(plain(name))]


def expand(entry: str, names: Collection[str]) -> list[str]:
    """The names that an entry stands for. One that is a name itself is no pattern."""
    if entry in names:
        return [entry]
    return matching(entry, names) if is_pattern(entry) else []


def hint(name: str, known: Sequence[str], verb: str) -> str:
    """A sentence with the nearest known name, or else with those that there are."""
    return suggestion(name.replace("*", ""), known) or f" {verb} {listing(known, 20, 'or') or 'none'}."


@dataclass(frozen=True)
class Reference:
    """The key at `place` uses `name`, which has to be among `known`, or be a metric that a pattern brings."""

    place: str
    name: str
    known: tuple[str, ...]

    def is_met(self, metrics: Iterable[str] = ()) -> bool:
        known = [*self.known, *self._terms(metrics)]
        return bool(expand(self.name, known)) if self.place.endswith("_is_better") else self.name in known

    def may_come_from(self, patterns: Iterable[str]) -> bool:
        return any(is_pattern(self.name) or matching(pattern, [metric_of(self.name)]) for pattern in patterns)

    def require(self, label: str, metrics: Sequence[str] = ()) -> None:
        if not self.is_met(metrics):
            known = list(dict.fromkeys([*self.known, *metrics]))
            raise InputError(f'{label}, {self.place}: unknown name "{self.name}".{hint(self.name, known, "It takes")}')

    def _terms(self, metrics: Iterable[str]) -> Iterator[str]:
        return (term for metric in metrics for term in powers(metric, 3 if self.place == "baselines" else 1))
