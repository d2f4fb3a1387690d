"""The routes to the KPI as boxes and arrows, with the metrics that only follow set apart."""

from collections.abc import Iterator, Sequence
from html import escape

from cmma.common.text import in_prose, listing
from cmma.report.blocks import Figure
from cmma.report.figures.canvas import BLUE, GREY, INK, ORANGE, short, svg_document
from cmma.result.causes import Driver
from cmma.result.model import Result
from cmma.result.numbers import rounded
from cmma.stats.parts import Quantity

_WIDTH, _ROW, _BOX = 240, 46, 29
_MOST_ACROSS, _MOST_AREAS = 3, 8
_LETTER = 5.6


def route_diagrams(result: Result) -> list[Figure]:
    """One for the archive, or one for each of the largest areas."""
    if not result.areas:
        return [_diagram(result, result.drivers, None)] if result.drivers or result.followers else []
    largest = sorted(result.areas, key=lambda area: -area.trials)[:_MOST_AREAS]
    return [_diagram(result, area.drivers, area.level) for area in result.areas if area in largest]


def _diagram(result: Result, drivers: Sequence[Driver], area: str | None) -> Figure:
    """A box stands for a driver's metrics. The steps before them are common to all areas, and their worth is not."""
    kpi, boxes = result.kpi, {name: " or ".join(own.metrics) for own in drivers for name in own.metrics}
    worth = {" or ".join(own.metrics): own.lift for own in drivers}
    arrows = {(box, kpi) for box in worth}
    for name, own in result.candidates.items():
        if boxes.keys() & set(own.through) and boxes.setdefault(name, name) == name:
            worth[name] = worth.get(name) if area else own.total_lift
    steps = ((cause, step) for step, equation in result.steps.items() for cause in equation.terms)
    arrows |= {(boxes[cause], boxes[step]) for cause, step in steps if {cause, step} <= boxes.keys()}
    arrows = {(start, end) for start, end in arrows if start != end}
    depth = dict.fromkeys([*worth, kpi], 0)
    for _ in worth:
        for start, end in arrows:
            depth[start] = min(max(depth[start], depth[end] + 1), len(worth))
    levels = [[box for box in depth if depth[box] == own] for own in sorted(set(depth.values()), reverse=True)]
    rows = [level[at : at + _MOST_ACROSS] for level in levels for at in range(0, len(level), _MOST_ACROSS)]
    top = 20 if area else 4
    places = {
        box: (_WIDTH * (index + 0.5) / len(row), top + _ROW * number, min(_WIDTH / len(row) - 8, 130))
        for number, row in enumerate(rows)
        for index, box in enumerate(row)
    }
    colours = {
        boxes[name]: BLUE if result.verdict.north_star else ORANGE
        for name in result.verdict.contenders
        if name in boxes and not area
    }
    parts = [_label(short(area, 40), _WIDTH / 2, 12, 'font-weight="bold"')] if area else []
    parts += (_arrow(places[start], places[end]) for start, end in sorted(arrows))
    for box, place in places.items():
        parts += _box(
            in_prose(box), _gain(worth.get(box)) or "no cause is shown" * (not worth), colours.get(box, INK), *place
        )
    bottom, apart = top + _ROW * (len(rows) - 1) + _BOX + 4, [] if area else list(_apart(result))
    for line in apart:
        parts.append(f'<path d="M10 {bottom + 4}H{_WIDTH - 10}" stroke="{GREY}" stroke-dasharray="3 3"/>')
        parts.append(_label(short(line, 46), _WIDTH / 2, bottom := bottom + 17, 'fill="#566070"'))
    routes = (f"{start} leads to {end} ({_gain(worth[start]) or 'size unknown'})" for start, end in sorted(arrows))
    told = "; ".join([*routes, *apart]) or "there is none"
    alt = f"Diagram of the routes to {kpi}{f' in {area}' if area else ''}: {told}."
    caption = f"Each box has the gain in {in_prose(kpi)} from making it 10% better." * any(worth.values())
    return Figure(svg_document(_WIDTH, bottom + 5, "".join(parts)), alt, caption)


def _apart(result: Result) -> Iterator[str]:
    for route, words in (("follower", "Only following"), ("unclear", "Route unclear")):
        if names := [name for name, own in result.candidates.items() if own.route == route]:
            yield f"{words}: {listing(names, 3)}"


def _gain(lift: Quantity | None) -> str:
    return f"{'gains ' * (lift.estimate > 0)}{rounded(lift, percent=True)[0]}" if lift else ""


def _box(name: str, gain: str, colour: str, x: float, y: float, width: float) -> Iterator[str]:
    outline = f'fill="#fff" stroke="{colour}" stroke-width="{1 if colour == INK else 2}"'
    yield f'<rect x="{x - width / 2:.1f}" y="{y}" width="{width:.1f}" height="{_BOX}" rx="4" {outline}/>'
    yield _label(short(name, int(width / _LETTER) - 1), x, y + (12 if gain else 18), 'font-weight="bold"')
    yield _label(gain, x, y + 23.5, "")


def _arrow(start: tuple[float, float, float], end: tuple[float, float, float]) -> str:
    """One that passes a row bows round it."""
    x, y, tip_x, tip_y = start[0], start[1] + _BOX, end[0] + (start[0] - end[0]) / 3, end[1]
    bow = 100 * (tip_y - y > _ROW)
    x, tip_x = x + bow * start[2] / 220, tip_x + bow * end[2] / 300
    curve = f"M{x:.1f} {y}C{x + bow / 2:.1f} {y + 8} {tip_x + bow / 2:.1f} {tip_y - 14} {tip_x:.1f} {tip_y - 4}"
    return f'<path d="{curve}" fill="none" stroke="{INK}"/><path d="M{tip_x:.1f} {tip_y}l-3.5-6h7z" fill="{INK}"/>'


def _label(text: str, x: float, y: float, attributes: str) -> str:
    return f'<text x="{x:.1f}" y="{y}" text-anchor="middle" {attributes}>{escape(text)}</text>'
