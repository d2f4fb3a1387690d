"""From all that was read to one set of rows for each arm: the tables `analysed_moments` and `analysed_effects`.

`analysed_snapshots` has the snapshots that those two lack, and `analysed_strata` the moments by period.
What was read stays as it is, so that the next run can
carry it over whatever its settings.
"""

from collections.abc import Mapping
from dataclasses import asdict

import pandas as pd

from cmma.common.errors import ambiguous
from cmma.common.text import count, listing, quoted
from cmma.config import Source
from cmma.quality.labels import Relabelling, relabel
from cmma.result.notices import Note
from cmma.sources.design.outside import named_controls
from cmma.sources.design.strata import CLUSTERS, PERIOD
from cmma.sources.vanished import adds_up
from cmma.store.queries import Connection, append, column, literal, literals, query, scalar

_TABLES = {
    "analysed_moments": "arm_moments",
    "analysed_effects": "given_effects",
    "analysed_snapshots": "arm_snapshots",
}
_MESSAGES = {
    "arm_ignored": "Arms left out by ignore_arms: {count} ({labels}).",
    "arm_not_randomised": "Groups left out because their units were not randomised into them: {count} ({labels}).",
    "arm_adds_up": "Rows left out because they add up the other arms: {count} ({labels}).",
    "arm_renamed": (
        "Arms that go by two labels, and count as one: {count} ({labels}). If they differ, rename one of them."
    ),
}
# Of the steps from one snapshot to the next, the count falls in about half if each row is one day's.
_FALLING = 0.15


def gather_arms(db: Connection, sources: Mapping[str, Source]) -> list[Note]:
    """Fill the three tables, and return notes on the arms and downloads that were merged or left out."""
    changes = relabel(db.execute(query("validate/arm_sightings")).df(), sources, named_controls(db))
    db.execute(
        "create or replace temp table relabelled (experiment text, arm_key text, label text, reason text, arm text)"
    )
    append(db, "relabelled", pd.DataFrame(map(asdict, changes), dtype="string"))
    for table, read in _TABLES.items():
        db.execute(
            f"""create or replace temp table {table} as
            select rows.* replace (coalesce(relabelled.arm, rows.arm) as arm), rows.arm as label
            from {read} as rows
            left join relabelled on rows.experiment = relabelled.experiment and lower(rows.arm) = relabelled.arm_key
            where relabelled.arm is not null or relabelled.reason is null"""
        )
    is_stratum = f"starts_with(side, '{PERIOD}') or starts_with(side, '{CLUSTERS}')"
    db.execute(
        f"""create or replace temp table analysed_strata as
        select * exclude (side), starts_with(side, '{CLUSTERS}') as counts_clusters,
            split_part(side, ' ', 2)::bigint as period_start
        from analysed_snapshots where {is_stratum};
        delete from analysed_snapshots where {is_stratum}"""
    )
    # Rows without a file come from units, and an arm's two labels then hold different ones.
    db.execute(
        """create or replace temp table analysed_snapshots as
        select * exclude (label), false as is_period,
            if(file is null and experiment in (select experiment from relabelled where arm is not null), label, null)
                as piece
        from analysed_snapshots"""
    )
    notes = [
        _note(reason, its_changes)
        for reason in _MESSAGES
        if (its_changes := [change for change in changes if change.reason == reason])
    ]
    of_units = [key for key, source in sources.items() if source.kind in ("units", "assignments")]
    if any(change.arm for change in changes):
        is_renamed = "experiment in (select experiment from relabelled where arm is not null)"
        pool(db, f"(file is null or source in {literals(of_units)}) and {is_renamed}", "label")
    has_rows = column(db, "select distinct source from analysed_moments where file is not null")
    for key, source in sources.items():
        if key in has_rows and adds_up(source):
            _pool_periods(db, f"source = {literal(key)}")
        elif key in has_rows and key not in of_units:
            notes += _settle_downloads(db, f"source = {literal(key)}", source)
    db.execute("alter table analysed_moments drop column label; alter table analysed_effects drop column label")
    return notes


def _note(reason: str, changes: list[Relabelling]) -> Note:
    labels = dict.fromkeys(
        f'"{change.label}" as "{change.arm}"' if change.arm else f'"{change.label}"' for change in changes
    )
    message = _MESSAGES[reason].format(count=f"{len(changes):,}", labels=listing(labels, 4))
    return Note(reason=reason, metric=None, count=len(changes), share=None, message=message)


def _pool_periods(db: Connection, of_source: str) -> None:
    """Add up the periods of an additive source.

    A day that several downloads have counts once, from the one that has the most units for it.
    """
    db.execute(
        f"""delete from analysed_moments where {of_source} and snapshot is not null
            and (experiment, snapshot, metric, file) in (
            select experiment, snapshot, metric, file from analysed_moments where {of_source} and metric = other_metric
            group by experiment, snapshot, metric, file
            qualify row_number() over (partition by experiment, snapshot, metric
                order by sum(n) desc, file desc) > 1)"""
    )
    # The nth row of a file about one arm and pair of terms is taken to be about the same units as the nth of another
    # pair.
    pool(
        db,
        of_source,
        "(file, snapshot, row_number() over (partition by file, snapshot, experiment, arm, side, metric, "
        "other_metric order by rowid))::text",
    )
    db.execute(
        """insert into analysed_snapshots by name
        select * exclude (label, part), true as is_period, part as piece from parts where snapshot is not null"""
    )


def pool(db: Connection, condition: str, part: str) -> None:
    """Add up the rows of `analysed_moments` that meet `condition`. The SQL `part` tells their sets of units apart."""
    db.execute(
        f"""create or replace temp table parts as
        select * replace (min(arm) over (partition by experiment, lower(arm)) as arm), {part} as part
        from analysed_moments where {condition} qualify n is distinct from 0;
        delete from analysed_moments where {condition};
        insert into analysed_moments by name {query("validate/pooled_moments")}"""
    )


def _settle_downloads(db: Connection, of_source: str, source: Source) -> list[Note]:
    """Require snapshots to be cumulative, and put downloads that have no date in the order of their counts."""
    is_cumulative = source.rows is not None or source.kind in ("growthbook", "statsig")
    if not is_cumulative:
        _require_cumulative(db, of_source, source)
    db.execute(f"create or replace temp table downloads as {query('validate/downloads', condition=of_source)}")
    overlapping, everywhere, files = db.execute(
        "select count(distinct experiment), count(distinct (experiment, file)), list(distinct file) from downloads"
    ).fetchall()[0]
    if not overlapping or source.rows == "whole":
        return []
    in_all = scalar(db, f"select count(distinct (experiment, file)) from analysed_moments where {of_source}")
    if not is_cumulative and everywhere == in_all and overlapping > 2:
        raise ambiguous(
            source.location,
            f"{listing(sorted(files), 3)} all have the same {count(overlapping, 'experiment')}, with different counts",
            ("they are downloads of the same results at different times", {"rows": "cumulative"}),
            ("each file has other units, such as one day's or one country's", {"rows": "additive"}),
        )
    db.execute(
        f"""delete from analysed_moments where {of_source} and snapshot is null
        and (experiment, file) in (select experiment, file from downloads where not is_largest)"""
    )
    message = (
        f"Experiments that several files give with different counts, each read from the file with the most "
        f"units: {overlapping:,}."
    )
    return [Note(reason="earlier_download", metric=None, count=overlapping, share=None, message=message)]


def _require_cumulative(db: Connection, of_source: str, source: Source) -> None:
    steps, falls, example = db.execute(
        f"""select count(*), count(*) filter (where n < 0.99 * before),
            min((experiment, arm, before, n)) filter (where n < 0.99 * before)
        from (
            select experiment, arm, max(n) as n, lag(max(n)) over (partition by experiment, arm, side
                order by snapshot) as before
            from analysed_moments where {of_source} and snapshot is not null group by experiment, arm, side, snapshot
        ) where before is not null"""
    ).fetchall()[0]
    if falls > max(_FALLING * steps, 2):
        experiment, arm, before, after = example
        raise ambiguous(
            source.location,
            f"the count falls from one {quoted([source.columns.get('snapshot', 'snapshot')])} to the next in "
            f"{falls:,} of {steps:,} steps, as from {before:g} to {after:g} in {experiment}/{arm}, so the rows are "
            "not cumulative. Days can be pooled only if no unit is counted on two of them; otherwise export totals "
            "for each whole experiment",
            ("each unit is counted on one day only", {"rows": "additive"}),
            ("only the latest rows count after all", {"rows": "cumulative"}),
        )
