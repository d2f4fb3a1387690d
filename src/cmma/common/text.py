"""Small pieces of wording that messages share."""

import re
from collections.abc import Iterable, Sequence
from difflib import get_close_matches


def name_key(name: str) -> str:
    """What is compared when a column's name is matched: no case, padding, or kind of word gap."""
    return re.sub(r"[\s_-]+", "_", name.strip().casefold())


def count(number: float, noun: str, plural: str | None = None) -> str:
    return f"{number:,.0f} {noun if number == 1 else plural or noun + 's'}"


def listing(names: Iterable[str], most: int = 8, last: str = "and") -> str:
    items = list(names)
    if len(items) > most:
        items = [*items[:most], f"{len(items) - most:,} more"]
    return f"{', '.join(items[:-1])} {last} {items[-1]}" if len(items) > 1 else "".join(items)


def suggestion(name: str, known: Sequence[str]) -> str:
    """A sentence that offers the nearest known name, or nothing."""
    nearest = get_close_matches(name, known, n=1)
    return f' Did you mean "{nearest[0]}"?' if nearest else ""


def in_prose(metric: str) -> str:
    """A metric's name for a sentence, where a bare number would read as a quantity."""
    return f"metric {metric}" if re.fullmatch(r"[\d.]+", metric) else metric
