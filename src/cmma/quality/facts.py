"""What the sources say about whole experiments: their covariates, dates and plans."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from datetime import date, timedelta
from typing import Any

from cmma.common import limits
from cmma.common.errors import InputError
from cmma.common.text import listing
from cmma.config import Config
from cmma.sources.snapshots import SECONDS_A_DAY
from cmma.store.queries import Connection, literals, named_rows

_MISSING = {"n/a", "n.a.", "#n/a", "nan", "null", "(null)", "<na>", "\\n", "-", "--", "–", "—", "."}
# For a number these mean missing too; as a category they may be meant: NA is also North America.
MISSING_OR_LEVEL = {"na", "none", "nil", "nat"}
_NUMERIC, _MOSTLY_NUMBERS = ("start", "end", "planned_split", "reach", "holdout"), 0.9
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
    is_numeric = name in _NUMERIC or numbers / max(len(meant), 1) >= _MOSTLY_NUMBERS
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
