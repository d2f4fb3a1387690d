"""A table's experiment, arm and metric: by their headers where the values bear those out, and else by the values."""

from collections.abc import Callable

from cmma.cli.init.logs import unit_and_time
from cmma.cli.init.values import Choice, Values, by_header, names_a_control
from cmma.common.text import name_key, quoted
from cmma.sources.names import USUAL
from cmma.sources.roles import Roles


def find_keys(
    values: Values, *, may_hold_many: bool, has_arms: Callable[[Roles], bool]
) -> tuple[Roles, dict[str, str], str | None]:
    """The keys, by role the reason to check one, and a question if the arm can't be told from the experiment.

    The table `may_hold_many` experiments, unless it is one file of many. `has_arms` says whether it needs an arm.
    """
    sample, doubts = values.sample, {}
    keys = by_header(sample.table.columns, ["experiment", "arm", "metric", "other_metric"])

    def take(role: str, choice: Choice) -> None:
        keys[role] = choice.column
        if choice.others:
            doubts[role] = f"{quoted((other.name for other in choice.others), 4, 'or')} would fit as the {role} too."
        elif not choice.is_sure:
            doubts[role] = f"Only its values suggest that this column is the {role}."

    labels = [column for column in sample.labels if column not in keys.values()]
    if "experiment" in keys:  # the teams A and B in a list of experiments are no arms
        labels = [column for column in labels if not sample.is_constant_within(column, keys["experiment"])]
    worded = next((column for column in labels if names_a_control(sample.text(column))), None)
    if worded and name_key(worded.name) not in USUAL["control"]:
        if "arm" not in keys:
            keys["arm"] = worded
        elif not names_a_control(sample.text(keys["arm"])) and name_key(keys["arm"].name) != "arm":
            is_clear = name_key(worded.name) in USUAL["arm"]
            take("arm", Choice(worded, False, [keys["arm"]]) if is_clear else Choice(keys["arm"], False, [worded]))
    unit = by_header(sample.table.columns, ["unit"])
    if "arm" not in keys and has_arms(keys):
        # A column such as `test` that has two values is the arm.
        given = {
            role: column for role, column in keys.items() if sample.text(column).nunique() > 2 or role != "experiment"
        }
        choice = values.arm(given | unit) or values.arm(keys | unit)
        is_log = "experiment" not in keys and unit_and_time(values, {})
        if choice and (choice.is_sure or not is_log):
            keys = {role: column for role, column in keys.items() if column != choice.column}
            take("arm", choice)
    if "arm" in keys and not ("experiment" in keys and values.can_be_arm(keys | unit)):
        others = {role: column for role, column in keys.items() if role != "experiment"}
        choice = values.experiment(others | unit)
        if choice and ((may_hold_many and "experiment" not in keys) or (choice.is_sure and unit)):
            take("experiment", choice)
    question = None
    if (
        "arm" in keys
        and "experiment" not in keys
        and sample.text(keys["arm"]).nunique() > 2
        and (inner := values.arm_within(keys | unit))
    ):
        outer = keys["arm"].name
        question = doubts["experiment"] = doubts["arm"] = (
            f'Is "{outer}" the experiment and "{inner.name}" its arm, or is "{outer}" the arm of one experiment? '
            "The config has the first reading, which works as it is."
        )
        keys |= {"experiment": keys["arm"], "arm": inner}
    return keys, doubts, question
