"""Sources into DuckDB."""

from typing import Any

from cmma._errors import PassingError
from cmma._run import Run
from cmma._stages import resource_faults
from cmma._text import count
from cmma.sources._context import Hooks
from cmma.sources._extract import Extraction
from cmma.tasks._cluster import mapper
from cmma.tasks._common import announce, stage
from cmma.tasks._progress import ProgressBar
from cmma.tasks._secrets import read_secret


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
    announce(f"Read {count(read, 'file')}" + f"; {total - read:,} had not changed" * (read < total))
    return extraction
