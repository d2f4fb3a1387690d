"""A figure's size, colours and text, and its way out as SVG."""

import io
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure as Drawing
from matplotlib.ticker import FuncFormatter, MaxNLocator

from cmma.report.blocks import Figure
from cmma.result.numbers import number

# Okabe and Ito's palette, which stays distinct under colour blindness.
PALETTE = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00")
RED = "#b3261e"
BLUE, ORANGE, INK, GREY = PALETTE[0], PALETTE[1], "#1c2430", "#8a929e"

_STYLE: dict[Any, Any] = {
    "text.parse_math": False,  # a $ in a name is a dollar sign
    "svg.fonttype": "none",  # the browser draws the text, in any script
    "svg.hashsalt": "cmma",
    "font.sans-serif": ["DejaVu Sans", "Helvetica", "Arial"],
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": GREY,
    "legend.frameon": False,
    "legend.fontsize": 8,
}


class Canvas:
    """Draw on `axes` inside `with canvas()`, then call `finish`."""

    def __init__(self, height: float) -> None:
        self.drawing = Drawing(figsize=(4.9, height))
        self.axes: Axes = self.drawing.add_subplot()
        self._legend_rows = 0

    def label(self, x: str, y: str = "", *, x_percent: bool = False, y_percent: bool = False) -> None:
        """Name the axes that show numbers."""
        for axis, text, is_percent in ((self.axes.xaxis, x, x_percent), (self.axes.yaxis, y, y_percent)):
            if text:
                axis.set_label_text(short(text, 60 if axis is self.axes.xaxis else 42))
                axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 2.5, 5, 10]))
                axis.set_major_formatter(FuncFormatter(_as_percent if is_percent else _as_number))

    def legend(self, entries: list[tuple[Any, str]], columns: int = 3) -> None:
        handles, labels = zip(*entries, strict=True)
        self._legend_rows = -(-len(entries) // columns)
        self.drawing.legend(
            handles,
            [short(text, 18) for text in labels],
            loc="upper center",
            ncols=columns,
            columnspacing=1.2,
        )

    def finish(self, alt: str, caption: str) -> Figure:
        self._set_margins()
        stream = io.StringIO()
        self.drawing.savefig(
            stream, format="svg", dpi=160, metadata=dict.fromkeys(["Date", "Creator", "Type", "Format"])
        )
        svg = stream.getvalue()
        return Figure(svg[svg.index("<svg") :], alt, caption)

    def _set_margins(self) -> None:
        """In inches, from the labels' lengths. matplotlib's own layout draws every figure three times."""
        axis, (width, height) = self.axes.yaxis, self.drawing.get_size_inches()
        ticks = axis.get_major_formatter().format_ticks(list(axis.get_majorticklocs()))
        letters = max((sum(1.7 if ord(c) > 0x2E7F or c in "%MWmw" else 1 for c in tick) for tick in ticks), default=0)
        left = min(0.16 + 0.08 * letters + (0.22 if axis.get_label_text() else 0), width / 2)
        bottom, top = (0.48 if self.axes.get_xlabel() else 0.3), 0.1 + 0.2 * self._legend_rows
        self.drawing.subplots_adjust(left / width, bottom / height, 1 - 0.3 / width, 1 - top / height)


@contextmanager
def canvas(height: float = 3.1) -> Iterator[Canvas]:
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield Canvas(height)


def short(text: str, most: int = 24) -> str:
    """One line that fits. The middle gives way, because long names tend to differ at their ends."""
    line = re.sub(r"[\x00-\x1f\s]+", " ", text)
    return line if len(line) <= most else f"{line[: most // 2]}…{line[-(most // 2 - 1) :]}"


def _as_number(value: float, position: object) -> str:
    return number(value, 5)


def _as_percent(value: float, position: object) -> str:
    return number(round(100 * value, 10), 5) + "%"
