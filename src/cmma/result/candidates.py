"""The parts of a result that are about one candidate. docs/results.md describes them."""

from cmma.stats.estimators.fit import WaldTest
from cmma.stats.estimators.relevance import Relevance
from cmma.stats.evidence.gather import Evidence
from cmma.stats.parts import Interval, Part, Quantity
from cmma.stats.verdict.routes import Route


class Tested(Quantity):
    se: float
    p_value: float


class FitSummary(Part):
    degree: int
    coef: list[float]
    se: list[float]
    ci: list[Interval]
    wald: list[WaldTest]
    linear: Tested
    elasticity: float | None


class Response(Part):
    """A candidate's own fit at one assumed noise correlation: enough to draw its curve and band."""

    noise_correlation: float | None
    coef: list[float]
    cov: list[list[float]]
    df: float


class Standing(Part):
    """What the model of all candidates says of one."""

    outcome: str
    explanation: str
    probability: float | None = None
    lift_held_fixed: Quantity | None = None
    held_fixed: list[str] = []
    route: Route | None = None
    through: list[str] = []
    total_lift: Quantity | None = None


class OwnFit(Part):
    """A candidate's figures when it is fitted alone."""

    trials: int
    experiments: int
    relevant: bool
    relevance: Relevance
    corrected: FitSummary | None
    corrected_reason: str | None
    paper: FitSummary | None
    paper_reason: str | None
    lift: Tested | None
    lift_reason: str | None
    effect_range: Interval | None
    responses: list[Response]
    comparison: dict[str, Tested] | None
    comparison_reason: str | None
    evidence: Evidence


class Candidate(OwnFit, Standing):
    pass
