"""Sources into DuckDB."""

from typing import Any

from cmma.common.errors import PassingError
from cmma.common.text import count
from cmma.pipeline.run import Run
from cmma.pipeline.stages import resource_faults
from cmma.sources.context import Hooks
from cmma.sources.extract import Extraction
from cmma.tasks.support.cluster import mapper
from cmma.tasks.support.progress import ProgressBar
from cmma.tasks.support.secrets import read_secret
from cmma.tasks.support.stage import announce, stage


def _may_pass(task: object, task_run: object, state: Any) -> bool:
    return isinstance(state.data, PassingError)


@stage("extract sources", retries=3, retry_delay_seconds=[2, 10, 30], retry_condition_fn=_may_pass)
def extract_sources(run: Run) -> Extraction:
    try:
        with resource_faults(), mapper(run.config.engine) as map_jobs:
            extraction = run.analysis.extract(Hooks(map_jobs, ProgressBar(), read_secret))
    except PassingError as error:
        announce(f"Extraction failed, and is tried up to four times: {error}")
        raise
    total, read = sum(extraction.files.values()), sum(extraction.files_read.values())
    unchanged = f"; {total - read:,} had not changed" if read < total else ""
    announce(f"Read {count(read, 'file')}{unchanged}")
    return extraction
