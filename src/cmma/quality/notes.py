"""What was left out or read in a special way without costing a trial, in words and with counts."""

from collections.abc import Sequence

from cmma.common.text import count, listing
from cmma.config import Config
from cmma.result.model import Note
from cmma.result.numbers import percent
from cmma.store.queries import Connection, column, literals

_SEARCHES = "Searches left out because {}: {{count}} ({{share}})."
_MESSAGES = {
    "unit_repeated": "Units dropped from an experiment that lists them more than once: {count}, "
    "{share} of the units in {experiments}{holders}.",
    "unit_in_two_arms": "Units dropped from an experiment that has them in two arms: {count}, "
    "{share} of the units in {experiments}.",
    "empty_cells_exclude": "Empty cells of {metric}: {count}, in {experiments}. Their trials are excluded for "
    '{metric}; to keep them, set empty_cells = "zero" or "drop" on the source.',
    "empty_cells_zero": "Empty cells of {metric} read as 0, as the source sets: {count}, "
    "{share} of those in {experiments}.",
    "empty_cells_drop": "Units dropped for an empty cell, as the source sets: {count}, "
    "{share} of those in {experiments}.",
    "row_without_id": "Rows left out because they lack an id: {count}, in {files}.",
    "unit_without_id": (
        "Rows kept without a check for repeats, because they have no unit id: {count}, in {experiments}."
    ),
    "control_row": "Rows of effects left out because their arm is the control: {count}, in {files}.",
    "dimension_row": "Rows left out because they cover only a slice of the users: {count}, in {files}.",
    "line_of_text": "Lines below the header passed over because they have one cell only: {count}, in {files}.",
    "read_as_cp1252": "What is not UTF-8 was read as Windows-1252 in {files}. If names look wrong, set `encoding`.",
    "growthbook_cuped": "With CUPED on, GrowthBook exports plain means with adjusted standard deviations, which "
    "understates the noise. Its files don't show this: make sure that CUPED was off.",
    "row_not_selected": "Rows left out by `where`: {count} ({share}), in {files}.",
    "file_passed_over": "Files passed over because of `exclude`, or a folder that starts with _: {count} ({files}).",
    "empty_file": "Files passed over because they have no rows to read: {count} ({files}).",
    "not_a_metric": (
        "{metric} is no candidate, though a pattern matches it: it does not look like a metric in {files}. If it is "
        "one, name it in full."
    ),
    "named_after_file": (
        "Files without an experiment column, each read as one experiment named after it: {count} ({files})."
    ),
    "read_as_zero_or_one": "{metric} has no spread, so it is read as the number or share of units that "
    "did it, in {files}. "
    "If one unit can count twice, its noise is larger: add a spread.",
    "read_as_relative": "Effects read as shares of the control's level, as their header or a % sign says: "
    "{count}, in {files}. "
    "If they are percentage points, set relative = false on the source.",
    "lift_read_as_absolute": (
        "Lifts read as absolute differences: {count}, in {files}. Set relative = true or false on the source."
    ),
    "variance_imprecise": "Sums of squares with barely the digits to give a variance: {count}, in "
    "{files}. Their standard "
    "errors are rough; export the variance itself.",
    "identical_rows": "Rows that repeat another and count once: {count}.",
    "earlier_snapshot": "Rows of earlier snapshots, which serve only to forecast running tests: {count}.",
    "adjuster_empty": (
        "Empty cells of {metric} read as 0, which is safe for a metric that only adjusts another: {count} ({share})."
    ),
    "row_without_time": "Rows left out because their time is missing or unreadable: {count} ({share}), in {files}.",
    "exposed_after_end": (
        "Units left out because their first exposure is after the experiment's end: {count}, in {experiments}."
    ),
    "window_incomplete": (
        "Units left out because their window is not complete, as the source sets: {count}, {share} of those "
        "in {experiments}."
    ),
    "no_end": (
        "Experiments with no end date: {count} ({experiments}). Their events count up to the end of the log, or of "
        "window_days, which dilutes the effects. Add an experiments source with an `end` column."
    ),
    "days_not_covered": (
        "Days of an experiment on which the log has no events for {metric}: {count}, in {experiments}. Its effects "
        "there are too small."
    ),
    "history_not_covered": (
        "Days before an experiment on which the log has no events for {metric}: {count}, in {experiments}. The "
        "adjustment there removes less noise."
    ),
    "event_of_unknown_unit": "Events of units that no experiment has: {count}, in {files}.",
    "event_value_empty": "Events ignored for {metric}, because their value is empty: {count}.",
    "event_value_unreadable": (
        "Events whose value for {metric} is not a number: {count}, in {files}. The trials that they fall in "
        "are excluded for it."
    ),
    "daily_events": (
        "Events that have a date and no time of day: {count}, in {files}. Dates are compared, so the whole day "
        "of exposure counts."
    ),
    "daily_exposures": (
        "Exposures that have a date and no time of day: {count}, in {files}. Events count from the start of that day."
    ),
    "mixed_time_zones": (
        "Times with no time zone, read as UTC beside others that have one: {count}, in {files}. Set "
        "`timezone` on their source."
    ),
    "empty_relevance": "Search results read as not relevant, because their relevance is empty: {count} ({share}).",
    "search_without_id": _SEARCHES.format("an id is missing"),
    "search_with_unreadable_position": _SEARCHES.format("a position is not a whole number"),
    "search_with_position_below_1": _SEARCHES.format("a position is 0 or less"),
    "search_with_repeated_position": _SEARCHES.format("a position is repeated"),
    "search_with_unreadable_relevance": _SEARCHES.format("a relevance is not a number"),
    "search_without_time": _SEARCHES.format("their time is missing or unreadable"),
    "search_of_unknown_unit": _SEARCHES.format("their unit is unknown"),
}
# Reading these is the normal case, and no cause for a warning.
ROUTINE = (
    "earlier_snapshot",
    "dimension_row",
    "control_row",
    "identical_rows",
    "row_not_selected",
    "file_passed_over",
    "named_after_file",
    "not_a_metric",
    "arm_ignored",
    "adjusted",
    "adjuster_empty",
    "event_of_unknown_unit",
    "window_incomplete",
)
# These belong on the report's first screen.
PROMINENT = (
    "missing_pages",
    "unit_differs",
    "variance_imprecise",
    "denominator_moves",
    "no_end",
    "days_not_covered",
    "not_adjusted",
    "mixed_time_zones",
    "many_in_two_arms",
)

_MANY_CROSSOVERS, _FEWEST_CROSSOVERS = 0.05, 10
# Concentration is 1 / k where k units carry an arm's variance equally, and 3 / n among n normal values.
_DOMINANT_SHARE, _DOMINANT_UNITS = 1 / 6, 200


def read_notes(db: Connection, config: Config) -> list[Note]:
    """A note for each reason and metric in the table `read_notes`, and for rows that repeat or are superseded."""
    wanted = f"metric = other_metric and metric in {literals(config.recipe.terms)}"
    rows = db.execute(
        f"""with summaries as (
            select experiment, lower(arm) as arm, side, metric, snapshot, n, mean, covariance
            from analysed_moments where {wanted} and side is distinct from 'control'
            union all by name
            select experiment, lower(arm) as arm, metric, effect, covariance from analysed_effects where {wanted}
        ), notes as (
            from read_notes
            where (metric is null or metric in {literals(config.recipe.names)} or reason = 'not_a_metric')
                and reason not in ('page', 'last_page')
            union all by name
            select 'identical_rows' as reason,
                count(*) - (select count(*) from (select distinct * from summaries)) as affected
            from summaries
            union all by name
            select 'earlier_snapshot' as reason, count(*) as affected
            from (from summaries qualify snapshot < max(snapshot) over (partition by experiment, arm))
        )
        select reason, metric, sum(affected), sum(total), list(distinct experiment), list(distinct file)
        from notes where affected > 0 group by reason, metric order by reason, metric"""
    ).fetchall()
    notes = []
    for reason, metric, affected, total, experiments, files in rows:
        share = affected / total if total else None
        message = _MESSAGES[reason].format(
            count=f"{affected:,}",
            share=percent(share),
            metric=metric,
            experiments=_some(experiments),
            files=_some(files),
            holders=_files_with(db, experiments) if reason == "unit_repeated" else "",
        )
        notes.append(Note(reason=reason, metric=metric, count=affected, share=share, message=message))
    return notes


def _files_with(db: Connection, experiments: Sequence[str]) -> str:
    files = column(db, f"select distinct file from file_arms where experiment in {literals(experiments)}")
    return f" ({_some(files)})" if len(files) > 1 else ""


def page_notes(db: Connection) -> list[Note]:
    """A note for each paged download that has more results than its source's files make up."""
    rows = db.execute(
        """select sum(affected), total, list(file) from read_notes where reason in ('page', 'last_page')
        group by source, total having bool_or(reason = 'page') and (sum(affected) < total or total = 0)
        qualify total = max(total) over (partition by source) order by all"""
    ).fetchall()
    return [
        note(
            "missing_pages",
            files,
            f"The download is not complete: {_some(files)} {'is one page' if len(files) == 1 else 'are pages'} with "
            f"the oldest {fetched:,} of {total or 'more'} results. Fetch the rest by raising `offset` until "
            f"hasMore is false.",
        )
        for fetched, total, files in rows
    ]


def crossover_notes(db: Connection) -> list[Note]:
    """A note if many units were in two arms.

    Only a unit that comes back can be seen in two arms, so dropping many leaves the less engaged.
    """
    experiments = column(
        db,
        f"""select distinct experiment from read_notes
        where reason = 'unit_in_two_arms' and affected > greatest({_MANY_CROSSOVERS} * total, {_FEWEST_CROSSOVERS})""",
    )
    message = (
        f"Over {_MANY_CROSSOVERS:.0%} of the units were in two arms, and were dropped, in "
        f"{count(len(experiments), 'experiment')} ({_some(experiments)}). That can bias their effects. If an arm was "
        "renamed while it ran, give it one name; otherwise consider `leave_out`."
    )
    return [note("many_in_two_arms", experiments, message)] if experiments else []


def heavy_tail_notes(db: Connection, config: Config) -> list[Note]:
    """A note for each metric in which, in effect, six units or fewer carry the variance of an arm of hundreds."""
    rows = db.execute(
        f"""select metric, list(distinct experiment)
        from trial_arms semi join kept_moments using (experiment, arm, metric)
        where concentration >= {_DOMINANT_SHARE} and n >= {_DOMINANT_UNITS} and covariance > 0
        group by metric order by metric"""
    ).fetchall()
    return [
        note(
            "heavy_tails",
            experiments,
            f"A handful of units dominate the effect on {metric} in {count(len(experiments), 'experiment')} "
            f"({_some(experiments)}). Consider a cap under [caps].",
            metric,
        )
        for metric, experiments in rows
        if metric not in config.caps
    ]


def note(reason: str, items: Sequence[str], message: str, metric: str | None = None) -> Note:
    return Note(reason=reason, metric=metric, count=len(items), share=None, message=message)


def _some(names: Sequence[str | None]) -> str:
    return listing(sorted(filter(None, names)), 3)
