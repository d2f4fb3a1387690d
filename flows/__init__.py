"""The Prefect flows, and running and serving them.

A config's path and any overrides go in, and a run's folder comes out. `north_star.north_star` and `simulate.simulate`
are public, with their parameters: registered deployments name them by these paths.
"""

from cmma.tasks.support.environment import prepare_prefect

prepare_prefect()
