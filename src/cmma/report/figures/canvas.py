"""A figure's axes, marks and legend, written as SVG. Lengths are in points, and the browser draws the text.

A report has up to 80 small figures, and a plotting library takes a tenth of a second for each.
"""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from html import escape

import numpy as np
from numpy.typing import ArrayLike

from cmma.report.blocks import Figure
from cmma.result.numbers import number

# Okabe and Ito's palette, which stays distinct under colour blindness.
PALETTE = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00")
RED = "#b3261e"
BLUE, ORANGE, INK, GREY = PALETTE[0], PALETTE[1], "#1c2430", "#8a929e"
DASHED, DOTTED = "5 2.2", "1 1.65"
# Outlines within a square from -1 to 1: a circle, a square, a triangle, a diamond, a triangle on its tip, a pentagon.
MARKERS = (
    "M-1 0A1 1 0 0 0 1 0A1 1 0 0 0-1 0Z",
    "M-1-1H1V1H-1Z",
    "M0-1L1 1H-1Z",
    "M0-1.4L1.4 0L0 1.4L-1.4 0Z",
    "M0 1L1-1H-1Z",
    "M0-1L.95-.31L.59.81H-.59L-.95-.31Z",
)
CIRCLE, CROSS = MARKERS[0], "M-1-1L1 1M-1 1L1-1"
_FONT = 'font-family="DejaVu Sans, Helvetica, Arial, sans-serif" font-size="9"'
_WIDTH = 4.9 * 72


@dataclass(frozen=True)
class Style:
    """A line `width` wide, with a `marker` of this `size` at each point. `outline` is the width of a hollow marker."""

    colour: str
    width: float = 1.5
    dashes: str = "none"
    opacity: float = 1
    marker: str | None = None
    size: float = 5
    outline: float = 0


@dataclass
class Axis:
    """Unless they are set, its `limits` hold all its `values`, and its `ticks` are at round numbers."""

    label: str = ""
    is_percent: bool = False
    limits: tuple[float, float] | None = None
    ticks: Mapping[float, str] | None = None
    values: list[np.ndarray] = field(default_factory=list)

    def include(self, values: ArrayLike) -> np.ndarray:
        self.values.append(np.atleast_1d(np.asarray(values, float)))
        return self.values[-1]

    def span(self) -> tuple[float, float]:
        if self.limits:
            return self.limits
        values = np.concatenate([[], *self.values])
        values = values[np.isfinite(values)]
        low, high = (values.min(), values.max()) if len(values) else (0, 0)
        margin = 0.05 * (high - low if high - low > 1e-12 * abs(high) else abs(high) or 1)
        return low - margin, high + margin

    def labelled_ticks(self) -> Mapping[float, str]:
        if self.ticks is not None:
            return self.ticks
        low, high = self.span()
        steps = 10 ** np.floor(np.log10((high - low) / 5)) * np.array([1, 2, 2.5, 5, 10])
        step = steps[steps >= min((high - low) / 5, steps[-1])][0]
        ticks = step * (np.arange(np.ceil(low / step), np.floor(high / step) + 1) + 0.0)
        return {t: number(round(100 * t, 10), 5) + "%" if self.is_percent else number(t, 5) for t in ticks.tolist()}


class Canvas:
    """Add marks in the data's coordinates, then call `finish`. `height` is in inches."""

    def __init__(self, height: float = 3.1) -> None:
        self.x, self.y, self._height = Axis(), Axis(), 72 * height
        # A coordinate of None spans the axes.
        self._marks: list[tuple[np.ndarray | None, np.ndarray | None, Style, bool]] = []
        self._legend: list[list[tuple[Style, str]]] = []
        self._links: list[tuple[int, float, float]] = []

    def plot(self, x: ArrayLike | None, y: ArrayLike | None, style: Style, *, filled: bool = False) -> Style:
        """Draw points, or the shape that they enclose. With `x` or `y` None, draw a rule across the axes."""
        self._marks.append(
            (None if x is None else self.x.include(x), None if y is None else self.y.include(y), style, filled)
        )
        return style

    def link(self, x: ArrayLike, y: ArrayLike, rows: Iterable[int]) -> None:
        """On a page, let these points lead to their rows in the table of experiments."""
        self._links += zip(rows, np.asarray(x).tolist(), np.asarray(y).tolist(), strict=True)

    def band(self, x: ArrayLike, intervals: ArrayLike, colour: str, opacity: float) -> None:
        """Shade between the ends of an interval at each `x`."""
        x, (low, high) = np.asarray(x), np.asarray(intervals).T
        self.plot(np.r_[x, x[::-1]], np.r_[low, high[::-1]], Style(colour, opacity=opacity), filled=True)

    def interval(self, ci: Sequence[float], estimate: float, row: float, style: Style) -> None:
        self.plot(ci, [row, row], replace(style, marker=None))
        self.plot(estimate, row, style)

    def rows(self, labels: Sequence[str], room: float = 0.6) -> None:
        """Make the y axis a list, from the top, with `room` above the first row and below the last."""
        self.y.ticks, self.y.limits = dict(enumerate(labels)), (len(labels) - 1 + room, -room)

    def label(self, x: str, y: str = "", *, x_percent: bool = False, y_percent: bool = False) -> None:
        self.x.label, self.x.is_percent = short(x, 60), x_percent
        self.y.label, self.y.is_percent = short(y, 42), y_percent

    def legend(self, entries: Sequence[tuple[Style, str]]) -> None:
        columns = np.array_split(np.arange(len(entries)), min(len(entries), 3))
        self._legend = [[(entries[place][0], short(entries[place][1], 18)) for place in some] for some in columns]

    def finish(self, alt: str, caption: str) -> Figure:
        markers: dict[Style, str] = {}
        body = "".join([*self._draw_axes(markers), *self._draw_legend(markers)])
        shapes = "".join(_marker(style, name) for style, name in markers.items())
        return Figure(svg_document(_WIDTH, self._height, shapes + body), alt, caption)

    def _draw_axes(self, markers: dict[Style, str]) -> Iterator[str]:
        x_ticks, y_ticks = self.x.labelled_ticks(), self.y.labelled_ticks()
        tick_width = 5.8 * max(map(_letters, y_ticks.values()), default=0)
        left, right = min(11.5 + tick_width + 16 * bool(self.y.label), _WIDTH / 2), _WIDTH - 22
        top = 7 + 14.4 * max(map(len, self._legend), default=0)
        bottom = self._height - (35 if self.x.label else 22)
        (x0, x1), (y0, y1) = self.x.span(), self.y.span()

        def across(x: ArrayLike) -> np.ndarray:
            return left + (np.asarray(x) - x0) / (x1 - x0) * (right - left)

        def down(y: ArrayLike) -> np.ndarray:
            return bottom + (np.asarray(y) - y0) / (y1 - y0) * (top - bottom)

        for x, y, style, filled in self._marks:
            if x is None and y is not None:
                points = np.array([left, right, right, left][: 2 * len(y)]), down(y).repeat(2)
            elif y is None and x is not None:
                points = across(x).repeat(2), np.array([top, bottom])
            else:
                points = across(np.asarray(x)), down(np.asarray(y))
            yield _shape(np.column_stack(points), style, markers, filled=filled)
        yield _shape(np.array([[left, top], [left, bottom], [right, bottom]]), Style(GREY, 0.8), markers)
        if self._links:
            rows, xs, ys = np.array(sorted(self._links, key=lambda link: link[1])).T
            places = zip(rows.tolist(), across(xs).tolist(), down(ys).tolist(), strict=True)
            listed = ",".join(f"{row:.0f} {x:.1f} {y:.1f}" for row, x, y in places)
            yield f'<g data-points="{listed}"/>'
        for tick, text in x_ticks.items():
            yield f'<path d="M{across(tick):.1f} {bottom:.1f}v3.5" stroke="#000" stroke-width=".8"/>'
            yield _text(text, float(across(tick)), bottom + 14, 'text-anchor="middle"')
        for tick, text in y_ticks.items():
            yield f'<path d="M{left:.1f} {down(tick):.1f}h-3.5" stroke="#000" stroke-width=".8"/>'
            yield _text(text, left - 7, float(down(tick)) + 3.3, 'text-anchor="end"')
        yield _text(self.x.label, (left + right) / 2, bottom + 27, 'text-anchor="middle"')
        yield _text(self.y.label, -(top + bottom) / 2, 13, 'text-anchor="middle" transform="rotate(-90)"')

    def _draw_legend(self, markers: dict[Style, str]) -> Iterator[str]:
        widths = [32 + 4.5 * max(_letters(text) for _, text in column) for column in self._legend]
        x = max((_WIDTH - sum(widths) + 10) / 2, 0)
        for column, width in zip(self._legend, widths, strict=True):
            for row, (style, text) in enumerate(column):
                y = 10.5 + 12 * row
                yield _shape(np.array([[x, y], [x + 16, y]]), replace(style, marker=None), markers)
                yield _shape(np.array([[x + 8, y]]), style, markers)
                yield _text(text, x + 22, y + 2.8, 'font-size="8"')
            x += width


def short(text: str, most: int = 24) -> str:
    """One line that fits. The middle gives way, because long names tend to differ at their ends."""
    line = re.sub(r"[\x00-\x1f\s]+", " ", text)
    return line if len(line) <= most else f"{line[: most // 2]}…{line[-(most // 2 - 1) :]}"


def _shape(points: np.ndarray, style: Style, markers: dict[Style, str], *, filled: bool = False) -> str:
    """SVG for points in an array of two columns. A line breaks at a NaN. A new kind of marker is added to `markers`."""
    is_finite = np.isfinite(points).all(axis=1)
    pairs = [f"{x:.1f} {y:.1f}" for x, y in points[is_finite].tolist()]
    if filled:
        return f'<path d="M{" ".join(pairs)}Z" fill="{style.colour}" opacity="{style.opacity}"/>'
    svg = ""
    if style.width and len(pairs) > 1:
        continues = np.r_[False, is_finite[:-1]][is_finite]
        path = "".join("ML"[int(step)] + pair for step, pair in zip(continues, pairs, strict=True))
        stroke = f'stroke="{style.colour}" stroke-width="{style.width}" stroke-dasharray="{style.dashes}"'
        svg = f'<path d="{path}" fill="none" {stroke} stroke-linejoin="round" opacity="{style.opacity}"/>'
    if style.marker and pairs:
        # The inner corners of an unseen line, at a dozen bytes a point.
        name = markers.setdefault(style, f"m{len(markers)}")
        svg += f'<path d="M0 0 {" ".join(dict.fromkeys(pairs))} 0 0" fill="none" marker-mid="url(#{name})"/>'
    return svg


def _marker(style: Style, name: str) -> str:
    paint = f'fill="{style.colour}" fill-opacity="{style.opacity}"'
    if style.outline:
        stroke = f'stroke="{style.colour}" stroke-width="{2 * style.outline / style.size:.2f}"'
        paint = f'fill="#fff" {stroke} stroke-opacity="{style.opacity}"'
    return (
        f'<marker id="{name}" markerUnits="userSpaceOnUse" overflow="visible">'
        f'<path d="{style.marker}" transform="scale({style.size / 2:g})" {paint}/></marker>'
    )


def _text(text: str, x: float, y: float, attributes: str) -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}" {attributes}>{escape(text)}</text>' if text else ""


def _letters(text: str) -> float:
    """The text's width, in ordinary letters."""
    return sum(1.7 if ord(letter) > 0x2E7F or letter in "%MWmw" else 1 for letter in text)


def svg_document(width: float, height: float, body: str) -> str:
    """A figure of this size in points, on white."""
    size = f'width="{width:g}pt" height="{height:g}pt" viewBox="0 0 {width:g} {height:g}"'
    paper = '<rect width="100%" height="100%" fill="#fff"/>'
    return f'<svg xmlns="http://www.w3.org/2000/svg" {size} {_FONT}>{paper}{body}</svg>'
