"""The Monte Carlo study, with its tables as artifacts."""

from cmma._simulation._study import Study, run_study
from cmma._simulation._tables import study_sections
from cmma.report._markdown import render_markdown
from cmma.tasks._common import publish, stage
from cmma.tasks._progress import ProgressBar


@stage("simulate archives")
def simulate_archives(replicates: int, seed: int) -> Study:
    return run_study(replicates, seed, ProgressBar())


@stage("publish the tables")
def publish_tables(study: Study) -> str:
    sections = study_sections(study)
    for section in sections:
        publish("cmma-simulation", section.title, section)
    return render_markdown(*sections)
