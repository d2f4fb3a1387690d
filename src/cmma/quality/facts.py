"""What the sources say about whole experiments: their covariates, dates, plans and launches."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from datetime import date, timedelta
from typing import Any

import pandas as pd

from cmma.common import limits
from cmma.common.errors import InputError
from cmma.common.text import listing, quoted
from cmma.config import Config
from cmma.quality.gather import Gathered
from cmma.sources.snapshots import SECONDS_A_DAY
from cmma.store.queries import Connection, column, literals, named_rows

_MISSING = {"n/a", "n.a.", "#n/a", "nan", "null", "(null)", "<na>", "\\n", "-", "--", "–", "—", "."}
# For a number these mean missing too; as a category they may be meant: NA is also North America.
MISSING_OR_LEVEL = {"na", "none", "nil", "nat"}
_ANSWERS = {"yes", "no", "y", "n", "true", "false", "1", "0", "1.0", "0.0"}
_MOSTLY_NUMBERS = 0.9
_EPOCH = date(1970, 1, 1)


@dataclass(frozen=True)
class Fact:
    """One fact by experiment: its text, its number if any, and all its values if they differ. A cell may be empty."""

    text: dict[str, str]
    number: dict[str, float]
    differing: dict[str, str]
    with_cell: set[str]

    def sole_number(self, experiment: str, default: float | None = None) -> float | None:
        """The number, if the experiment has only one."""
        return default if experiment in self.differing else self.number.get(experiment, default)

    def day(self, experiment: str) -> date | None:
        """The number as a date, if it is one."""
        try:
            return _EPOCH + timedelta(self.number[experiment] // SECONDS_A_DAY)
        except (KeyError, OverflowError):
            return None


def load_facts(db: Connection, names: Sequence[str], experiments: Collection[str]) -> dict[str, Fact]:
    """Each of the facts `names`, for these experiments."""
    cells: dict[str, list[Any]] = {name: [] for name in names}
    sql = f"""select distinct fact, experiment, value as text, if(isfinite(number), number, null) as number
        from experiment_facts where fact in {literals(names)} order by all"""
    for cell in named_rows(db, sql):
        if cell.experiment in experiments:
            cells[cell.fact].append(cell)
    return {name: _fact(name, its_cells) for name, its_cells in cells.items()}


def _fact(name: str, cells: list[Any]) -> Fact:
    """A fact is numeric if nearly all its values are. A stray word among them is a bad cell, and makes no category."""
    given = [cell for cell in cells if cell.text is not None and cell.text.lower() not in _MISSING]
    meant = [cell for cell in given if cell.text.lower() not in MISSING_OR_LEVEL]
    numbers = sum(cell.number is not None for cell in meant)
    is_numeric = name in ("start", "end", "planned_split") or numbers / max(len(meant), 1) >= _MOSTLY_NUMBERS
    distinct: dict[str, dict[str | float, str]] = {}
    for _, experiment, text, number in meant if is_numeric else given:
        distinct.setdefault(experiment, {}).setdefault(number if is_numeric and number is not None else text, text)
    firsts = {experiment: next(iter(texts)) for experiment, texts in distinct.items()}
    return Fact(
        {experiment: distinct[experiment][value] for experiment, value in firsts.items()},
        {experiment: value for experiment, value in firsts.items() if isinstance(value, float)},
        {experiment: listing(texts.values()) for experiment, texts in distinct.items() if len(texts) > 1},
        {cell.experiment for cell in cells},
    )


def covariate_values(name: str, fact: Fact, config: Config) -> Mapping[str, float | str]:
    """By experiment: numbers if the covariate has any, and else its levels."""
    if not fact.number and (levels := len(set(fact.text.values()))) > limits.COVARIATE_LEVELS:
        raise InputError(
            f'{config.label}: the covariate "{name}" has {levels:,} levels; the limit is '
            f"{limits.COVARIATE_LEVELS}. Group them, or remove it."
        )
    return fact.number or fact.text


def experiment_days(facts: Mapping[str, Fact], names: Collection[str]) -> dict[str, float]:
    """The day of each experiment's start or else of its end, counted from 1970-01-01, where either is known."""
    seconds = {name: facts["start"].sole_number(name, facts["end"].sole_number(name)) for name in names}
    return {name: value // SECONDS_A_DAY for name, value in seconds.items() if value is not None}


def shipped_arms(db: Connection, config: Config, gathered: Gathered) -> pd.DataFrame | None:
    """The `experiment`, `arm` and `day` of each launched treatment, or None if no source says what was launched.

    Raises InputError for a label that its experiment lacks. A column that only answers yes or no is not this role.
    """
    if not (names := set(column(db, "select experiment from experiment_facts where fact = 'shipped'"))):
        return None
    facts, arms = load_facts(db, ["shipped", "start", "end"], names), gathered.arms
    labels = facts["shipped"].text | facts["shipped"].differing
    known = {(name, _label_key(arm.arm)): arm.arm for name, own in arms.items() for arm in own}
    for experiment, _, label, _, renamed in gathered.changes:
        known[experiment, _label_key(label)] = known.get((experiment, _label_key(renamed or "")), label)
    rows = []
    for experiment, label in labels.items():
        if (shipped := known.get((experiment, _label_key(label)))) is None and label.lower() in MISSING_OR_LEVEL:
            continue
        if shipped is None and experiment in arms:
            is_mapped = any("shipped" in source.columns for source in config.sources)
            only_answers = all(text.lower() in _ANSWERS for text in labels.values())
            if not is_mapped and (only_answers or "shipped" in config.descriptors):
                return None
            raise InputError(
                f'{config.label}: "shipped" names the arm "{label}" for {experiment}, whose arms are '
                f"{quoted(arm.arm for arm in arms[experiment])}. Give one of those, or leave the cell empty."
            )
        if not any(arm.is_control and arm.arm == shipped for arm in arms.get(experiment, ())):
            seconds = facts["end"].sole_number(experiment, facts["start"].sole_number(experiment))
            rows.append((experiment, shipped or label, seconds))
    launches = pd.DataFrame(rows, columns=["experiment", "arm", "day"])
    return launches.assign(day=pd.to_datetime(launches["day"].astype(float), unit="s", errors="coerce"))


def _label_key(label: str) -> str:
    """The label as it is compared. A column of numbers with empty cells writes the arm 1 as 1.0."""
    return label.lower().removesuffix(".0")
