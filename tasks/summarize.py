"""Effects and their noise."""

from cmma.common.text import count
from cmma.pipeline.run import Run
from cmma.pipeline.summarize import Summary
from cmma.quality.validate import Validation
from cmma.tasks.support.stage import announce, stage


@stage("summarize effects")
def summarize_effects(run: Run, validation: Validation) -> Summary:
    summary = run.analysis.summarize(validation)
    announce(f"Computed {count(len(summary.effects), 'effect')}")
    return summary
