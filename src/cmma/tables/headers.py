"""Finding the header among a file's first rows."""

import re
from collections.abc import Collection, Sequence

from cmma.common.text import name_key

HEADER_SEARCH_ROWS = 50
_NUMBER = re.compile(r"\s*[-+]?[\d.,]+%?\s*")
_STATISTICS = {
    "mean",
    "avg",
    "average",
    "std",
    "sd",
    "stddev",
    "sem",
    "se",
    "var",
    "variance",
    "count",
    "size",
    "n",
    "sum",
}


def header_score(cells: Sequence[str], hints: Collection[str]) -> tuple[int, int]:
    """How much a row looks like the header: its names among `hints` (name keys), then its filled cells.

    A row that is mostly numbers is data, even if one of its cells says "Sum" or "control".
    """
    filled = [cell for cell in cells if cell.strip()]
    named = len({key for key in map(name_key, cells) if key in hints})
    if named == 1 and any(_NUMBER.fullmatch(cell) and name_key(cell) not in hints for cell in filled):
        named = 0
    return named, len(filled)


def stacked_header(rows: Sequence[Sequence[str]]) -> tuple[int, list[str]] | None:
    """The last row and the joined names of a header with metrics above statistics, as pandas writes a grouped table."""
    for index in range(1, len(rows) - 1):
        above, middle, below = rows[index - 1 : index + 2]
        statistics = [place for place, cell in enumerate(middle) if name_key(cell) in _STATISTICS]
        names = [above[place].strip() for place in statistics if place < len(above)]
        # Each metric stands above several statistics, which no row of data does.
        if len(names) == len(statistics) >= 4 and all(names) and len(set(names)) <= len(names) * 2 / 3:
            has_index_row = len(below) == len(middle) and not any(below[place].strip() for place in statistics)
            parts = zip(above, middle, below if has_index_row else [""] * len(middle), strict=False)
            return index + has_index_row, [
                last.strip() or " ".join(dict.fromkeys(filter(None, (first.strip(), second.strip()))))
                for first, second, last in parts
            ]
    return None
