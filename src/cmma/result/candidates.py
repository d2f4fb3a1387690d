"""The parts of a result that are about one candidate. docs/results.md describes them."""

from cmma.result.parts import Backtest, Interval, Part, Quantity


class Tested(Quantity):
    se: float
    p_value: float


class Wald(Part):
    """The test that the coefficients of `powers` are all zero."""

    powers: list[int]
    statistic: float | None
    p_value: float


class FitSummary(Part):
    degree: int
    coef: list[float]
    se: list[float]
    ci: list[Interval]
    wald: list[Wald]
    linear: Tested
    elasticity: float | None


class Response(Part):
    """A candidate's own fit at one assumed noise correlation: enough to draw its curve and band."""

    noise_correlation: float | None
    coef: list[float]
    cov: list[list[float]]
    df: float


class RelevanceSummary(Part):
    passed: bool
    reason: str | None
    f: float | None
    df: int
    p_value: float | None
    strength: float | None
    signal_share: float | None


class Influence(Part):
    """The lift, or the slope where there is none, with one experiment left out."""

    experiment: str
    without: float


class Refit(Part):
    """The lift, or the slope where there is none, with some covariates left out."""

    dropped: list[str]
    value: Quantity | None
    reason: str | None


class LevelSlope(Part):
    level: str
    trials: int
    slope: Quantity | None


class Agreement(Part):
    """The slope within each level of a covariate, and the test that they agree."""

    covariate: str
    levels: list[LevelSlope]
    p_value: float | None


class Sensitivity(Part):
    refits: list[Refit]
    agreement: list[Agreement]
    erasing_correlation: float
    erasing_correlation_for_significance: float


class Usefulness(Part):
    detectable: float
    typical_effect: float
    typical_effect_relative: float | None
    proxy_correlation: float | None


class Evidence(Part):
    influence: list[Influence] = []
    direct_effects: dict[str, Quantity] = {}
    sensitivity: Sensitivity | None = None
    backtest: Backtest | None = None
    usefulness: Usefulness | None = None


class Candidate(Part):
    outcome: str
    explanation: str
    trials: int
    experiments: int
    relevant: bool
    relevance: RelevanceSummary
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
    lift_held_fixed: Quantity | None = None
    held_fixed: list[str] = []
    probability: float | None = None
