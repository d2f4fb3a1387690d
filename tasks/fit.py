"""The relevance gate, with its artifact, and each candidate's fit."""

from collections.abc import Mapping

from cmma.pipeline.assemble import relevance_summary
from cmma.pipeline.run import Run
from cmma.report.sections.summary import relevance
from cmma.result.wording import MOST_FEATURED
from cmma.stats.estimators.relevance import Relevance
from cmma.stats.screen.screening import Screening
from cmma.stats.verdict.candidate import Assessment
from cmma.tasks.support.stage import announce, publish, stage


@stage("check the relevance condition")
def check_relevance(run: Run, screening: Screening) -> Mapping[str, Relevance]:
    gates = run.analysis.check_relevance(screening)
    section = relevance({name: relevance_summary(found) for name, found in gates.items()})
    publish(run.artifact_prefix, "Relevance condition", section)
    announce(f"Tested relevance: {sum(found.passed for found in gates.values())} of {len(gates)} candidates pass")
    return gates


def fit_candidates(run: Run, screening: Screening, gates: Mapping[str, Relevance]) -> list[Assessment]:
    """A task for each candidate, or one for all where so many would bury the other tasks."""
    if len(gates) > MOST_FEATURED:
        return fit_all(run, screening, gates)
    return [fit_candidate(run, screening, name, gates) for name in gates]


@stage("fit each candidate")
def fit_all(run: Run, screening: Screening, gates: Mapping[str, Relevance]) -> list[Assessment]:
    assessments = [run.analysis.fit(screening, name, relevance) for name, relevance in gates.items()]
    announce(f"Fitted {sum(bool(one.responses) for one in assessments)} of {len(gates)} candidates")
    return assessments


@stage("fit candidate", task_run_name="fit {name}")
def fit_candidate(run: Run, screening: Screening, name: str, gates: Mapping[str, Relevance]) -> Assessment:
    assessment = run.analysis.fit(screening, name, gates[name])
    announce(f"Fitted {name}" if assessment.responses else f"Set {name} aside: {assessment.reason}")
    return assessment
