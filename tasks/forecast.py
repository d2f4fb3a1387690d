"""Forecasts of the running tests."""

from cmma.pipeline.outlook.forecast import Outlook
from cmma.pipeline.run import Run
from cmma.pipeline.summarize import Summary
from cmma.quality.validate import Validation
from cmma.result.wording import decision_counts
from cmma.stats.screen.screening import Screening
from cmma.tasks.support.stage import announce, stage


@stage("forecast running tests")
def forecast_tests(run: Run, validation: Validation, summary: Summary, screening: Screening) -> Outlook:
    outlook = run.analysis.forecast(validation, summary, screening)
    if outlook.forecasts:
        announce(decision_counts(outlook.forecasts))
    return outlook
