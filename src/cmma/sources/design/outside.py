"""Values of the arm column that mean "not in the test"."""

import re
from collections.abc import Collection, Iterable, Mapping

from cmma.common.text import name_key
from cmma.config import Source
from cmma.store.queries import Connection, literal

Arms = frozenset[tuple[str, str]]

_NOT_RANDOMISED = re.compile(
    r"\W*(multiple(exposures?|variants?|variations?|groups?)?|mixed(group|exposure)?|notset|"
    r"(not|un)(assigned|bucketed|enrolled|allocated)|not(in(the)?(experiment|test)|eligible|exposed)|ineligible|excluded)\W*"
)
# What a flag logs for a unit that it has no variant for. "off" and "none" are left out: real arms have those names.
_NO_VARIANT = {"false", "null", "(null)", "undefined", "nil", "nan", "<na>", "n/a", "\\n"}


def is_not_randomised(label: str) -> bool:
    return bool(_NOT_RANDOMISED.fullmatch(name_key(label)))


def outside_labels(labels: Collection[str], controls: Collection[str]) -> set[str]:
    """Those of one experiment's labels, in lower case, that no unit was randomised into.

    `false` is such a label beside two named arms, but not beside `true`, and a control never is.
    """
    outside = {label for label in labels if is_not_randomised(label)}
    if len(set(labels) - outside - _NO_VARIANT) > 1:
        outside |= _NO_VARIANT.intersection(labels)
    if "true" in labels:
        outside = outside - {"false"} | ((_NO_VARIANT - {"false"}).intersection(labels) if "false" in labels else set())
    return outside - set(controls)


def outside_arms(arms: Iterable[tuple[str, str]], source: Source, controls: Mapping[str, Collection[str]]) -> Arms:
    """Those of `arms` (experiment, label in lower case) that are ignored or were not randomised.

    `controls` is from `named_controls`.
    """
    labels: dict[str, set[str]] = {}
    for experiment, label in arms:
        labels.setdefault(experiment, set()).add(label)
    ignored, usual = ({label.lower() for label in given} for given in (source.ignore_arms, source.control))
    return frozenset(
        (experiment, label)
        for experiment, its_labels in labels.items()
        for label in (its_labels & ignored) | outside_labels(its_labels, controls.get(experiment, usual))
    )


def named_controls(db: Connection) -> dict[str, list[str]]:
    """By experiment, the labels in lower case that an experiments source gives its control."""
    controls = db.execute(
        """select experiment, list(lower(value)) from experiment_facts
        where fact = 'control' and value is not null group by all"""
    )
    return dict(controls.fetchall())


def in_test(outside: Arms) -> str:
    """Portable SQL for the rows whose experiment and arm are not among `outside`."""
    experiments: dict[str, list[str]] = {}
    for experiment, label in sorted(outside):
        experiments.setdefault(label, []).append(literal(experiment))
    tests = (f"not (arm = {literal(arm)} and experiment in ({', '.join(names)}))" for arm, names in experiments.items())
    return " and ".join(tests) or "1 = 1"
