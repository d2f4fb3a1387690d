"""What Prefect knows of this flow run and of earlier ones, and keeping its log plain."""

import logging
from contextlib import suppress

from prefect import get_client
from prefect.client.schemas.filters import ArtifactFilter
from prefect.client.schemas.sorting import ArtifactSort
from prefect.context import FlowRunContext
from prefect.runtime import deployment, flow_run

from cmma.common.errors import KNOWN_FAULTS
from cmma.pipeline.run import Run
from cmma.result.notices import notice
from cmma.tasks.support.environment import DEMO_TAG
from cmma.tasks.support.stage import announce


def is_of_ad_hoc_deployment() -> bool:
    """Such a run is ad hoc whatever its parameters say, so that a form can't replace the weekly verdict."""
    return (deployment.name or "").endswith("ad-hoc")


def is_started_by_hand() -> bool:
    """Whether someone started this run of a deployment. Only then could they give it a name."""
    run = context.flow_run if (context := FlowRunContext.get()) else None
    return bool(run and run.deployment_id and not run.auto_scheduled)


def warn_of_lost_state(run: Run) -> None:
    """Warn if the output has no weekly run, and the server has the verdict of an earlier one under this name."""
    if run.weekly:
        return
    config = run.config
    keys = ArtifactFilter.model_validate({"key": {"any_": [f"{config.name}-verdict"]}})
    with suppress(Exception), get_client(sync_client=True) as client:  # not knowing must not cost the analysis
        last = client.read_artifacts(artifact_filter=keys, sort=ArtifactSort.CREATED_DESC, limit=1)
        run_id = last[0].flow_run_id if last else None
        if run_id and DEMO_TAG not in (*flow_run.tags, *client.read_flow_run(run_id).tags):
            run.warnings.append(notice("state_lost", name=config.name, output=config.output).message)
            announce(run.warnings[-1], logging.WARNING)


def drop_known_tracebacks() -> None:
    """A fault in the input has a message that says it all, and Prefect would bury that under its own frames."""
    for name in ("prefect.task_runs", "prefect.flow_runs", "prefect.engine"):
        logging.getLogger(name).addFilter(_without_known_traceback)


def _without_known_traceback(record: logging.LogRecord) -> bool:
    if record.exc_info and isinstance(error := record.exc_info[1], KNOWN_FAULTS):
        record.msg, record.args, record.exc_info = "%s", (error,), None
    return True
