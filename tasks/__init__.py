"""Prefect tasks: retries, logging and artifacts around `cmma.pipeline`.

The earlier stages' results go in, and the stage's own result comes out.
"""

from cmma.tasks.support.environment import prepare_prefect

prepare_prefect()
