"""What reading unit rows may note."""

from cmma.quality.messages.message import Message

MESSAGES = {
    "unit_repeated": Message(
        "Units dropped from an experiment that lists them more than once: {count}, {share} of the units in "
        "{experiments}{holders}."
    ),
    "unit_in_two_arms": Message(
        "Units dropped from an experiment that has them in two arms: {count}, {share} of the units in {experiments}."
    ),
    "row_outside_test": Message(
        "Rows left out because their arm is ignored, or means that the unit is not in the test: {count}, {share} of "
        "those in {experiments}."
    ),
    "clustered": Message("Experiments whose errors are by cluster: {count} ({experiments}).", "routine"),
    "clustered_by_name": Message(
        'Experiments whose errors are by the column "cluster", because each of its values lies in one arm: {count} '
        "({experiments}). If each unit was randomised alone, map `cluster` to the column of units."
    ),
    "not_clustered": Message(
        "Experiments whose errors are by unit, because their clusters are spread over the arms as if each unit had "
        "been randomised alone: {count} ({experiments}). If that is not so, map another column to `cluster`.",
        "prominent",
    ),
    "cluster_in_two_arms": Message(
        "Clusters dropped from an experiment that has them in two arms: {count}, {share} of those in {experiments}."
    ),
    "empty_cells_exclude": Message(
        "Empty cells of {metric}: {count}, in {experiments}. Their trials are excluded for {metric}; to keep "
        'them, set empty_cells = "zero" or "drop" on the source.'
    ),
    "empty_cells_zero": Message(
        "Empty cells of {metric} read as 0, as the source sets: {count}, {share} of those in {experiments}."
    ),
    "empty_cells_drop": Message(
        "Units dropped for an empty cell, as the source sets: {count}, {share} of those in {experiments}."
    ),
    "unit_without_id": Message(
        "Rows kept without a check for repeats, because they have no unit id: {count}, in {experiments}."
    ),
    "adjuster_empty": Message(
        "Empty cells of {metric} read as 0, which is safe for a metric that only adjusts another: {count} ({share}).",
        "routine",
    ),
}
