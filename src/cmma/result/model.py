"""The result of an analysis. Its fields are the keys of result.json; docs/results.md describes them."""

import json
from datetime import date, datetime
from typing import TYPE_CHECKING, Any, Literal, NotRequired

from pydantic import Field, model_validator
from typing_extensions import TypedDict

from cmma.result.candidates import Candidate
from cmma.result.causes import Area, Drift, Driver, Followers, NextStep, OtherVerdict, Tie, UnlistedCause
from cmma.result.forecasts import Blend, Forecast, Track
from cmma.result.impact import Impact
from cmma.result.migration import migrate
from cmma.result.notices import Note, Notice
from cmma.result.replay import Replay
from cmma.result.score import Score, ScoreInUse
from cmma.stats.evidence.stability import Stability
from cmma.stats.parts import Part, Quantity
from cmma.stats.verdict.decision import Status
from cmma.stats.verdict.paths import Equation

if TYPE_CHECKING:
    import pandas as pd

SCHEMA_VERSION = 1
_EARLIER = "an earlier release stored this result. Run the analysis again"


class Verdict(Part):
    status: Status
    north_star: str | None
    contenders: list[str]
    headline: str
    explanation: str
    stability: Stability | None
    with_discordant: OtherVerdict | None = None
    ties: list[Tie] = []


class Effect(TypedDict):
    experiment: str
    arm: str
    metric: str
    effect: float
    se: float | None


class CorrectedEffect(TypedDict):
    """A trial's true effect on the KPI, given all that is known. On the relative scale, it is at the baseline.

    Divided by `level`, if that is known, it is a share of the trial's own KPI.
    """

    experiment: str
    arm: str
    effect: float
    se: float
    level: NotRequired[float | None]


class Experiment(Part):
    """What describes an experiment, whether or not it is used.

    Attributes:
        age: In days, and that of its data where they are dated.
        shipped: The arm that was launched.
        control_levels: By arm, the size of its control's mean of the KPI.
    """

    start: date | None = None
    end: date | None = None
    age: float | None = None
    covariates: dict[str, str | float] = {}
    shipped: str | None = None
    control_levels: dict[str, float] = {}


class Exclusion(TypedDict):
    """A null arm stands for all the experiment's trials, and a null metric for all metrics."""

    experiment: str
    arm: str | None
    metric: str | None
    reason: str
    detail: str


class Discordant(TypedDict):
    """A valid trial that the verdict does without, because the other trials don't predict it."""

    experiment: str
    arm: str
    detail: str


class CheckCount(Part):
    """`type` and `kwargs` are the expectation's, as Great Expectations has them."""

    expectation: str
    checked: int
    failed: int
    suite: str | None = None
    type: str | None = None
    kwargs: dict[str, Any] = {}


class Quality(Part):
    """`trials` are those that the selection asks for; `kept` have the KPI; `faulty` lost any metric to a fault."""

    trials: int
    kept: int
    faulty: int
    checks: list[CheckCount]
    notes: list[Note]


class SourceSummary(Part):
    kind: str
    location: str
    files: int


class Provenance(Part):
    version: str
    config: dict[str, Any]
    sources: list[SourceSummary]


class RunSummary(Part):
    """One line of the history."""

    id: str
    started: datetime
    ad_hoc: bool
    overrides: dict[str, Any]
    kpi: str
    status: Status
    north_star: str | None
    contenders: list[str]
    trials: int
    faulty: int
    lifts: dict[str, Quantity]
    changes: list[str] = []
    urgent: list[str] = []
    lifts_held_fixed: dict[str, Quantity] = {}


class Run(Part):
    """`urgent` has those of the `changes` that tell of lost data and of new decisions.

    `added`, `vanished` and `new_faults` are the whole lists behind the changes, since the last weekly run.
    """

    id: str
    started: datetime
    ad_hoc: bool
    overrides: dict[str, Any]
    files_read: int
    changes: list[str]
    history: list[RunSummary]
    urgent: list[str] = []
    added: list[str] = []
    vanished: list[str] = []
    new_faults: list[Exclusion] = []
    score: ScoreInUse | None = None
    warnings: list[str] = []


class Plan(Part):
    """The expected change in the KPI if candidates move by `changes`, in their own units.

    `candidate` and `change` repeat a single change, and are null for several. `units_on_kpi` and
    `units_with_forecast` are the units an arm with which a test of it is decided four times in five, if any are.
    """

    candidate: str | None
    change: float | None
    changes: dict[str, float] = {}
    kpi_change: Quantity
    kpi_change_relative: Quantity | None
    units_on_kpi: int | None = None
    units_with_forecast: int | None = None
    warnings: list[str]


class Result(Part):
    """The data of `cmma.Result`, which adds the methods that need other layers."""

    schema_version: int = SCHEMA_VERSION
    kpi: str
    verdict: Verdict
    candidates: dict[str, Candidate] = Field(repr=False)
    estimator: Literal["corrected", "paper"]
    baselines: dict[str, float] = Field(repr=False)
    lower_is_better: list[str]
    higher_is_better: list[str] = []
    warnings: list[str]
    caveats: list[str] = Field(repr=False)
    quality: Quality = Field(repr=False)
    excluded: list[Exclusion] = Field(repr=False)
    effects: list[Effect] = Field(repr=False)
    covariates: dict[str, dict[str, str | float]] = Field(repr=False)
    experiments: dict[str, Experiment] = Field(default={}, repr=False)
    provenance: Provenance = Field(repr=False)
    run: Run | None = Field(default=None, repr=False)
    scale: Literal["absolute", "relative"] = "absolute"
    scale_reason: str = Field(default="", repr=False)
    levels: dict[str, list[float]] = Field(default={}, repr=False)
    noise_factor: float = 1.0
    discordant: list[Discordant] = Field(default=[], repr=False)
    forecasts: list[Forecast] = Field(default=[], repr=False)
    blend: Blend | None = Field(default=None, repr=False)
    blend_reason: str | None = Field(default=None, repr=False)
    track_record: list[Track] = Field(default=[], repr=False)
    drivers: list[Driver] = []
    unlisted_cause: UnlistedCause | None = None
    drift: list[Drift] = []
    areas: list[Area] = []
    followers: Followers | None = None
    slopes: Equation | None = Field(default=None, repr=False)
    steps: dict[str, Equation] = Field(default={}, repr=False)
    guardrails: dict[str, float] = Field(default={}, repr=False)
    impact: Impact | None = Field(default=None, repr=False)
    impact_reason: str | None = Field(default=None, repr=False)
    replay: Replay | None = Field(default=None, repr=False)
    replay_reason: str | None = Field(default=_EARLIER, repr=False)
    score: Score | None = Field(default=None, repr=False)
    score_reason: str | None = Field(default=_EARLIER, repr=False)
    next_steps: list[NextStep] = []
    corrected_effects: list[CorrectedEffect] = Field(default=[], repr=False)
    forecast_warnings: list[str] = Field(default=[], repr=False)
    notices: list[Notice] = Field(repr=False)

    _migrate = model_validator(mode="before")(migrate)

    def to_dict(self) -> dict[str, Any]:
        """The contents of result.json."""
        return self.model_dump(mode="json")

    def to_json(self) -> str:
        """The text of result.json."""
        return json.dumps(self.to_dict(), indent=1, allow_nan=False)

    def ranking_table(self) -> "pd.DataFrame":
        """One row per candidate, the best first."""
        rows = [
            {
                "candidate": name,
                "outcome": candidate.outcome,
                "lift": candidate.lift and candidate.lift.estimate,
                "lift_ci_lower": candidate.lift and candidate.lift.ci[0],
                "lift_ci_upper": candidate.lift and candidate.lift.ci[1],
                "trials": candidate.trials,
                "relevant": candidate.relevant,
                "explanation": candidate.explanation,
                "lift_held_fixed": candidate.lift_held_fixed and candidate.lift_held_fixed.estimate,
                "probability": candidate.probability,
                "route": candidate.route,
                "total_lift": candidate.total_lift and candidate.total_lift.estimate,
            }
            for name, candidate in self.candidates.items()
        ]
        return _frame(rows, list(rows[0])).set_index("candidate")

    def drivers_table(self) -> "pd.DataFrame":
        """One row per driver, the largest lift first, with its exchange rate against the first."""
        columns = ["metrics", "probability", "lift", "lift_ci_lower", "lift_ci_upper", "typical_gain", "exchange_rate"]
        rows = [
            [
                driver.metrics,
                driver.probability,
                *((driver.lift.estimate, *driver.lift.ci) if driver.lift else [None] * 3),
                driver.typical_gain,
                driver.exchange_rate and driver.exchange_rate.estimate,
            ]
            for driver in self.drivers
        ]
        return _frame(rows, columns)

    def forecasts_table(self) -> "pd.DataFrame":
        """One row per trial that is running or awaits its KPI."""
        names = ["experiment", "arm", "decision", "why", "chance_of_harm", "estimate"]
        rows = [[*(getattr(row, name) for name in names), *(row.ci or (None, None))] for row in self.forecasts]
        return _frame(rows, [*names, "ci_lower", "ci_upper"])

    def replay_table(self) -> "pd.DataFrame":
        """One row per rule of the replay. It is empty where `replay_reason` says why there is none."""
        rules = self.replay.rules if self.replay else []
        rows = [[r.rule, r.ships, r.gain.estimate, *r.gain.ci, r.over_kpi.estimate, *r.over_kpi.ci] for r in rules]
        figures = [f"{name}{end}" for name in ("gain", "over_kpi") for end in ("", "_ci_lower", "_ci_upper")]
        return _frame(rows, ["rule", "ships", *figures])

    def effects_table(self) -> "pd.DataFrame":
        """One row per trial and metric."""
        return _frame(self.effects, list(Effect.__annotations__))

    def excluded_table(self) -> "pd.DataFrame":
        """One row per exclusion."""
        return _frame(self.excluded, list(Exclusion.__annotations__))


def _frame(rows: list[Any], columns: list[str]) -> "pd.DataFrame":
    import pandas as pd

    return pd.DataFrame(rows, columns=columns)
