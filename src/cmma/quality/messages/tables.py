"""What reading any table, or one of summaries, may note."""

from cmma.quality.messages.message import Message

MESSAGES = {
    "row_without_id": Message("Rows left out because they lack an id: {count}, in {files}."),
    "control_row": Message(
        "Rows of effects left out because their arm is the control: {count}, in {files}.", "routine"
    ),
    "dimension_row": Message(
        "Rows left out because they cover only a slice of the users: {count}, in {files}.", "routine"
    ),
    "line_of_text": Message("Lines below the header passed over because they have one cell only: {count}, in {files}."),
    "read_as_cp1252": Message(
        "What is not UTF-8 was read as Windows-1252 in {files}. If names look wrong, set `encoding`."
    ),
    "growthbook_cuped": Message(
        "With CUPED on, GrowthBook exports plain means with adjusted standard deviations, which understates the "
        "noise. Its files don't show this: make sure that CUPED was off."
    ),
    "growthbook_report": Message(
        "GrowthBook's reports passed over, as they may cover only a segment or some days: {count}, in {files}.",
        "routine",
    ),
    "read_as_log": Message(
        "{metric} is given as a ratio, such as a hazard or odds ratio, so its log is the effect, in {files}. A slope "
        "with it is on the log scale."
    ),
    "row_not_selected": Message("Rows left out by `where`: {count} ({share}), in {files}.", "routine"),
    "file_passed_over": Message(
        "Files passed over because of `exclude`, or a folder that starts with _: {count} ({files}).", "routine"
    ),
    "empty_file": Message("Files passed over because they have no rows to read: {count} ({files})."),
    "not_a_metric": Message(
        "{metric} is no candidate, though a pattern matches it: it does not look like a metric in {files}. If it "
        "is one, name it in full.",
        "routine",
    ),
    "named_after_file": Message(
        "Files without an experiment column, each read as one experiment named after it: {count} ({files}).", "routine"
    ),
    "read_as_zero_or_one": Message(
        "{metric} has no spread, so it is read as the number or share of units that did it, in {files}. If one "
        "unit can count twice, its noise is larger: add a spread."
    ),
    "read_as_relative": Message(
        "Effects read as shares of the control's level, as their header or a % sign says: {count}, in {files}. If"
        " they are percentage points, set relative = false on the source."
    ),
    "lift_read_as_absolute": Message(
        "Lifts read as absolute differences: {count}, in {files}. Set relative = true or false on the source."
    ),
    "variance_imprecise": Message(
        "Sums of squares with barely the digits to give a variance: {count}, in {files}. Their standard errors "
        "are rough; export the variance itself.",
        "prominent",
    ),
    "identical_rows": Message("Rows that repeat another and count once: {count}.", "routine"),
    "earlier_snapshot": Message(
        "Rows of earlier snapshots, which serve only to forecast running tests: {count}.", "routine"
    ),
}
