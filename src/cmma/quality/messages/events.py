"""What reading assignments, events and searches may note."""

from cmma.quality.messages.message import Message

MESSAGES = {
    "row_without_time": Message(
        "Rows left out because their time is missing or unreadable, such as {experiments}: {count} ({share}), in "
        "{files}."
    ),
    "stray_time": Message("Rows left out because their time lies far outside the rest: {count}, in {files}."),
    "exposed_before_start": Message(
        "Units left out because they were exposed only before the experiment's start: {count}, in {experiments}."
    ),
    "exposed_after_end": Message(
        "Units left out because their first exposure is after the experiment's end: {count}, in {experiments}."
    ),
    "window_incomplete": Message(
        "Units left out because their window is not complete, as the source sets: {count}, {share} of those in "
        "{experiments}.",
        "routine",
    ),
    "no_end": Message(
        "Experiments with no end date: {count} ({experiments}). Their events count up to the end of the log, or "
        "of window_days, which dilutes the effects. Add an experiments source with an `end` column.",
        "prominent",
    ),
    "days_not_covered": Message(
        "Days of an experiment on which the log has no events for {metric}: {count}, in {experiments}. Its "
        "effects there are too small.",
        "prominent",
    ),
    "history_not_covered": Message(
        "Days before an experiment on which the log has no events for {metric}: {count}, in {experiments}. The "
        "adjustment there removes less noise."
    ),
    "event_of_unknown_unit": Message("Events of units that no experiment has: {count}, in {files}.", "routine"),
    "events_match_few_units": Message(
        "Events for {metric} that match no unit: {count} ({share}), which is far more than for other metrics. If they "
        'carry another id, add an identities source; if not, set unknown_units = "ignore" on the log.',
        "prominent",
    ),
    "alias_of_several_units": Message(
        "Aliases that are not joined, because each belongs to several units: {count} ({share}), in {files}. To join "
        "several devices to one account, make the account the `unit`.",
        "prominent",
    ),
    "event_repeated": Message("Copies of events that were left out: {count}, in {files}."),
    "identical_events": Message(
        "Events that are identical to another, and count, since chance explains so few: {count}.", "routine"
    ),
    "event_value_empty": Message("Events ignored for {metric}, because their value is empty: {count}."),
    "event_value_unreadable": Message(
        "Events whose value for {metric} is not a number: {count}, in {files}. The trials that they fall in are "
        "excluded for it."
    ),
    "daily_events": Message(
        "Events that have a date and no time of day: {count}, in {files}. Dates are compared, so the whole day of"
        " exposure counts."
    ),
    "daily_exposures": Message(
        "Exposures that have a date and no time of day: {count}, in {files}. Events count from the start of that day."
    ),
    "mixed_time_zones": Message(
        "Times with no time zone, read as UTC beside others that have one: {count}, in {files}. Set `timezone` on"
        " their source.",
        "prominent",
    ),
    "empty_relevance": Message(
        "Search results read as not relevant, because their relevance is empty: {count} ({share})."
    ),
    "search_without_id": Message("Searches left out because an id is missing: {count} ({share})."),
    "search_with_unreadable_position": Message(
        "Searches left out because a position is not a whole number: {count} ({share})."
    ),
    "search_with_position_below_1": Message("Searches left out because a position is 0 or less: {count} ({share})."),
    "search_with_repeated_position": Message("Searches left out because a position is repeated: {count} ({share})."),
    "search_with_unreadable_relevance": Message(
        "Searches left out because a relevance is not a number: {count} ({share})."
    ),
    "search_without_time": Message("Searches left out because their time is missing or unreadable: {count} ({share})."),
    "search_of_unknown_unit": Message("Searches left out because their unit is unknown: {count} ({share})."),
}
