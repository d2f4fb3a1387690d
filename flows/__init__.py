"""Prefect flows. `north_star.north_star` and `simulate.simulate` are public, with their parameters."""

from cmma.tasks.support.environment import prepare_prefect

prepare_prefect()
