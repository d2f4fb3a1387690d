"""Each forecast beside the measured KPI."""

from cmma.common.text import in_prose
from cmma.report.blocks import Figure
from cmma.report.figures.canvas import BLUE, CIRCLE, GREY, INK, Canvas, Style, short
from cmma.result.model import Result
from cmma.result.wording import by_urgency, forecast_of

_MOST = 20


def beside_the_kpi(result: Result) -> Figure | None:
    with_interval = (forecast for forecast in result.forecasts if forecast.ci)
    if not (shown := by_urgency(with_interval)[:_MOST]):
        return None
    baseline = abs(result.baselines.get(result.kpi, 0))
    measured, held, shipped = (
        Style(colour, width, marker=CIRCLE, size=6) for colour, width in ((GREY, 1.1), (INK, 2.4), (BLUE, 2.4))
    )
    page = Canvas(0.8 + 0.38 * max(len(shown), 2))
    page.plot(0, None, Style(GREY, 0.8))
    for row, trial in enumerate(shown):
        level = abs(trial.level or baseline) if baseline else 1
        marks = ((trial.measured, -0.17, measured), (forecast_of(trial), 0.17, shipped if trial.ship else held))
        for value, offset, style in marks:
            if value:
                page.interval([end / level for end in value.ci], value.estimate / level, row + offset, style)
    page.rows([short(f"{trial.experiment}/{trial.arm}") for trial in shown])
    page.label(f"effect on {short(in_prose(result.kpi), 24)}", x_percent=bool(baseline))
    page.legend([(measured, "measured"), (held, "forecast"), (shipped, "forecast: ship")])
    return page.finish("The table's forecasts beside the measured KPI.", "Effects with their 95% intervals.")
