"""Prefect tasks, one module a stage: retries, logging and artifacts around `cmma.pipeline`.

A `Run` and the earlier stages' results go in, and the stage's own result comes out.
"""

from cmma.tasks.support.environment import prepare_prefect

prepare_prefect()
