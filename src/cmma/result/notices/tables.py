"""What reading any table, or one of summaries, may note."""

from cmma.result.notices.template import Template

TEMPLATES = {
    "row_without_id": Template("Rows left out because they lack an id: {count:,}, in {files:some}."),
    "control_row": Template(
        "Rows of effects left out because their arm is the control: {count:,}, in {files:some}.", "routine"
    ),
    "dimension_row": Template(
        "Rows left out because they cover only a slice of the users: {count:,}, in {files:some}.", "routine"
    ),
    "other_dimension": Template(
        "Rows left out because they break the same users down in another way: {count:,}, in {files:some}."
    ),
    "growthbook_segment": Template(
        "Results that cover only a segment or a filter: {count:,}, in {files:some}. GrowthBook's list of results may "
        "give a report in place of an experiment's own result, so save /experiments/:id/results, or use `api`.",
        "prominent",
    ),
    "growthbook_release_unknown": Template(
        "Experiments whose released variation is not among their results, so that they count as no launch: {count:,} "
        "({experiments:some}). Give `shipped` in an experiments source."
    ),
    "after_end": Template(
        "Rows left out because they are from after their experiment's end: {count:,}, in {experiments:some}.", "routine"
    ),
    "line_of_text": Template(
        "Lines below the header passed over because they have one cell only: {count:,}, in {files:some}."
    ),
    "growthbook_cuped": Template(
        "With CUPED on, GrowthBook exports plain means with adjusted standard deviations, which understates the "
        "noise. Its results don't show this: make sure that CUPED was off when they were made."
    ),
    "growthbook_report": Template(
        "GrowthBook's reports passed over, as they may cover only a segment or some days: {count:,}, in {files:some}.",
        "routine",
    ),
    "read_as_log": Template(
        "{metric} is given as a ratio, such as a hazard or odds ratio, so its log is the effect, in {files:some}. A "
        "slope with it is on the log scale."
    ),
    "row_not_selected": Template("Rows left out by `where`: {count:,} ({share:percent}), in {files:some}.", "routine"),
    "file_passed_over": Template(
        "Files passed over because of `exclude`, or a folder that starts with _: {count:,} ({files:some}).", "routine"
    ),
    "empty_file": Template("Files passed over because they have no rows to read: {count:,} ({files:some})."),
    "not_a_metric": Template(
        "{metric} is no candidate, though a pattern matches it: it does not look like a metric in {files:some}. If it"
        " is one, name it in full.",
        "routine",
    ),
    "named_after_file": Template(
        "Files without an experiment column, each read as one experiment named after it: {count:,} ({files:some}).",
        "routine",
    ),
    "read_as_zero_or_one": Template(
        "{metric} has no spread, so it is read as the number or share of units that did it, in {files:some}. If one "
        "unit can count twice, its noise is larger: add a spread."
    ),
    "read_as_relative": Template(
        "Effects read as shares of the control's level, as their header or a % sign says: {count:,}, in {files:some}."
        " If they are percentage points, set relative = false on the source."
    ),
    "lift_read_as_absolute": Template(
        "Lifts read as absolute differences: {count:,}, in {files:some}. Set relative = true or false on the source."
    ),
    "variance_imprecise": Template(
        "Sums of squares with barely the digits to give a variance: {count:,}, in {files:some}. Their standard errors"
        " are rough; export the variance itself.",
        "prominent",
    ),
    "identical_rows": Template("Rows that repeat another and count once: {count:,}.", "routine"),
    "earlier_snapshot": Template(
        "Rows of earlier snapshots, which serve only to forecast running tests: {count:,}.", "routine"
    ),
}
