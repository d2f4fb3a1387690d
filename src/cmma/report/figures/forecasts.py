"""Each forecast beside the measured KPI."""

from matplotlib.lines import Line2D

from cmma.common.text import in_prose
from cmma.report.blocks import Figure
from cmma.report.figures.canvas import BLUE, GREY, INK, canvas, short
from cmma.result.model import Result
from cmma.result.wording import forecast_of

_MOST = 20


def beside_the_kpi(result: Result) -> Figure | None:
    if not (shown := sorted((one for one in result.forecasts if one.ci), key=lambda one: not one.ship)[:_MOST]):
        return None
    baseline = abs(result.baselines.get(result.kpi, 0))
    with canvas(0.8 + 0.38 * max(len(shown), 2)) as page:
        page.axes.axvline(0, color=GREY, linewidth=0.8)
        for row, one in enumerate(shown):
            level = abs(one.level or baseline) if baseline else 1
            marks = ((one.measured, -0.17, GREY, 1.1), (forecast_of(one), 0.17, BLUE if one.ship else INK, 2.4))
            for value, offset, colour, width in marks:
                if value:
                    page.axes.plot([end / level for end in value.ci], [row + offset] * 2, color=colour, linewidth=width)
                    page.axes.plot(value.estimate / level, row + offset, "o", color=colour, markersize=5)
        page.axes.set_yticks(range(len(shown)), [short(f"{one.experiment}/{one.arm}") for one in shown])
        page.axes.set_ylim(len(shown) - 0.4, -0.6)
        page.label(f"effect on {short(in_prose(result.kpi), 24)}", x_percent=bool(baseline))
        entries = ((GREY, 1.1, "measured"), (INK, 2.4, "forecast"), (BLUE, 2.4, "forecast: ship"))
        page.legend([(Line2D([], [], color=c, marker="o", linewidth=width), text) for c, width, text in entries])
        return page.finish("The table's forecasts beside the measured KPI.", "Effects with their 95% intervals.")
