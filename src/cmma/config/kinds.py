"""The kinds of source, and the roles that their columns play."""

from dataclasses import dataclass
from typing import Literal

KindName = Literal[
    "units",
    "arms",
    "comparisons",
    "effects",
    "experiments",
    "searches",
    "growthbook",
    "statsig",
    "assignments",
    "events",
    "identities",
]


@dataclass(frozen=True)
class Kind:
    """What the readers need to know of a kind.

    Attributes:
        row: What one row is, in words.
        figures: The roles of a summary's numbers.
        suffixes: What ends those roles, for each arm that a row is about.
        is_vendor: Its columns are the vendor's, and have no roles.
    """

    row: str
    required: tuple[str, ...] = ()
    optional: tuple[str, ...] = ()
    figures: tuple[str, ...] = ()
    suffixes: tuple[str, ...] = ("",)
    is_vendor: bool = False

    @property
    def roles(self) -> list[str]:
        return [*self.required, *self.optional, *self.figures]

    @property
    def has_units(self) -> bool:
        """Whether it says which arm each unit is in."""
        return {"unit", "arm"}.issubset(self.roles)

    @property
    def is_summary(self) -> bool:
        """Whether its rows are about whole arms or experiments."""
        return "unit" not in self.roles

    @property
    def gives_effects(self) -> bool:
        return "effect" in self.figures

    @property
    def counts(self) -> list[str]:
        """The roles of a summary's numbers of units."""
        return [f"n{suffix}" for suffix in self.suffixes]

    @property
    def centres(self) -> list[str]:
        """The roles that a spread is about."""
        return ["effect"] if self.gives_effects else [role + end for role in ("mean", "sum") for end in self.suffixes]


EXPERIMENT_FACTS = ("control", "planned_split", "start", "end", "shipped", "reach", "holdout")
INTERVAL = ("ci_lower", "ci_upper")
RATIO_FIGURES = ("denominator_sum", "denominator_sum_squares", "sum_products")
_SPREADS = ("variance", "sd", "se", "sum_squares", "se_squared", "margin", *INTERVAL)
_ARM_FIGURES = ("n", "mean", "sum", *_SPREADS, "covariance")
_SIDES = ("_control", "_treatment")
_KEYS = ("metric", "other_metric", "snapshot")

KINDS: dict[str, Kind] = {
    "units": Kind(
        "one unit in one experiment",
        ("experiment", "arm"),
        ("unit", "exposure", "snapshot", "metric", "value", "denominator", "cluster"),
    ),
    "arms": Kind("a summary of one arm", ("experiment", "arm"), _KEYS, (*_ARM_FIGURES, *RATIO_FIGURES)),
    "comparisons": Kind(
        "a summary of one treatment beside its control",
        ("experiment",),
        ("arm", *_KEYS),
        tuple(role + side for role in _ARM_FIGURES for side in _SIDES),
        _SIDES,
    ),
    "effects": Kind(
        "the effect of one treatment",
        ("experiment",),
        ("arm", *_KEYS),
        ("effect", "se", "variance", "margin", *INTERVAL, "statistic", "p_value", "covariance"),
    ),
    "experiments": Kind("one experiment", ("experiment",), EXPERIMENT_FACTS),
    "searches": Kind("one result of a search", ("unit", "search", "position"), ("experiment", "time", "relevance")),
    "assignments": Kind("one exposure of a unit to an experiment", ("experiment", "arm", "unit", "time"), ("cluster",)),
    "events": Kind("one event of a unit", ("unit", "time"), ("event_id",)),
    "identities": Kind("another id of a unit", ("unit", "alias")),
    "growthbook": Kind("one variation in GrowthBook's results", is_vendor=True),
    "statsig": Kind("one group in Statsig's summary", is_vendor=True),
}
