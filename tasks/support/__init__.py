"""What the stages' tasks share: Prefect's settings, the task decorator, progress, secrets and the Dask cluster.

Plain functions and report sections go in, and tasks, log lines and artifacts come out.
"""
