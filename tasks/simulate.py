"""The Monte Carlo study, with its tables as artifacts."""

from cmma.report.markdown import render_markdown
from cmma.simulation.study import Study, run_study
from cmma.simulation.tables import study_sections
from cmma.tasks.support.stage import ProgressBar, publish, stage


@stage("simulate archives")
def simulate_archives(replicates: int, seed: int) -> Study:
    return run_study(replicates, seed, ProgressBar())


@stage("publish the tables")
def publish_tables(study: Study) -> str:
    sections = study_sections(study)
    for section in sections:
        publish("cmma-simulation", section.title, section)
    return render_markdown(*sections)
