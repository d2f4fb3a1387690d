"""What reading assignments, events and searches may note."""

from cmma.result.notices.template import Template, some
from cmma.result.numbers import percent


def _row_without_time(count: int, share: float, files: list[str], examples: list[list[str]], **_: object) -> str:
    return (
        f"Rows left out because their time is missing or unreadable, such as {some({cell for _, cell in examples})}: "
        f"{count:,} ({percent(share)}), in {some(files)}."
    )


def _stray_time(count: int, examples: list[list[str]], **_: object) -> str:
    files = some(f"{file} ({day})" for file, day in examples)
    return f"Rows left out because their time lies far outside the rest: {count:,}, in {files}."


TEMPLATES = {
    "row_without_time": Template(_row_without_time),
    "stray_time": Template(_stray_time),
    "exposed_before_start": Template(
        "Units left out because they were exposed only before the experiment's start: {count:,}, in {experiments:some}."
    ),
    "exposed_after_end": Template(
        "Units left out because their first exposure is after the experiment's end: {count:,}, in {experiments:some}."
    ),
    "window_incomplete": Template(
        "Units left out because their window is not complete: {count:,}, {share:percent} of those in"
        " {experiments:some}.",
        "routine",
    ),
    "no_end": Template(
        "Experiments with no end date: {count:,} ({experiments:some}). Their events count up to the end of the log, "
        "or of window_days, which dilutes the effects. Add an experiments source with an `end` column.",
        "prominent",
    ),
    "days_not_covered": Template(
        "Days of an experiment on which the log has no events for {metric}: {count:,}, in {experiments:some}. Its "
        "effects there are too small.",
        "prominent",
    ),
    "history_not_covered": Template(
        "Days before an experiment on which the log has no events for {metric}: {count:,}, in {experiments:some}. The"
        " adjustment there removes less noise."
    ),
    "event_of_unknown_unit": Template("Events of units that no experiment has: {count:,}, in {files:some}.", "routine"),
    "events_match_few_units": Template(
        "Events for {metric} that match no unit: {count:,} ({share:percent}), which is far more than for other "
        'metrics. If they carry another id, add an identities source; if not, set unknown_units = "ignore" on the '
        "log.",
        "prominent",
    ),
    "alias_of_several_units": Template(
        "Aliases that are not joined, because each belongs to several units: {count:,} ({share:percent}), in "
        "{files:some}. To join several devices to one account, make the account the `unit`.",
        "prominent",
    ),
    "event_repeated": Template("Copies of events that were left out: {count:,}, in {files:some}."),
    "identical_events": Template(
        "Events that are identical to another, and count, since chance explains so few: {count:,}.", "routine"
    ),
    "event_value_empty": Template("Events ignored for {metric}, because their value is empty: {count:,}."),
    "event_value_unreadable": Template(
        "Events whose value for {metric} is not a number: {count:,}, in {files:some}. The trials that they fall in "
        "are excluded for it."
    ),
    "daily_events": Template(
        "Events that have a date and no time of day: {count:,}, in {files:some}. Dates are compared, so the whole day"
        " of exposure counts."
    ),
    "daily_exposures": Template(
        "Exposures that have a date and no time of day: {count:,}, in {files:some}. Events count from the start of "
        "that day."
    ),
    "mixed_time_zones": Template(
        "Times with no time zone, read as UTC beside others that have one: {count:,}, in {files:some}. Set `timezone`"
        " on their source.",
        "prominent",
    ),
    "empty_relevance": Template(
        "Search results read as not relevant, because their relevance is empty: {count:,} ({share:percent})."
    ),
    "search_without_id": Template("Searches left out because an id is missing: {count:,} ({share:percent})."),
    "search_with_unreadable_position": Template(
        "Searches left out because a position is not a whole number: {count:,} ({share:percent})."
    ),
    "search_with_position_below_1": Template(
        "Searches left out because a position is 0 or less: {count:,} ({share:percent})."
    ),
    "search_with_repeated_position": Template(
        "Searches left out because a position is repeated: {count:,} ({share:percent})."
    ),
    "search_with_unreadable_relevance": Template(
        "Searches left out because a relevance is not a number: {count:,} ({share:percent})."
    ),
    "search_without_time": Template(
        "Searches left out because their time is missing or unreadable: {count:,} ({share:percent})."
    ),
    "search_of_unknown_unit": Template("Searches left out because their unit is unknown: {count:,} ({share:percent})."),
}
