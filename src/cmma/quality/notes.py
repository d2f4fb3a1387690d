"""What was left out or read in a special way without costing a trial, in words and with counts."""

from collections.abc import Mapping, Sequence

import pandas as pd

from cmma.common.text import count, listing
from cmma.config import Config
from cmma.quality.experiments import MISSING_OR_LEVEL, Fact
from cmma.result import notices
from cmma.result.notices import TEMPLATES, Note
from cmma.store.queries import Connection, column, literals

# The reasons of each rank: the readers', and those that validation words itself.
ROUTINE = (*(reason for reason in TEMPLATES if TEMPLATES[reason].rank == "routine"), "arm_ignored", "adjusted")
PROMINENT = (
    *(reason for reason in TEMPLATES if TEMPLATES[reason].rank == "prominent"),
    "missing_pages",
    "unit_differs",
    "denominator_moves",
    "not_adjusted",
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
        select reason, metric, sum(affected), sum(total), list(distinct experiment), list(distinct file),
            list(distinct [file, example])
        from notes where affected > 0 group by reason, metric order by reason, metric"""
    ).fetchall()
    notes = []
    for reason, metric, affected, total, experiments, files, examples in rows:
        share = affected / total if total else None
        holders = _files_with(db, experiments) if reason == "unit_repeated" else ""
        notes.append(
            notices.note(
                reason,
                affected,
                metric,
                share,
                experiments=experiments,
                files=files,
                holders=holders,
                examples=examples,
            )
        )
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
        where reason in ('unit_in_two_arms', 'cluster_in_two_arms')
            and affected > greatest({_MANY_CROSSOVERS} * total, {_FEWEST_CROSSOVERS})""",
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


def design_notes(config: Config, names: pd.Index, facts: Mapping[str, Fact], times: pd.DataFrame) -> list[Note]:
    """Notes on doubtful dates, names and levels.

    `times` is the timeline of the experiments that are used.
    """
    notes = []
    if endless := list(times.index[times["endless"]]):
        message = (
            f"There is no end for {count(len(endless), 'experiment')} ({listing(endless, 3)}). They are taken as "
            "ended. If one is still running, give it a planned end."
        )
        notes.append(note("taken_as_ended", endless, message))
    start = facts["start"]
    if not (config.since or config.until) and (unclear := list(names[start.text.notna() & start.sole_number.isna()])):
        message = (
            f"The start is no date, or is given as several, in {count(len(unclear), 'experiment')} "
            f"({listing(unclear, 3)}). They are kept, and dated by their end if they have one."
        )
        notes.append(note("unclear_start", unclear, message))
    for name in config.covariates:
        if odd := [text for text in facts[name].text.dropna() if text.lower() in MISSING_OR_LEVEL]:
            message = f'"{odd[0]}" counts as a level of {name}. If it means unknown, leave the cell empty.'
            notes.append(note("level_like_missing", odd, message))
    return notes


def note(reason: str, items: Sequence[str], message: str, metric: str | None = None) -> Note:
    return Note(reason=reason, metric=metric, count=len(items), share=None, message=message)


def _some(names: Sequence[str | None]) -> str:
    return listing(sorted(filter(None, names)), 3)
