"""Small pieces of wording that messages share."""

import json
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from difflib import get_close_matches
from functools import lru_cache


@lru_cache(maxsize=10_000)
def name_key(name: str) -> str:
    """What is compared when names are matched: no case, width, padding, dots or gaps, except between digits."""
    spaced = re.sub(r"[\s_-]+", "_", unicodedata.normalize("NFKC", name).strip().casefold())
    return re.sub(r"(?<!\d)[_.]|[_.](?!\d)", "", spaced)


def words_of(name: str) -> list[str]:
    """The words of a header in lower case, however it joins them: `ControlCount`, `conf.low`, `Std. Error`."""
    spaced = re.sub(r"(?<=[a-z\d])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])", " ", name)
    return re.findall(r"[^\W_]+|%", spaced.casefold())


def toml_value(value: object) -> str:
    if isinstance(value, Mapping):
        return "{ " + ", ".join(toml_lines(value)) + " }"
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def toml_key(key: str) -> str:
    return key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else toml_value(key)


def toml_lines(settings: Mapping[str, object]) -> list[str]:
    return [f"{toml_key(key)} = {toml_value(value)}" for key, value in settings.items()]


def count(number: float, noun: str, plural: str | None = None) -> str:
    """Such as `1 trial` or `1,200 trials`."""
    return f"{number:,.0f} {noun if number == 1 else plural or noun + 's'}"


def listing(names: Iterable[str], most: int = 8, last: str = "and") -> str:
    """Such as `a, b and 3 more`, with at most `most` names."""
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


def quoted(names: Iterable[str], most: int = 8, last: str = "and") -> str:
    return listing((f'"{name}"' for name in names), most, last)
