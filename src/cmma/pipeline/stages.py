"""The stages of an analysis, in their order. The flow and `cmma.analyze` both run `Analysis.complete`."""

import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

import duckdb
from threadpoolctl import threadpool_limits

from cmma.common.errors import BlockedError, InputError, NotEstimableError, is_disk_full
from cmma.config import Config
from cmma.pipeline.assemble import Findings, assemble
from cmma.pipeline.outlook.blend import Lessons, learn
from cmma.pipeline.outlook.forecast import Outlook, look_ahead
from cmma.pipeline.outlook.replay import with_replay
from cmma.pipeline.own_fit import own_fit
from cmma.pipeline.summarize import Summary, summarize
from cmma.quality.validate import Validation, validate
from cmma.result.candidates import OwnFit
from cmma.result.model import Result
from cmma.sources.context import Hooks
from cmma.sources.extract import Extraction, extract
from cmma.stats.estimators.relevance import Relevance, gate
from cmma.stats.screen.screening import Screening, screen
from cmma.stats.verdict.candidate import Assessment, assess
from cmma.stats.verdict.decision import Decision, decide
from cmma.stats.verdict.routes import Routes, find_routes
from cmma.store.queries import Connection, Resources, connect
from cmma.store.warehouse import create_workspace

# The relevance test of each candidate, and one candidate's fit with its figures.
Gates = Mapping[str, Relevance]
Fitted = tuple[Assessment, OwnFit]


class Analysis:
    """One config, and the in-memory database in which its stages work. In the flow, each stage is a task.

    Once the sources are read, `extraction` is set, and `config.candidates` has names in place of any patterns.
    """

    def __init__(self, config: Config, db: Connection, resources: Resources) -> None:
        self.config, self.db, self.resources = config, db, resources
        self.extraction: Extraction | None = None

    def complete(self, hooks: Hooks | None = None) -> Result:
        """Every stage, from the sources to the result."""
        extraction, validation, summary = self.read(hooks)
        screening = self.screen(summary)
        gates = self.check_relevance(screening)
        assessments, own_fits = zip(*self.fit_candidates(summary, screening, gates), strict=True)
        decision = self.decide(screening, assessments)
        routes = self.trace_routes(screening, decision)
        lessons = self.replay(summary, self.learn(validation, summary, screening))
        outlook = self.forecast(validation, summary, lessons)
        fits = dict(zip(gates, own_fits, strict=True))
        return self.assemble(
            Findings(extraction, validation, summary, screening, assessments, decision, routes, lessons, outlook, fits)
        )

    def read(self, hooks: Hooks | None = None) -> tuple[Extraction, Validation, Summary]:
        """The stages before the statistics."""
        extraction = self.extract(hooks or Hooks())
        validation = self.validate(extraction)
        return extraction, validation, self.summarize(validation)

    def extract(self, hooks: Hooks) -> Extraction:
        self.extraction = extract(self.db, self.config, self.resources, hooks)
        self.config = self.extraction.config
        return self.extraction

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

    def check_relevance(self, screening: Screening) -> Gates:
        return {name: gate(screening.archive, name) for name in self.config.candidates}

    def fit_candidates(self, summary: Summary, screening: Screening, gates: Gates) -> list[Fitted]:
        return [self.fit(summary, screening, name, gates) for name in gates]

    def fit(self, summary: Summary, screening: Screening, name: str, gates: Gates) -> Fitted:
        assessment = assess(screening.archive, name, gates[name])
        return assessment, own_fit(summary, screening, assessment)

    def decide(self, screening: Screening, assessments: Sequence[Assessment]) -> Decision:
        return decide(screening.archive, screening.model, assessments)

    def trace_routes(self, screening: Screening, decision: Decision) -> Routes:
        return find_routes(screening.archive, screening.model, decision)

    def learn(self, validation: Validation, summary: Summary, screening: Screening) -> Lessons:
        return learn(self.config, validation, summary, screening)

    def replay(self, summary: Summary, lessons: Lessons) -> Lessons:
        return with_replay(self.config, summary, lessons)

    def forecast(self, validation: Validation, summary: Summary, lessons: Lessons) -> Outlook:
        return look_ahead(self.config, validation, summary, lessons)

    def assemble(self, findings: Findings) -> Result:
        return assemble(self.config, findings)


# `Analysis`, or a subclass that wraps its stages.
Stages = Callable[[Config, Connection, Resources], Analysis]


@contextmanager
def open_analysis(config: Config, scratch_in: Path | None = None, stages: Stages = Analysis) -> Iterator[Analysis]:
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
                yield stages(config, db, resources)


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
