"""The stages of an analysis. The Prefect tasks and `cmma.analyze` both call these."""

import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

import duckdb
from threadpoolctl import threadpool_limits

from cmma.common.errors import BlockedError, is_disk_full
from cmma.config import Config
from cmma.pipeline.assemble import assemble
from cmma.pipeline.summarize import Summary, summarize
from cmma.quality.validate import Validation, validate
from cmma.result.model import Result
from cmma.sources.context import Hooks
from cmma.sources.extract import Extraction, extract
from cmma.stats.estimators.relevance import Relevance
from cmma.stats.verdict.candidate import Assessment, assess, gate
from cmma.stats.verdict.contest import Decision, decide
from cmma.store.queries import Connection, Resources, connect
from cmma.store.warehouse import create_workspace


class Analysis:
    """One config, and the in-memory database in which its stages work."""

    def __init__(self, config: Config, db: Connection, resources: Resources) -> None:
        self.config, self.db, self.resources = config, db, resources

    def extract(self, hooks: Hooks) -> Extraction:
        return extract(self.db, self.config, self.resources, hooks)

    def validate(self, extraction: Extraction) -> Validation:
        return validate(self.db, self.config, extraction)

    def summarize(self, validation: Validation) -> Summary:
        validation.require_trials(self.config)
        return summarize(self.db, self.config, validation)

    def check_relevance(self, summary: Summary) -> Mapping[str, Relevance]:
        return {name: gate(summary.archive, name) for name in self.config.candidates}

    def fit(self, summary: Summary, name: str, relevance: Relevance) -> Assessment:
        return assess(summary.archive, name, relevance)

    def decide(self, summary: Summary, assessments: Sequence[Assessment]) -> Decision:
        return decide(summary.archive, assessments)

    def conclude(self, extraction: Extraction) -> Result:
        """Every stage after extraction."""
        validation = self.validate(extraction)
        summary = self.summarize(validation)
        assessments = [self.fit(summary, name, found) for name, found in self.check_relevance(summary).items()]
        return assemble(self.config, extraction, validation, summary, assessments, self.decide(summary, assessments))


@contextmanager
def open_analysis(config: Config, scratch_in: Path | None = None) -> Iterator[Analysis]:
    """An analysis with a scratch folder under `scratch_in`, else the configured one, else the system's."""
    parent = scratch_in or (config.resolve(config.engine.spill) if config.engine.spill else None)
    with resource_faults():
        if parent:
            parent.mkdir(parents=True, exist_ok=True)
        # Our matrices are small: BLAS threads would only wait for each other.
        with tempfile.TemporaryDirectory(prefix="cmma-", dir=parent) as scratch, threadpool_limits(1, "blas"):
            resources = Resources(config.engine, Path(scratch))
            with connect(resources) as db:
                create_workspace(db)
                yield Analysis(config, db, resources)


@contextmanager
def resource_faults() -> Iterator[None]:
    """Name the cause when the machine runs out of something."""
    try:
        yield
    except (OSError, duckdb.Error) as error:
        if is_disk_full(error):
            raise BlockedError(
                "The disk is full; free some space and run again, as earlier results are intact."
            ) from error
        if isinstance(error, duckdb.OutOfMemoryException):
            raise BlockedError("DuckDB ran out of memory or spill space; raise memory_limit under [engine].") from error
        if isinstance(error, PermissionError):
            raise BlockedError(f"There is no permission to write {error.filename}.") from error
        raise
