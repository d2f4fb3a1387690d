"""The main job: from experiment results to a north-star report."""

from datetime import UTC, date, datetime

from prefect import State, flow
from prefect.runtime import flow_run

from cmma.common.errors import KNOWN_FAULTS
from cmma.config import chosen_overrides, load_config
from cmma.pipeline.assemble import Findings
from cmma.pipeline.run import artifact_prefix, open_run
from cmma.tasks.alert import deliver_alerts, tell_of_failure, watch_this_run
from cmma.tasks.decide import decide_verdict, weigh_evidence
from cmma.tasks.extract import extract_sources
from cmma.tasks.fit import check_relevance, fit_candidates
from cmma.tasks.forecast import forecast_tests
from cmma.tasks.publish import fail, publish_report, store_run
from cmma.tasks.screen import screen_trials
from cmma.tasks.summarize import summarize_effects
from cmma.tasks.support.stage import announce
from cmma.tasks.validate import validate_data


def _run_name() -> str:
    overrides = chosen_overrides(flow_run.parameters)
    kind = f"ad-hoc analysis ({', '.join(overrides)})" if overrides else "weekly analysis"
    return f"{kind} {datetime.now(UTC):%Y-%m-%d}"


@flow(name="north-star", flow_run_name=_run_name, persist_result=False)
def north_star(
    config: str = "cmma.toml",
    kpi: str | None = None,
    candidates: list[str] | None = None,
    covariates: list[str] | None = None,
    since: date | None = None,
    until: date | None = None,
    leave_out: list[str] | None = None,
) -> str | State[None]:
    """Find the candidate metric that causes the KPI to rise. Overriding the config makes the run ad hoc.

    Args:
        config: The path of cmma.toml, on the machine that runs the flow.
        kpi: Another KPI than the config's.
        candidates: Other candidate metrics than the config's.
        covariates: Other covariates than the config's. An empty list means none.
        since: Use only experiments that started on or after this day.
        until: Use only experiments that ended on or before this day.
        leave_out: Ids of experiments to leave out.

    Returns:
        The run's folder, for `cmma.load_result`.
    """
    overrides = chosen_overrides(locals())
    settings, extraction = None, None
    try:
        settings = load_config(config, overrides)
        watch_this_run(settings)
        with open_run(settings, overrides, announce) as run:
            deliver_alerts(run)  # any that an earlier run left
            extraction = extract_sources(run)
            validation = validate_data(run, extraction)
            summary = summarize_effects(run, validation)
            screening = screen_trials(run, summary)
            gates = check_relevance(run, screening)
            assessments = fit_candidates(run, screening, gates)
            decision = decide_verdict(run, screening, assessments)
            outlook = forecast_tests(run, validation, summary, screening)
            found = Findings(extraction, validation, summary, screening, assessments, decision, outlook)
            report = weigh_evidence(run, found)
            folder = store_run(run, report, extraction)
            publish_report(run, report)
            return folder
    except Exception as error:
        tell_of_failure(settings, error)
        if not isinstance(error, KNOWN_FAULTS):
            raise
        return fail(error, None if extraction else artifact_prefix(settings, overrides))
