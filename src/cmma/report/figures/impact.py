"""The launches' impact, adding up over time."""

import numpy as np
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

from cmma.report.blocks import Figure
from cmma.report.figures.canvas import BLUE, GREY, canvas, short
from cmma.result.impact import Impact, total_of

_MOST_STEPS = 100


def over_time(impact: Impact, kpi: str) -> Figure | None:
    """By date if every launch has one, and otherwise in the order of the table."""
    if len(launches := impact.launches) < 2:
        return None
    counts = np.unique(np.linspace(1, len(launches), _MOST_STEPS).round().astype(int))
    totals, is_dated = [total_of(launches[:count]) for count in counts], all(one.day for one in launches)
    x = np.array([launches[count - 1].day for count in counts], "datetime64[D]") if is_dated else counts
    with canvas(2.7) as page:
        page.axes.axhline(0, color=GREY, linewidth=0.8)
        page.axes.fill_between(
            x, *np.array([one.ci for one in totals]).T, step="post", color=BLUE, alpha=0.15, linewidth=0
        )
        (raw,) = page.axes.step(x, [one.raw for one in totals], where="post", color=GREY, linestyle="--")
        (true,) = page.axes.step(x, [one.estimate for one in totals], where="post", color=BLUE, linewidth=2)
        page.label("" if is_dated else "launches", f"change in {short(kpi)}", y_percent=True)
        if is_dated:
            page.axes.xaxis.set_major_locator(locator := AutoDateLocator(minticks=3, maxticks=7))
            page.axes.xaxis.set_major_formatter(ConciseDateFormatter(locator, show_offset=False))
        page.legend([(true, "impact"), (raw, "raw")])
        return page.finish(
            "The launches' impact adding up, beside their measured effects.",
            "The running total, with its 95% interval.",
        )
