"""What Prefect knows of this flow run and of earlier ones, and keeping its log plain."""

import logging
from contextlib import suppress

from coolname.data import config as vocabulary
from prefect import get_client
from prefect.client.schemas.filters import ArtifactFilter
from prefect.client.schemas.sorting import ArtifactSort
from prefect.runtime import deployment, flow_run

from cmma.common.errors import KNOWN_FAULTS
from cmma.config import Config
from cmma.tasks.support.environment import DEMO_TAG


def is_of_ad_hoc_deployment() -> bool:
    """By its name, which also holds for a deployment that an earlier release registered."""
    return (deployment.name or "").endswith("ad-hoc")


def typed_name() -> str | None:
    """The run's name, unless Prefect made it up from its lists of words."""
    lists = (entry for entry in vocabulary.values() if isinstance(entry, dict))
    words = {word for entry in lists for word in entry.get("words", ())}
    parts = (flow_run.name or "").split("-")
    return None if len(parts) == 2 and words.issuperset(parts) else flow_run.name


def lost_state_warning(config: Config) -> str | None:
    """For an output without weekly runs: a warning if the server has the verdict of an earlier one under this name."""
    keys = ArtifactFilter.model_validate({"key": {"any_": [f"{config.name}-verdict"]}})
    with suppress(Exception), get_client(sync_client=True) as client:  # not knowing must not cost the analysis
        last = client.read_artifacts(artifact_filter=keys, sort=ArtifactSort.CREATED_DESC, limit=1)
        run_id = last[0].flow_run_id if last else None
        if run_id and DEMO_TAG not in (*flow_run.tags, *client.read_flow_run(run_id).tags):
            return (
                f'The Prefect server knows an earlier weekly run of "{config.name}", and {config.output} has none. '
                "If that was another project, give this one its own `name`. Otherwise state is being lost: this run "
                "has no history, and can raise no alert. On workers without a lasting disk, set `output` to a bucket."
            )
    return None


def drop_known_tracebacks() -> None:
    """A fault in the input has a message that says it all, and Prefect would bury that under its own frames."""
    for name in ("prefect.task_runs", "prefect.flow_runs", "prefect.engine"):
        logging.getLogger(name).addFilter(_without_known_traceback)


def _without_known_traceback(record: logging.LogRecord) -> bool:
    if record.exc_info and isinstance(error := record.exc_info[1], KNOWN_FAULTS):
        record.msg, record.args, record.exc_info = "%s", (error,), None
    return True
