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
    required: tuple[str, ...] = ()
    optional: tuple[str, ...] = ()

    @property
    def roles(self) -> list[str]:
        return [*self.required, *self.optional]


def sides(*roles: str) -> tuple[str, ...]:
    return tuple(f"{role}_{side}" for role in roles for side in ("control", "treatment"))


EXPERIMENT_FACTS = ("control", "planned_split", "start", "end", "shipped")

INTERVAL = ("ci_lower", "ci_upper")
# What a row may say of one arm, and of one effect.
ARM_FIGURES = (
    "n",
    "mean",
    "sum",
    "variance",
    "sd",
    "se",
    "sum_squares",
    "se_squared",
    "margin",
    *INTERVAL,
    "covariance",
)
RATIO_FIGURES = ("denominator_sum", "denominator_sum_squares", "sum_products")
EFFECT_FIGURES = ("effect", "se", "variance", "margin", *INTERVAL, "statistic", "p_value", "covariance")

KINDS: dict[str, Kind] = {
    "units": Kind(("experiment", "arm"), ("unit", "exposure", "snapshot", "metric", "value", "denominator", "cluster")),
    "arms": Kind(("experiment", "arm"), ("metric", "other_metric", "snapshot", *ARM_FIGURES, *RATIO_FIGURES)),
    "comparisons": Kind(("experiment",), ("arm", "metric", "other_metric", "snapshot", *sides(*ARM_FIGURES))),
    "effects": Kind(("experiment",), ("arm", "metric", "other_metric", "snapshot", *EFFECT_FIGURES)),
    "experiments": Kind(("experiment",), EXPERIMENT_FACTS),
    "searches": Kind(("unit", "search", "position"), ("experiment", "time", "relevance")),
    "assignments": Kind(("experiment", "arm", "unit", "time"), ("cluster",)),
    "events": Kind(("unit", "time"), ("event_id",)),
    "identities": Kind(("unit", "alias")),
    "growthbook": Kind(),
    "statsig": Kind(),
}
