"""The model of causes, with its scale and its discordant trials."""

from cmma.common.text import count
from cmma.pipeline.run import Run
from cmma.pipeline.summarize import Summary
from cmma.stats.screen.screening import Screening
from cmma.tasks.support.stage import announce, stage


@stage("fit the model")
def screen_trials(run: Run, summary: Summary) -> Screening:
    screening = run.analysis.screen(summary)
    found = screening.discordant.sum()
    aside = f", and set {count(found, 'discordant trial')} aside" if found else ""
    announce(f"Fitted the model on the {screening.scale} scale{aside}")
    return screening
