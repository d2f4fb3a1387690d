"""What a table's headers and values say of its columns' roles.

An arm is constant within a unit, and splits each experiment. An experiment is a column within which units don't repeat.
An id is what two tables share.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np
import pandas as pd

from cmma.common.text import name_key, words_of
from cmma.sources.names import USUAL, names_a_slice
from cmma.sources.patterns.sample import Sample
from cmma.sources.roles import Roles, usual_roles
from cmma.tables.table import Column

_ROWS, _MOST_COLUMNS, _MOST_ARMS = 100_000, 40, 20
# A rule holds if it does for this share of the rows. Real logs have a few units in two arms.
_NEARLY_ALL = 0.9
# With nothing else to go by, a column needs this many values to be the experiment.
_MANY_EXPERIMENTS = 10
_ARM_STEMS = ("treat", "trt", "varia", "arm", "group", "grp", "cond", "assign", "bucket", "cell", "test", "expos", "ab")
CONTROL_WORDS = {"control", "ctrl", "baseline", "original", "placebo", "sham"}
_PERSON_STEMS = ("user", "visitor", "customer", "client", "anon", "device", "account", "member", "person", "player")


@dataclass(frozen=True)
class Choice:
    """The likeliest column for a role. It `is_sure` if more than a weak sign points to it, and `others` fit too."""

    column: Column
    is_sure: bool
    others: list[Column]


def by_header(columns: Sequence[Column], roles: Sequence[str]) -> Roles:
    """The likeliest column for each role that a header names, or else its last part, such as `id` of `user.id`."""
    shortened = {replace(column, name=column.name.rpartition(".")[2]): column for column in columns}
    nested = {role: shortened[column] for role, column in usual_roles(shortened, roles).items()}
    return nested | usual_roles(columns, roles)


def names_a_control(labels: pd.Series) -> bool:
    """Whether a few labels include one such as "control", or both A and B."""
    values = {value.lower() for value in labels.dropna().unique()[:200]}
    has_word = any(CONTROL_WORDS.intersection(words_of(value)) for value in values)
    return 1 < len(values) < 200 and (values >= {"a", "b"} or has_word)


class Values:
    """Rows from all over a table, as its first ones may all belong to one arm."""

    def __init__(self, sample: Sample, metrics: Collection[str] = ()) -> None:
        self.sample, self._metrics = sample, set(map(name_key, metrics))

    def arm(self, roles: Roles) -> Choice | None:
        """The column that splits the experiments, or the whole table if `roles` has none."""
        scores = {}
        for column in self._codes(roles):
            given = roles | {"arm": column}
            if "experiment" not in roles and (experiment := self.experiment(given)):
                given["experiment"] = experiment.column
            if self.can_be_arm(given):
                is_named = any(word.startswith(_ARM_STEMS) for word in words_of(column.name))
                has_control = names_a_control(self._rows[column])
                scores[column] = 2 * is_named + 2 * has_control + self._is_even(given) - names_a_slice(column.name)
        return _best({column: score for column, score in scores.items() if score > 0}, sure_from=2)

    def arm_within(self, roles: Roles) -> Column | None:
        """A column that is named like an arm, and splits each value of the one that was taken for the arm."""
        named = (c for c in self._codes(roles) if any(word.startswith(_ARM_STEMS) for word in words_of(c.name)))
        return next((c for c in named if self.can_be_arm(roles | {"experiment": roles["arm"], "arm": c})), None)

    def can_be_arm(self, roles: Roles) -> bool:
        """Whether the arm splits nearly every experiment into a few groups, and keeps each unit in one of them."""
        arms = self._rows[roles["arm"]].groupby(self._keys(roles, "experiment")).transform("nunique").dropna()
        return bool(arms.between(2, _MOST_ARMS).mean() > _NEARLY_ALL and self._crossing(roles) < 1 - _NEARLY_ALL)

    def experiment(self, roles: Roles) -> Choice | None:
        """The column that parts the rows into tests that each have the arms, if there are several tests."""
        scores, is_needed = {}, self._crossing(roles) > 1 - _NEARLY_ALL
        for column in self._codes(roles):
            values, given = self._rows[column].dropna(), roles | {"experiment": column}
            if values.nunique() > 2 and not names_a_slice(column.name) and self.can_be_arm(given):
                in_blocks = _is_in_blocks(values)
                is_label = self.sample.numbers(column) is None and values.nunique() >= _MANY_EXPERIMENTS
                if is_needed or in_blocks or is_label:
                    scores[column] = 2 * is_needed + in_blocks * (1 + is_label) + 1 - 1 / values.nunique()
        return _best(scores, sure_from=2)

    def ids(self) -> dict[Column, set[str]]:
        """The values of each column that may name units, the likeliest first."""

        def rank(column: Column) -> tuple[bool, bool, bool]:
            is_of_people = any(word.startswith(_PERSON_STEMS) for word in words_of(column.name))
            return name_key(column.name) not in USUAL["unit"][:-2], not is_of_people, self._rows[column].is_unique

        def may_name_units(column: Column) -> bool:
            values = self._rows[column].dropna()
            is_named, numbers = self.sample.is_id(column, {}), self.sample.numbers(column)
            is_like_ids = numbers is None or (values.str.len().nunique() <= 2 and values.str.len().min() > 3)
            return values.nunique() > _MOST_ARMS and (is_named or is_like_ids)

        columns = sorted(filter(may_name_units, self._discrete), key=rank)
        return {column: set(self._rows[column].dropna()) for column in columns}

    @cached_property
    def _discrete(self) -> list[Column]:
        """The columns of labels or whole numbers that are neither times nor metrics that were asked for."""
        sample = self.sample
        return [
            column
            for column in sample.table.columns
            if name_key(column.name) not in self._metrics
            and not (column.is_constant or sample.is_time(column))
            and ((numbers := sample.numbers(column)) is None or not (numbers.dropna() % 1).any())
        ][:_MOST_COLUMNS]

    @cached_property
    def _rows(self) -> dict[Column, pd.Series]:
        """Each column's names, in the table's order."""
        spread = Sample(self.sample.db, self.sample.table, _ROWS)
        return {column: spread.text(column) for column in spread.table.columns}

    def _codes(self, roles: Roles) -> list[Column]:
        """The free columns whose values each have several rows."""
        free = (column for column in self._discrete if column not in roles.values())
        return [column for column in free if 1 < self._rows[column].nunique() <= self._rows[column].count() / 2]

    def _keys(self, roles: Roles, *names: str) -> list[pd.Series]:
        rows = self._rows[roles["arm"]]
        return [self._rows[roles[name]] for name in names if name in roles] or [pd.Series(0, rows.index)]

    def _crossing(self, roles: Roles) -> float:
        """The share of rows whose unit has several arms in its experiment."""
        if "unit" not in roles:
            return 0.0
        arms = self._rows[roles["arm"]].groupby(self._keys(roles, "experiment", "unit")).transform("nunique")
        return float((arms.dropna() > 1).mean())

    def _is_even(self, roles: Roles) -> bool:
        """Whether nearly every experiment's arms are as equal in size as chance would make them."""
        keys = self._keys(roles, "experiment")
        sizes = self._rows[roles["arm"]].groupby([*keys, self._rows[roles["arm"]]]).size()
        expected = sizes.groupby(level=0).transform("mean")
        return bool((np.abs(sizes - expected) < 3 * np.sqrt(expected)).mean() > _NEARLY_ALL)


def labelled_experiment(sample: Sample, taken: Roles, *, in_unit_rows: bool) -> Column | None:
    """The label with the most values, of those that each have several arms. Unit rows have to be in its order."""
    options = {}
    for column in (c for c in sample.labels if c not in taken.values() and not names_a_slice(c.name)):
        values = sample.text(column)
        several = "arm" not in taken or (sample.text(taken["arm"]).groupby(values).nunique() > 1).mean() > _NEARLY_ALL
        if values.nunique() > 2 and several and (_is_in_blocks(values) or not in_unit_rows):
            options[column] = values.nunique()
    return max(options, key=options.__getitem__, default=None)


def _is_in_blocks(values: pd.Series) -> bool:
    return bool((values != values.shift()).sum() <= 2 * values.nunique())


def shared_id(first: Mapping[str, set[str]], second: Mapping[str, set[str]]) -> list[tuple[str, str]]:
    """The pairs of columns that two tables share values in, if any, from the tables' `Values.ids` by name.

    Those that share at least half as many as the best pair all fit. Columns of one name come first, then the likeliest.
    """
    shared = {(a, b): len(first[a] & second[b]) for a, b in product(first, second)}
    fitting = [both for both, count in shared.items() if count and 2 * count >= max(shared.values())]
    return sorted(fitting, key=lambda both: name_key(both[0]) != name_key(both[1]))


def _best(scores: Mapping[Column, float], sure_from: float) -> Choice | None:
    if not scores:
        return None
    best, *rest = sorted(scores, key=scores.__getitem__, reverse=True)
    others = [column for column in rest if int(scores[column]) == int(scores[best])]
    return Choice(best, scores[best] >= sure_from and not others, others)
