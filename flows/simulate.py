"""The Monte Carlo study as a flow."""

from prefect import flow

from cmma.tasks.simulate import publish_tables, simulate_archives


@flow(name="simulate", flow_run_name="study of {replicates} replicates", persist_result=False)
def simulate(replicates: int = 1000, seed: int = 0) -> str:
    """Reproduce the paper's tables on simulated archives, and measure the corrected estimator against its targets.

    Args:
        replicates: Simulated archives for each scenario; verdict scenarios get half as many.
        seed: The same seed gives the same tables.

    Returns:
        The tables, in Markdown.
    """
    return publish_tables(simulate_archives(replicates, seed))
