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
