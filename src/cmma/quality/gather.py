"""From all that was read to one set of rows for each arm.

What was read stays as it is, so that the next run can carry it over whatever its settings.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple

from cmma.common import limits
from cmma.common.errors import InputError, ambiguous
from cmma.common.text import count, listing, quoted, toml_value
from cmma.config import Config, Source
from cmma.config.recipe import ratio_parts
from cmma.quality.ends import cut_at_ends
from cmma.quality.labels import Relabelling, relabel
from cmma.result.notices import Note, note
from cmma.sources.design.outside import named_controls
from cmma.sources.design.strata import CLUSTERS, PERIOD
from cmma.sources.vanished import adds_up
from cmma.store.queries import (
    Connection,
    Relation,
    column,
    inline,
    literal,
    literals,
    materialise,
    named_rows,
    one_of,
    query,
    scalar,
    subquery,
    where,
)

# Of the steps from one snapshot to the next, the count falls in about half if each row is one day's.
_FALLING = 0.15


class Arm(NamedTuple):
    """A row of experiment_arms.sql."""

    experiment: str
    arm_key: str
    arm: str
    is_control: bool | None


@dataclass(frozen=True)
class Gathered:
    """The rows to analyse, in the layout of arm_moments.

    Each also has the `label` that it was read under, and its `look`, which is the age up to which it counts. Rows with
    a `piece` have yet to be pooled, and one that `is_period` counts towards every later snapshot too.

    Attributes:
        arms: By experiment.
        terms: Those that are paired.
        results: What the latest results are taken from.
        snapshots, summary_snapshots: The rows of every snapshot, and of those from summaries, if there are any.
        strata: Any moments by period, each with its `period_start` and whether it `counts_clusters`.
        changes: The labels that were left out or renamed.
        of_events: The sources whose ages are already those of their data.
        last_days: The day since 1970 that each experiment's data reach, where they are dated.
    """

    arms: dict[str, list[Arm]]
    terms: Relation
    results: Relation
    snapshots: Relation | None
    summary_snapshots: Relation | None
    strata: Relation | None
    changes: list[Relabelling]
    of_events: list[str]
    last_days: dict[str, int]
    notes: list[Note]


def gather(db: Connection, config: Config, sources: Mapping[str, Source]) -> Gathered:
    """Merge or leave out the labels, periods and downloads that are no results of their own."""
    # An export that gives a ratio whole may give its denominator too, to show whether experiments move it.
    denominators = [ratio_parts(name)[1] for name in (*config.analysed, *config.watched)]
    terms, metrics = (one_of([*names, *denominators]) for names in (config.recipe.terms, config.recipe.metrics))
    read, later, last_days, notes = cut_at_ends(db, metrics)
    sightings = named_rows(db, query("validate/arm_sightings", results=read, metrics=metrics))
    changes = relabel(sightings, sources, named_controls(db))
    of_units = [key for key, source in sources.items() if source.traits.has_units]
    results, extra = (_relabelled(db, rows, changes, of_units) for rows in (read, later))
    held = named_rows(
        db,
        """select source, count(distinct coalesce(file, '')) as files, count(snapshot) as dated from arm_moments
        group by source having count(file) > 0""",
    )
    if additive := [own.source for own in held if adds_up(sources[own.source])]:
        for key in additive:
            _require_other_units(db, where(results, f"source = {literal(key)}"), sources[key])
        results = materialise(db, subquery("validate/additive_periods", results=results, sources=literals(additive)))
    snapshots, strata = _snapshots_and_strata(db, results, extra, has_dates=any(own.dated for own in held))
    if additive or any(change.arm for change in changes):
        results = materialise(db, subquery("validate/pooled_moments", results=results))
    notes += _label_notes(changes)
    for key, files, dated in sorted(held, key=lambda own: list(sources).index(own.source)):
        source, is_own = sources[key], f"source = {literal(key)} and side is distinct from 'effect'"
        if key in (*additive, *of_units):
            continue
        if dated and not _is_cumulative(source):
            _require_cumulative(db, where(results, is_own), source)
        if files > 1 and source.rows != "whole":
            results, of_downloads = _without_earlier_downloads(db, results, is_own, source)
            notes += of_downloads
    arms = _experiment_arms(db, config, results, terms, sources)
    of_events = [key for key, source in sources.items() if source.kind == "assignments"]
    of_summaries = snapshots and where(snapshots, f"source not in {literals(of_units)}")
    return Gathered(arms, terms, results, snapshots, of_summaries, strata, changes, of_events, last_days, notes)


def _relabelled(db: Connection, rows: Relation, changes: list[Relabelling], of_units: list[str]) -> Relation:
    rows = Relation(
        f"(select *, arm as label, 'infinity'::double as look, null::text as piece, false as is_period from {rows})"
    )
    if not changes:
        return rows
    table = materialise(db, inline(changes, **dict.fromkeys(Relabelling._fields, "text")))
    return subquery("validate/relabelled", results=rows, changes=table, sources=literals(of_units))


def _snapshots_and_strata(
    db: Connection, results: Relation, extra: Relation, *, has_dates: bool
) -> tuple[Relation | None, Relation | None]:
    """`extra` has the rows of arm_snapshots. An experiment's phases are no snapshots, as they don't give its age."""
    is_stratum = f"coalesce(starts_with(side, '{PERIOD}') or starts_with(side, '{CLUSTERS}'), false)"
    kinds = column(db, f"select distinct {is_stratum} from arm_snapshots")
    snapshots = f"""(from (from {results} union all by name from {extra} where not {is_stratum})
        anti join (from experiment_facts where fact = 'has_phases') using (source, experiment)
        where isfinite(snapshot))"""
    strata = f"""(select * replace (coalesce(snapshot, look) as look), split_part(side, ' ', 2)::bigint as period_start,
        starts_with(side, '{CLUSTERS}') as counts_clusters from {extra} where {is_stratum})"""
    return Relation(snapshots) if has_dates or False in kinds else None, Relation(strata) if True in kinds else None


def _label_notes(changes: list[Relabelling]) -> list[Note]:
    notes = []
    for reason in ("arm_ignored", "arm_not_randomised", "arm_adds_up", "arm_renamed"):
        if labels := [(change.label, change.arm) for change in changes if change.reason == reason]:
            notes.append(note(reason, len(labels), labels=list(dict.fromkeys(labels))))
    return notes


def _experiment_arms(
    db: Connection, config: Config, results: Relation, terms: Relation, sources: Mapping[str, Source]
) -> dict[str, list[Arm]]:
    labels = ", ".join(f"({literal(key)}, {literals(source.control)})" for key, source in sources.items())
    rows = db.execute(query("validate/experiment_arms", results=results, terms=terms, control_labels=labels))
    if not (arms := list(map(Arm._make, rows.fetchall()))):
        raise InputError(f"{config.label}: every arm is left out. Look at ignore_arms and `where`.")
    if (trials := sum(not arm.is_control for arm in arms)) > limits.TRIALS:
        raise InputError(
            f"{config.label}: the sources have {trials:,} trials; the limit is {limits.TRIALS:,}. "
            "Are experiment and arm the right columns?"
        )
    return {name: list(own) for name, own in groupby(arms, lambda arm: arm.experiment)}


def _is_cumulative(source: Source) -> bool:
    """Whether it is known to be."""
    return source.rows is not None or source.traits.is_vendor


def _without_earlier_downloads(
    db: Connection, results: Relation, is_own: str, source: Source
) -> tuple[Relation, list[Note]]:
    """Of a source's undated downloads, whose rows meet `is_own`, keep those with the largest counts."""
    downloads = materialise(db, subquery("validate/downloads", results=where(results, is_own)))
    counts = db.execute(f"select count(distinct experiment), count(*), list(distinct file) from {downloads}")
    overlapping, everywhere, files = counts.fetchall()[0]
    if not overlapping:
        return results, []
    in_all = scalar(db, f"select count(distinct (experiment, file)) from {results} where {is_own}")
    if not _is_cumulative(source) and everywhere == in_all and overlapping > 2:
        raise ambiguous(
            source.location,
            f"{listing(sorted(files), 3)} all have the same {count(overlapping, 'experiment')}, with different counts",
            ("they are downloads of the same results at different times", {"rows": "cumulative"}),
            ("each file has other units, such as one day's or one country's", {"rows": "additive"}),
        )
    rest = f"""(from {results} where not ({is_own} and snapshot is null
        and (experiment, file) in (select experiment, file from {downloads} where not is_largest)))"""
    return Relation(rest), [note("earlier_download", overlapping)]


def _require_other_units(db: Connection, results: Relation, source: Source) -> None:
    """Raise if the undated files of an additive source agree on each arm far better than other units would."""
    share, files = db.execute(query("validate/overlapping_files", results=results)).fetchall()[0]
    if share and share > 0.8:
        raise InputError(
            f"{source.location}: {listing(files, 4)} each add up to the same units, which would count several times. "
            f"Keep one of them, as with exclude = {toml_value(files[1:])} on the source."
        )


def _require_cumulative(db: Connection, results: Relation, source: Source) -> None:
    steps, falls, example = db.execute(
        f"""select count(*), count(*) filter (where n < 0.99 * before),
            min((experiment, arm, before, n)) filter (where n < 0.99 * before)
        from (
            select experiment, arm, max(n) as n, lag(max(n)) over (partition by experiment, arm, side
                order by snapshot) as before
            from {results} where snapshot is not null group by experiment, arm, side, snapshot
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
