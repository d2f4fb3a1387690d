"""Forecasts of the running tests."""

from cmma.common.text import count
from cmma.pipeline.forecast import Outlook
from cmma.pipeline.run import Run
from cmma.quality.validate import Validation
from cmma.stats.screen.screening import Screening
from cmma.tasks.support.stage import announce, stage


@stage("forecast running tests")
def forecast_tests(run: Run, validation: Validation, screening: Screening) -> Outlook:
    outlook = run.analysis.forecast(validation, screening)
    shipped = sum(forecast.ship for forecast in outlook.forecasts)
    if outlook.forecasts:
        announce(f"Forecast {count(len(outlook.forecasts), 'running trial')}: {shipped:,} to ship")
    return outlook
