"""The main job: from experiment results to a north-star report."""

from contextlib import suppress
from datetime import UTC, date, datetime
from functools import partial
from typing import Any

from prefect import State, flow
from prefect.runtime import flow_run
from prefect.states import Failed
from prefect.utilities.annotations import opaque

from cmma.common.errors import KNOWN_FAULTS, InputError, OvertakenError
from cmma.config import Config, chosen_overrides, load_config
from cmma.pipeline.run import open_run
from cmma.quality.validate import Validation
from cmma.store.failures import recording
from cmma.tasks.alerts import deliver_alerts, tell_of_failure, watch_this_run
from cmma.tasks.analysis import AnalysisTasks
from cmma.tasks.publish import log_outcome, publish_failure, publish_report, store_run
from cmma.tasks.support.runs import (
    drop_known_tracebacks,
    is_of_ad_hoc_deployment,
    is_started_by_hand,
    warn_of_lost_state,
)
from cmma.tasks.support.stage import announce, artifact_prefix

# In a bucket, a run that overlaps another has to start again.
_TRIES = 4


def _run_name() -> str:
    if flow_run.name and is_started_by_hand():
        return flow_run.name
    parameters, overrides = flow_run.parameters, {}
    with suppress(InputError):  # the run itself will say so
        overrides = chosen_overrides(parameters)
    kind = "ad-hoc" if overrides or parameters.get("ad_hoc") or is_of_ad_hoc_deployment() else "weekly"
    keys = f" ({', '.join(overrides)})" if overrides else ""
    return f"{kind} analysis{keys} {datetime.now(UTC):%Y-%m-%d}"


@flow(name="north-star", flow_run_name=_run_name, persist_result=False)
def north_star(
    config: str = "cmma.toml",
    kpi: str | None = None,
    candidates: list[str] | None = None,
    covariates: list[str] | None = None,
    since: date | None = None,
    until: date | None = None,
    leave_out: list[str] | None = None,
    no_covariates: bool = False,
    ad_hoc: bool = False,
) -> str | State[None]:
    """Find the candidate metric that causes the KPI to rise. Overriding the config makes the run ad hoc.

    Args:
        config: The path of cmma.toml, on the machine that runs the flow.
        kpi: Another KPI than the config's.
        candidates: Other candidate metrics than the config's.
        covariates: Other covariates than the config's.
        since: Use only experiments that started on or after this day.
        until: Use only experiments that ended on or before this day.
        leave_out: Experiments to leave out, or single trials such as exp-088/b.
        no_covariates: Use no covariates. An empty list of them says the same, but a form drops that.
        ad_hoc: Leave the weekly verdict as it is, even without an override.

    Returns:
        The run's folder, for `cmma.load_result`.
    """
    parameters, ad_hoc = dict(locals()), ad_hoc or is_of_ad_hoc_deployment()
    settings, overrides, validated = None, {}, list[Validation]()
    drop_known_tracebacks()
    try:
        overrides = chosen_overrides(parameters)
        ad_hoc = ad_hoc or bool(overrides)
        with recording(config, overrides, ad_hoc=ad_hoc):
            settings = load_config(config, overrides)
            watch_this_run(settings)
            return _analyse(settings, overrides, validated, ad_hoc=ad_hoc)
    except Exception as error:
        tell_of_failure(settings, error)
        publish_failure(artifact_prefix(settings, ad_hoc=ad_hoc), error, validated)
        if not isinstance(error, KNOWN_FAULTS):
            raise
        return Failed(message=str(error), data=error)


def _analyse(
    settings: Config, overrides: dict[str, Any], validated: list[Validation], *, ad_hoc: bool, tries: int = _TRIES
) -> str:
    """The run's folder. `validated` gets the validation, which a failed run publishes too."""
    tasks = partial(AnalysisTasks, artifact_prefix(settings, ad_hoc=ad_hoc), validated)
    try:
        with open_run(settings, overrides, announce, ad_hoc=ad_hoc, stages=tasks) as run:
            warn_of_lost_state(run)
            deliver_alerts(run)  # any that an earlier run left
            result = run.analysis.complete()  # a task for each stage, from "extract sources" to "weigh the evidence"
            report = store_run(run, opaque(result))  # type: ignore[arg-type]  # or Prefect walks through every effect
            publish_report(run, report)
            log_outcome(run, report.result)
            return str(run.output.where(run.id))
    except OvertakenError:
        if tries == 1:
            raise
    announce("Another run was stored first, so this one starts again from that.")
    return _analyse(settings, overrides, validated, ad_hoc=ad_hoc, tries=tries - 1)
