"""What reading unit rows may note."""

from cmma.result.notices.template import Template, some
from cmma.result.numbers import percent


def _unit_repeated(count: int, share: float, experiments: list[str], holder_files: list[str], **_: object) -> str:
    files = f" ({some(holder_files)})" if len(holder_files) > 1 else ""
    return (
        f"Units dropped from an experiment that lists them more than once: {count:,}, {percent(share)} of the units in "
        f"{some(experiments)}{files}."
    )


TEMPLATES = {
    "unit_repeated": Template(_unit_repeated),
    "unit_in_two_arms": Template(
        "Units dropped from an experiment that has them in two arms: {count:,}, {share:percent} of the units in "
        "{experiments:some}."
    ),
    "row_outside_test": Template(
        "Rows left out because their arm is ignored, or means that the unit is not in the test: {count:,}, "
        "{share:percent} of those in {experiments:some}."
    ),
    "unit_without_day": Template(
        "Units left out because they have no day of exposure, in an experiment whose split changed: {count:,}, "
        "{share:percent} of those in {experiments:some}."
    ),
    "clustered": Template("Experiments whose errors are by cluster: {count:,} ({experiments:some}).", "routine"),
    "clustered_by_name": Template(
        'Experiments whose errors are by the column "cluster", because each of its values lies in one arm: {count:,} '
        "({experiments:some}). If each unit was randomised alone, map `cluster` to the column of units."
    ),
    "not_clustered": Template(
        "Experiments whose errors are by unit, because their clusters are spread over the arms as if each unit had "
        "been randomised alone: {count:,} ({experiments:some}). If that is not so, map another column to `cluster`.",
        "prominent",
    ),
    "cluster_in_two_arms": Template(
        "Clusters dropped from an experiment that has them in two arms: {count:,}, {share:percent} of those in "
        "{experiments:some}."
    ),
    "empty_cells_exclude": Template(
        "Empty cells of {metric}: {count:,}, in {experiments:some}. Their trials are excluded for {metric}; to keep "
        'them, set empty_cells = "zero" or "drop" on the source.'
    ),
    "empty_cells_zero": Template(
        "Empty cells of {metric} read as 0, as the source sets: {count:,}, {share:percent} of those in "
        "{experiments:some}."
    ),
    "empty_cells_drop": Template(
        "Units dropped for an empty cell, as the source sets: {count:,}, {share:percent} of those in "
        "{experiments:some}."
    ),
    "unit_without_id": Template(
        "Rows kept without a check for repeats, because they have no unit id: {count:,}, in {experiments:some}."
    ),
    "adjuster_empty": Template(
        "Empty cells of {metric} read as 0, which is safe for a metric that only adjusts another: {count:,} "
        "({share:percent}).",
        "routine",
    ),
}
