"""Prefect tasks, one module a stage: retries, logging and artifacts around the logic in `cmma`. Private."""

from cmma.tasks.support.environment import prepare_prefect

prepare_prefect()
