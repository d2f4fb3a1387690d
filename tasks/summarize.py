"""Effects and their noise."""

from cmma._run import Run
from cmma._summarize import Summary
from cmma._text import count
from cmma.quality._validate import Validation
from cmma.tasks._common import announce, stage


@stage("summarize effects")
def summarize_effects(run: Run, validation: Validation) -> Summary:
    summary = run.analysis.summarize(validation)
    announce(f"Computed {count(len(summary.effects), 'effect')}")
    return summary
