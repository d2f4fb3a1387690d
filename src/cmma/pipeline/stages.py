"""The stages of an analysis. The Prefect tasks and `cmma.analyze` both call these."""

import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

import duckdb
from threadpoolctl import threadpool_limits

from cmma.common.errors import BlockedError, InputError, NotEstimableError, is_disk_full
from cmma.config import Config
from cmma.pipeline.assemble import Findings, assemble
from cmma.pipeline.outlook.forecast import Outlook, look_ahead
from cmma.pipeline.summarize import Summary, summarize
from cmma.quality.validate import Validation, validate
from cmma.result.model import Result
from cmma.sources.context import Hooks
from cmma.sources.extract import Extraction, extract
from cmma.stats.estimators.relevance import Relevance
from cmma.stats.screen.screening import Screening, screen
from cmma.stats.verdict.candidate import Assessment, assess, gate
from cmma.stats.verdict.decision import Decision, decide
from cmma.store.queries import Connection, Resources, connect
from cmma.store.warehouse import create_workspace


class Analysis:
    """One config, and the in-memory database in which its stages work."""

    def __init__(self, config: Config, db: Connection, resources: Resources) -> None:
        self.config, self.db, self.resources = config, db, resources

    def extract(self, hooks: Hooks) -> Extraction:
        """Read the sources. From here on, `config.candidates` has names in place of any patterns."""
        extraction = extract(self.db, self.config, self.resources, hooks)
        self.config = extraction.config
        return extraction

    def validate(self, extraction: Extraction) -> Validation:
        return validate(self.db, self.config, extraction)

    def summarize(self, validation: Validation) -> Summary:
        validation.require_trials(self.config)
        return summarize(self.db, self.config, validation)

    def screen(self, summary: Summary) -> Screening:
        try:
            return screen(summary.archive, self.config.scale, robust=self.config.robust)
        except NotEstimableError as error:
            raise InputError(
                f'{self.config.label}, scale: "relative" can\'t be used, as {error}. Set scale = "auto".'
            ) from None

    def check_relevance(self, screening: Screening) -> Mapping[str, Relevance]:
        return {name: gate(screening.archive, name) for name in self.config.candidates}

    def fit(self, screening: Screening, name: str, relevance: Relevance) -> Assessment:
        return assess(screening.archive, name, relevance)

    def decide(self, screening: Screening, assessments: Sequence[Assessment]) -> Decision:
        return decide(screening.archive, screening.model, assessments)

    def forecast(self, validation: Validation, summary: Summary, screening: Screening) -> Outlook:
        return look_ahead(self.db, self.config, validation, summary, screening)

    def conclude(self, extraction: Extraction) -> Result:
        """Every stage after extraction."""
        validation = self.validate(extraction)
        summary = self.summarize(validation)
        screening = self.screen(summary)
        assessments = [
            self.fit(screening, name, findings) for name, findings in self.check_relevance(screening).items()
        ]
        decision = self.decide(screening, assessments)
        outlook = self.forecast(validation, summary, screening)
        findings = Findings(extraction, validation, summary, screening, assessments, decision, outlook)
        return assemble(self.config, findings)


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
