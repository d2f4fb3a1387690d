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
    "figure.constrained_layout.use": True,
}


class Canvas:
    """Draw on `axes` inside `with canvas()`, then call `finish`."""

    def __init__(self, height: float) -> None:
        self.drawing = Drawing(figsize=(4.9, height))
        self.axes: Axes = self.drawing.add_subplot()

    def label(self, x: str, y: str = "", *, x_percent: bool = False, y_percent: bool = False) -> None:
        """Name the axes that show numbers."""
        for axis, text, is_percent in ((self.axes.xaxis, x, x_percent), (self.axes.yaxis, y, y_percent)):
            if text:
                axis.set_label_text(short(text, 60 if axis is self.axes.xaxis else 42))
                axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 2.5, 5, 10]))
                axis.set_major_formatter(FuncFormatter(_as_percent if is_percent else _as_number))

    def legend(self, entries: list[tuple[Any, str]], columns: int = 3) -> None:
        handles, labels = zip(*entries, strict=True)
        self.drawing.legend(
            handles,
            [short(text, 18) for text in labels],
            loc="outside upper center",
            ncols=columns,
            columnspacing=1.2,
        )

    def finish(self, alt: str, caption: str) -> Figure:
        stream = io.StringIO()
        self.drawing.savefig(
            stream, format="svg", dpi=160, metadata=dict.fromkeys(["Date", "Creator", "Type", "Format"])
        )
        svg = stream.getvalue()
        return Figure(svg[svg.index("<svg") :], alt, caption)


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
