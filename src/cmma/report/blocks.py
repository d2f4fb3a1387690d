"""What a report is made of. Every string is plain text; each renderer escapes it for its own format."""

import base64
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Headline:
    text: str
    status: str


@dataclass(frozen=True)
class Heading:
    text: str


@dataclass(frozen=True)
class Text:
    """An `aside` explains how to read what is near it; an `alert` must not be missed. `see` is a section's key."""

    text: str
    tone: str = ""
    see: str | None = None


@dataclass(frozen=True)
class Bullets:
    """Each item is a lead in bold, which may be empty, and its text. `see` has a section's key for some texts."""

    items: Sequence[tuple[str, str]]
    see: Mapping[str, str | None] = field(default_factory=dict)

    @classmethod
    def of(cls, texts: Sequence[str] | Mapping[str, str | None]) -> "Bullets":
        return cls([("", text) for text in texts], texts if isinstance(texts, Mapping) else {})


@dataclass(frozen=True)
class Table:
    """`align` has an l or an r for each column. One table of a page `is_lookup`, to be searched and sorted."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    align: str
    is_lookup: bool = False

    @classmethod
    def of(cls, columns: Mapping[str, Sequence[str]], *, left: int) -> "Table":
        """From the cells by column. The first `left` columns hold words, and the rest numbers."""
        return cls(list(columns), list(zip(*columns.values(), strict=True)), ("l" * left).ljust(len(columns), "r"))


@dataclass(frozen=True)
class Link:
    """For artifacts."""

    text: str
    url: str


@dataclass(frozen=True)
class Figure:
    svg: str
    alt: str
    caption: str

    @property
    def uri(self) -> str:
        """The picture alone, without the points that a page links."""
        picture = re.sub(r' data-points="[^"]*"', "", self.svg)
        return "data:image/svg+xml;base64," + base64.b64encode(picture.encode()).decode()


@dataclass(frozen=True)
class Figures:
    figures: Sequence[Figure]


@dataclass(frozen=True)
class Calculator:
    """Fields that only a page has. The function `name` of calculators.js answers them from `model`.

    Each of `fields` is a label and the words after it. They are of the HTML type `kind`.
    """

    name: str
    kind: str
    fields: Sequence[tuple[str, str]]
    model: Mapping[str, Any]
    intro: str


Block = Headline | Heading | Text | Bullets | Table | Link | Figures | Calculator


@dataclass(frozen=True)
class Section:
    """`key` is unique in its report, and fit for an anchor or an artifact's key."""

    key: str
    title: str
    blocks: Sequence[Block]
