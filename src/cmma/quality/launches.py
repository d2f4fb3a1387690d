"""What the sources say was launched, how far it reaches, and which experiments are holdouts."""

from collections.abc import Callable, Collection

import pandas as pd

from cmma.common.errors import InputError
from cmma.common.text import quoted
from cmma.config import Config
from cmma.quality.facts import MISSING_OR_LEVEL, load_facts
from cmma.quality.gather import Gathered
from cmma.store.queries import Connection, column, literal

_ANSWERS = {"yes", "no", "y", "n", "true", "false", "1", "0", "1.0", "0.0"}


def holdout_marks(db: Connection, config: Config) -> dict[str, bool]:
    """Whether each experiment is a holdout, where a source says either."""
    marks = _role(db, config, "holdout", lambda number: number in (0, 1), "true or false")
    return {experiment: bool(mark) for experiment, mark in marks.items()}


def reaches(db: Connection, config: Config) -> dict[str, float]:
    """The share of the company's KPI that each experiment's change can affect, where a source gives it."""
    return _role(db, config, "reach", lambda number: 0 <= number <= 1, "a share from 0 to 1, such as 0.15 or 15%")


def _role(db: Connection, config: Config, role: str, is_valid: Callable[[float], bool], form: str) -> dict[str, float]:
    """A role's number by experiment. A covariate that only has the role's name is not that role."""
    if role in config.descriptors and not any(role in source.columns for source in config.sources):
        return {}
    fact = load_facts(db, [role], _with_fact(db, role))[role]
    for experiment, text in (fact.text | fact.differing).items():
        if (number := fact.sole_number(experiment)) is None or not is_valid(number):
            raise InputError(
                f'{config.label}: the {role} of {experiment} is "{text}". Give {form}, or leave the cell empty. If '
                f'the column "{role}" means something else, rename it.'
            )
    return fact.number


def _with_fact(db: Connection, fact: str) -> set[str]:
    return set(column(db, f"select experiment from experiment_facts where fact = {literal(fact)}"))


def shipped_arms(
    db: Connection, config: Config, gathered: Gathered, unselected: Collection[str]
) -> pd.DataFrame | None:
    """The `experiment`, `arm` and `day` of each launched treatment, or None if no source says what was launched.

    Raises InputError for a label that its experiment lacks. A column that only answers yes or no is not this role.
    """
    if not (names := _with_fact(db, "shipped")):
        return None
    names -= set(unselected)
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
