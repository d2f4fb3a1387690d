"""The candidates' lifts: as the verdict has them, for the first screen, and beside their lifts alone."""

from collections.abc import Iterator
from dataclasses import dataclass

from cmma.common.text import in_prose, listing
from cmma.report.blocks import Figure
from cmma.report.figures.canvas import BLUE, CIRCLE, GREY, INK, ORANGE, Canvas, Style, short
from cmma.result.causes import Driver
from cmma.result.model import Result
from cmma.result.numbers import with_interval
from cmma.result.wording import featured, holds_others_fixed, the_rest
from cmma.stats.parts import Quantity

_FAINT = 0.55
_COLOURS = {"winner": BLUE, "contender": ORANGE}


@dataclass(frozen=True)
class _Row:
    label: str
    colour: str
    held_fixed: Quantity | None
    alone: Quantity | None
    gain: Quantity | None


def gains(result: Result) -> Figure | None:
    """The verdict's own lifts. A lift alone can put a bystander ahead of the cause, so it is the last resort."""
    rows, how = list(_rows(result)), "if the others stay as they are"
    lifts = [(row, row.gain) for row in rows if row.gain]
    if result.steps:
        how = "if the steps that it leads to follow, and the other metrics stay as they are"
    if not lifts:
        lifts = [(_driver_row(result, driver), driver.lift) for driver in result.drivers if driver.lift]
    if not lifts:
        lifts, how = [(row, row.alone) for row in rows if row.alone], "with whatever moves along with it"
    if not lifts:
        return None
    page = Canvas(0.6 + 0.27 * max(len(lifts), 2))
    page.plot(0, None, Style(GREY, 0.8))
    for position, (row, lift) in enumerate(lifts):
        page.interval(lift.ci, lift.estimate, position, _mark(row.colour, is_faint=False))
    page.rows([short(row.label) for row, _ in lifts])
    page.label(f"gain in {short(in_prose(result.kpi), 16)} from a 10% improvement", x_percent=True)
    values = "; ".join(f"{row.label}, {with_interval(lift, percent=True)}" for row, lift in lifts)
    caption = f"What improving one metric gains, {how}. The truth very likely lies on the line."
    return page.finish(f"Forest plot of gains: {values}.", caption)


def forest(result: Result) -> Figure | None:
    if not (rows := [row for row in _rows(result) if row.held_fixed or row.alone]):
        return None
    paired, height = any(row.held_fixed for row in rows), max(len(rows), 2)
    page = Canvas(0.8 + 0.32 * height if paired else 0.6 + 0.27 * height)
    for position in range(1, len(rows) if paired else 0, 2):  # a band keeps each row's two marks together
        page.plot(None, [position - 0.5, position + 0.5], Style("#f2f4f7"), filled=True)
    page.plot(0, None, Style(GREY, 0.8))
    values = []
    for position, row in enumerate(rows):
        for lift, kind, offset in ((row.held_fixed, "others held fixed", -0.18), (row.alone, "alone", 0.18)):
            if lift:
                y = position + offset * bool(row.held_fixed and row.alone)
                mark = _mark(row.colour, is_faint=paired and kind == "alone")
                page.interval(lift.ci, lift.estimate, y, mark)
                values.append(f"{row.label}, {kind}, {with_interval(lift, percent=True)}")
    page.rows([short(row.label) for row in rows])
    page.label(f"gain in {short(in_prose(result.kpi), 16)} from a 10% improvement", x_percent=True)
    if paired:
        page.legend([(_mark(INK, is_faint=False), "others held fixed"), (_mark(INK, is_faint=True), "alone")])
    return page.finish(f"Forest plot of lifts: {'; '.join(values)}.", " ".join(_caption(result, rows)))


def _rows(result: Result) -> Iterator[_Row]:
    """Metrics that share a driver have no lift held fixed of their own, so the driver's comes before them."""
    driver_of = {name: driver for driver in result.drivers for name in driver.metrics}
    for name in featured(result):
        candidate, driver = result.candidates[name], driver_of.get(name)
        if driver and len(driver.metrics) > 1 and name == driver.metrics[0] and holds_others_fixed(result):
            yield _driver_row(result, driver)
        colour = _COLOURS.get(candidate.outcome, INK if driver or candidate.through else GREY)
        # Held fixed, an earlier step gains nothing, and so does one that may be.
        gain = candidate.total_lift if candidate.through or candidate.route == "unclear" else candidate.lift_held_fixed
        yield _Row(name, colour, candidate.lift_held_fixed, candidate.lift, gain)


def _driver_row(result: Result, driver: Driver) -> _Row:
    colour = _COLOURS.get(result.candidates[driver.metrics[0]].outcome, INK)
    return _Row(listing(driver.metrics, 2 if len(driver.metrics) == 2 else 1), colour, driver.lift, None, driver.lift)


def _mark(colour: str, *, is_faint: bool) -> Style:
    if is_faint:
        return Style(colour, 1.1, opacity=_FAINT, marker=CIRCLE, outline=1)
    return Style(colour, 2.4, marker=CIRCLE, size=7)


def _caption(result: Result, rows: list[_Row]) -> Iterator[str]:
    if not any(row.held_fixed for row in rows):
        yield "Lifts with their 95% intervals, each fitted alone."
    else:
        yield "Lifts with their 95% intervals."
        yield "With the others held fixed, a metric that follows a cause, or acts through one, loses its lift."
        yield "Alone, a metric also gets the credit or the blame for what moves along with it."
        if result.drift:
            yield "Lifts held fixed go by recent tests, and lifts alone by all."
        if not all(row.held_fixed for row in rows):
            yield "One with only a faint mark could not be told apart from the others."
    if the_rest(result):
        yield f"These are the leading ones of {len(result.candidates):,} candidates."
