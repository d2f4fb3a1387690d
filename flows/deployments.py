"""Registers the weekly and the ad-hoc deployment, and runs what they trigger: `python -m` this, with a config."""

import sys
from pathlib import Path

from prefect import serve
from prefect.schedules import Cron
from prefect.types.entrypoint import EntrypointType

from cmma.config import Config, load_config
from cmma.flows.north_star import north_star

_DESCRIPTIONS = {
    "weekly": "Updates the north-star verdict on a schedule.",
    "ad-hoc": "Try another KPI, candidates or experiments with a custom run. The weekly verdict stays as it is.",
}


def deployment_name(config: Config, kind: str) -> str:
    return kind if config.name == Config.model_fields["name"].default else f"{config.name}-{kind}"


def serve_deployments(path: Path) -> None:
    config = load_config(path)
    deployments = [
        north_star.to_deployment(
            deployment_name(config, kind),
            schedule=Cron(config.schedule.cron, timezone=config.schedule.timezone) if kind == "weekly" else None,
            parameters={"config": str(path.resolve()), "ad_hoc": kind == "ad-hoc"},
            description=description,
            tags=[config.name],  # by which the alerts know a run that crashes before it starts
            entrypoint_type=EntrypointType.MODULE_PATH,
        )
        for kind, description in _DESCRIPTIONS.items()
    ]
    # The schedule stays on, so that a run that falls due while this is down starts when it is back.
    serve(*deployments, limit=1, pause_on_shutdown=False, print_starting_message=False)  # type: ignore[arg-type]


if __name__ == "__main__":
    serve_deployments(Path(sys.argv[1]))
