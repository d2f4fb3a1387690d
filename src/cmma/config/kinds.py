"""The kinds of source, and the roles that their columns play."""

from dataclasses import dataclass
from typing import Literal

KindName = Literal["units", "arms", "comparisons", "effects", "experiments", "searches", "growthbook", "statsig"]


@dataclass(frozen=True)
class Kind:
    """`one_of` lists alternative sets of roles, of which a table must have one."""

    required: tuple[str, ...] = ()
    optional: tuple[str, ...] = ()
    one_of: tuple[tuple[str, ...], ...] = ()

    @property
    def roles(self) -> list[str]:
        alternatives = [role for roles in self.one_of for role in roles]
        return list(dict.fromkeys([*self.required, *alternatives, *self.optional]))


def sides(*roles: str) -> tuple[str, ...]:
    return tuple(f"{role}_{side}" for role in roles for side in ("control", "treatment"))


EXPERIMENT_FACTS = ("control", "planned_split", "start", "end")

KINDS: dict[str, Kind] = {
    "units": Kind(("experiment", "arm"), ("unit", "exposure", "metric", "value")),
    "arms": Kind(
        ("experiment", "arm", "metric"),
        ("snapshot",),
        (
            ("n", "mean", "variance"),
            ("n", "mean", "sd"),
            ("n", "mean", "se"),
            ("n", "sum", "sum_squares"),
            ("other_metric", "covariance"),
        ),
    ),
    "comparisons": Kind(
        ("experiment", "metric"),
        ("arm", "snapshot"),
        (
            sides("n", "mean", "variance"),
            sides("n", "mean", "sd"),
            sides("n", "mean", "se"),
            ("other_metric", *sides("covariance")),
        ),
    ),
    "effects": Kind(("experiment", "metric"), ("arm", "se"), (("effect",), ("other_metric", "covariance"))),
    "experiments": Kind(("experiment",), EXPERIMENT_FACTS),
    "searches": Kind(("unit", "search", "position"), ("experiment", "time", "relevance")),
    "growthbook": Kind(),
    "statsig": Kind(),
}
