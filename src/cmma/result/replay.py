"""How rules for shipping would have done on the team's own past tests. docs/replay.md describes it."""

from datetime import date
from typing import Literal

from cmma.stats.parts import Part, Quantity
from cmma.stats.verdict.decision import Status

RuleName = Literal["cmma", "kpi", "north_star", "shipped"]


class Rule(Part):
    """`gain` is the sum of the true effects on the KPI of what it ships, and is above 0 where they help."""

    rule: RuleName
    ships: int
    gain: Quantity
    over_kpi: Quantity


class Threshold(Part):
    """cmma's rule at another `z`, and its lead over that at `ship_z`."""

    z: float
    ships: int
    gain: Quantity
    over_ship_z: Quantity


class PastVerdict(Part):
    """From the `trials` that ended before the `day`; or without a day, from all but one fold."""

    day: date | None
    trials: int
    status: Status
    contenders: list[str]


class Replay(Part):
    """Of the `trials` that ended `since` a day. That is null where folds of whole experiments stood in for dates.

    Attributes:
        is_relative: Whether gains are shares of the KPI's level. Where that is unknown, they are in its units.
        better_z: The threshold that gained most, if its lead is more than luck.
        coverage: The share of the trials whose measured KPI lay in the 95% interval that their candidates gave.
    """

    since: date | None
    trials: int
    is_relative: bool
    rules: list[Rule]
    thresholds: list[Threshold]
    better_z: float | None
    verdicts: list[PastVerdict]
    coverage: float

    @property
    def is_worse(self) -> bool:
        """Whether cmma's rule clearly gained less than the KPI alone."""
        return self.rules[0].over_kpi.ci[1] < 0
