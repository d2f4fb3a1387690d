"""Whether an experiment was randomised by the values of a column, such as a company, and not by its units."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from cmma.common.errors import ambiguous
from cmma.config import Source

# A few clusters land in two arms even so, as a few units do.
_MOST_SPLIT = 0.1
# Chance must be ruled out for every column of every experiment, so this is the log of a very small probability.
_EVIDENCE = 25


@dataclass(frozen=True)
class Grouping:
    """How a column groups one experiment's units, beside what randomising each unit alone would give.

    Attributes:
        shared, split: The values that several units share, and those of them that are in two arms.
        expected: How many would be in two arms by chance.
        evidence: Minus the log of the chance that the others are each in one arm.
    """

    arms: int
    shared: float
    split: float
    expected: float
    evidence: float

    @classmethod
    def of(cls, sizes: ArrayLike, is_split: ArrayLike, times: ArrayLike, arm_units: ArrayLike) -> "Grouping":
        """From groups of `sizes` units, each of which occurs `times`, and the units of each arm."""
        size, split, count, units = (np.asarray(values, float) for values in (sizes, is_split, times, arm_units))
        in_one_arm = np.maximum(((units / units.sum()) ** size[:, None]).sum(axis=1), np.finfo(float).tiny)
        evidence = -(count * (1 - split)) @ np.log(in_one_arm)
        return cls(len(units), count @ (size > 1), count @ split, count @ (1 - in_one_arm), evidence)

    @property
    def is_within_arms(self) -> bool:
        """Whether the data alone show clusters. A column with a value or two for each arm only describes the arms."""
        is_whole = self.split <= _MOST_SPLIT * self.expected
        return bool(is_whole and self.shared > 2 * self.arms and self.evidence > _EVIDENCE)

    @property
    def is_across_arms(self) -> bool:
        """Whether the data are nearer to units that were randomised alone than to clusters."""
        return bool(self.split > self.expected / 2)


def lies_within_arms(values: pd.Series, arms: pd.Series) -> bool:
    """Whether each value lies wholly in one arm, beyond chance. Both have a row for each unit of one experiment."""
    known = values.notna().to_numpy()
    value, arm = pd.factorize(values[known])[0], pd.factorize(arms[known])[0]
    if not len(value) or value.max() + 1 == len(value):
        return False
    some_arm = np.zeros(value.max() + 1, int)
    some_arm[value] = arm
    sizes, is_split = np.bincount(value), np.bincount(value, arm != some_arm[value]) > 0
    return Grouping.of(sizes, is_split, np.ones(len(sizes)), np.bincount(arm)).is_within_arms


def refuse_clusters(sample: pd.DataFrame, others: Mapping[str, str], label: str, source: Source, unit: str) -> None:
    """Raise if a column seems to be what was randomised, unless the source says what was.

    Args:
        sample: Rows with an experiment, an arm, a unit and each of `others`.
        others: By their names in the sample, the names of the columns that have no role.
        unit: The name of the column of units.
    """
    if "cluster" in source.columns or not others:
        return
    units = sample[sample["unit"].isna() | ~sample.duplicated(["experiment", "unit"])]
    for experiment, rows in units.groupby("experiment"):
        if within := [name for name in others if lies_within_arms(rows[name], rows["arm"])]:
            # A company's size lies within arms as well as its id does.
            name = min(within, key=lambda name: (not others[name].lower().endswith("id"), rows[name].nunique()))
            raise ambiguous(
                label,
                f"this looks like clustered randomisation: in experiment {experiment}, the units that share a "
                f'"{others[name]}" are in the same arm. Errors that took them as independent would be too small',
                (f'"{others[name]}" was randomised', {"columns": source.columns | {"cluster": others[name]}}),
                ("each unit was randomised alone", {"columns": source.columns | {"unit": unit, "cluster": unit}}),
            )
