"""Whether an experiment was randomised by the values of a column, such as a company, and not by its units."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass

import pandas as pd

from cmma.common.errors import ambiguous
from cmma.config import Source
from cmma.store.queries import query

# Some units stray from their cluster's arm. This share of the disagreement that chance gives allows for 5% of them.
_MOST_DISAGREEMENT = 0.2
# Chance has to be ruled out for every column of every experiment, which it is where it would split so many pairs.
_FEWEST_EXPECTED = 30


@dataclass(frozen=True)
class Grouping:
    """How a column groups one experiment's units, beside what randomising each unit alone would give.

    Attributes:
        chance: The probability that two units that were randomised alone are in different arms.
        groups, units: The values that several units share, and those units.
        agreeing: The sum, over those units, of the share of a unit's fellows that are in its arm.
    """

    arms: float
    chance: float
    groups: float
    units: float
    agreeing: float

    @property
    def is_within_arms(self) -> bool:
        """Whether the data alone show clusters. A column with a value or two for each arm only describes the arms."""
        return bool(
            self.units - self.agreeing <= _MOST_DISAGREEMENT * self.chance * self.units
            and self.groups > 2 * self.arms
            and self.chance * (self.units - self.groups) >= _FEWEST_EXPECTED
        )

    @property
    def is_across_arms(self) -> bool:
        """Whether the data are nearer to units that were randomised alone than to clusters."""
        return bool(self.units - self.agreeing > self.chance * self.units / 2)


def groupings(
    run: Callable[[str], pd.DataFrame], units: str, columns: Collection[str], *, has_unit: bool = True
) -> dict[tuple[str, str], Grouping]:
    """By experiment and column, for the portable query `units`, which has an experiment, an arm and `columns`."""
    counts = run(query("extract/unit_groups", units=units, columns=" ".join(columns), has_unit=has_unit))
    figures = counts[["arms", "chance", "shared", "sharing", "agreeing"]].to_numpy(float)
    keys = zip(counts["experiment"], counts["column_name"], strict=True)
    return {key: Grouping(*row) for key, row in zip(keys, figures, strict=True)}


def refuse_clusters(
    run: Callable[[str], pd.DataFrame],
    units: str,
    others: Mapping[str, str],
    label: str,
    source: Source,
    unit: str | None,
) -> None:
    """Raise if a column seems to be what was randomised, unless the source says what was. Only counts are fetched.

    Args:
        run: Gives the result of portable SQL.
        units: A query for an experiment, an arm, each of `others`, and a unit if there is a column of those.
        others: By their names in that query, the names of the columns that have no role.
        unit: The name of the column of units.
    """
    if "cluster" in source.columns or not others:
        return
    by_column = groupings(run, units, others, has_unit=bool(unit))
    ids = {name for name in others if others[name].lower().endswith("id")}
    unique = ids - {name for (_, name), grouping in by_column.items() if grouping.groups}
    # With no column of units, no line could say that they were randomised, and `rows` has to say it.
    unit = unit or min((others[name] for name in unique), default=None)
    if not unit or not (within := [key for key, grouping in by_column.items() if grouping.is_within_arms]):
        return
    # A company's size lies within arms as well as its id does.
    experiment, name = min(within, key=lambda key: (key[1] not in ids, key[0], round(by_column[key].groups), key))
    column = others[name]
    choices: list[tuple[str, Mapping[str, object]]] = [
        (f'"{column}" was randomised', {"columns": source.columns | {"cluster": column}}),
        ("each unit was randomised alone", {"columns": source.columns | {"unit": unit, "cluster": unit}}),
    ]
    if source.kind == "units" and not source.rows:
        summed = {"rows": "additive", "columns": source.columns | {"unit": column}}
        choices.append(("the rows are its days or sessions, to be added up", summed))
    raise ambiguous(
        label,
        f'this looks like clustered randomisation: in experiment {experiment}, the units that share a "{column}" are '
        "in the same arm. Errors that took them as independent would be too small",
        *choices,
    )
