"""The scale, discordant trials and understated noise."""

from cmma.common.text import count
from cmma.pipeline.run import Run
from cmma.pipeline.summarize import Summary
from cmma.stats.screen.screening import Screening
from cmma.tasks.support.stage import announce, stage


@stage("screen the trials")
def screen_trials(run: Run, summary: Summary) -> Screening:
    screening = run.analysis.screen(summary)
    found = screening.discordant.sum()
    aside = f", and set {count(found, 'discordant trial')} aside" if found else ""
    announce(f"Chose the {screening.scale} scale{aside}")
    return screening
