"""The launches' impact, adding up over time."""

import numpy as np

from cmma.report.blocks import Figure
from cmma.report.figures.canvas import BLUE, DASHED, GREY, Canvas, Style, short
from cmma.result.impact import Impact, by_reach, total_of

_MOST_STEPS = 100


def over_time(impact: Impact, kpi: str) -> Figure | None:
    """By date if every launch has one, and otherwise in the order of the table."""
    if len(launches := impact.launches) < 2 or not impact.company:
        return None
    counts = np.unique(np.linspace(1, len(launches), _MOST_STEPS).round().astype(int))
    is_dated = all(launch.day for launch in launches)
    x = np.array([launches[count - 1].day for count in counts], "datetime64[D]").astype(int) if is_dated else counts
    totals = [total_of(launches[:count], impact.level_sign, by_reach) for count in counts]
    # Each total holds until the next launch.
    x, totals = x.repeat(2)[1:], [total for total in totals for _ in range(2)][:-1]
    page = Canvas(2.7)
    page.plot(None, 0, Style(GREY, 0.8))
    page.band(x, [total.ci for total in totals], BLUE, 0.15)
    raw = page.plot(x, [total.raw for total in totals], Style(GREY, dashes=DASHED))
    true = page.plot(x, [total.estimate for total in totals], Style(BLUE, 2))
    page.label("" if is_dated else "launches", f"change in {short(kpi)}", y_percent=True)
    if is_dated:
        days = np.linspace(x.min(), x.max(), 4).round().astype(int).tolist()
        page.x.ticks = {day: str(np.datetime64(day, "D")) for day in days}
    page.legend([(true, "impact"), (raw, "raw")])
    return page.finish(
        "The launches' impact adding up, beside their measured effects.",
        "The running total of the counted launches, with its 95% interval.",
    )
