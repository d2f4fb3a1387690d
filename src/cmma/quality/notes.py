"""What was left out or read in a special way without costing a trial."""

from collections.abc import Mapping

from cmma.config import Config
from cmma.quality.facts import MISSING_OR_LEVEL, Fact
from cmma.result.notices import Note, note
from cmma.store.queries import Connection, Relation, column, literal, literals, one_of

_MANY_CROSSOVERS, _FEWEST_CROSSOVERS = 0.05, 10
# Concentration is 1 / k where k units carry an arm's variance equally, and 3 / n among n normal values.
_DOMINANT_SHARE, _DOMINANT_UNITS = 1 / 6, 200


def read_notes(db: Connection, config: Config, results: Relation) -> list[Note]:
    """A note for each reason and metric in the table `read_notes`, and for `results` that repeat or are superseded."""
    rows = db.execute(
        f"""with summaries as (
            select count(*) as copies, snapshot < max(snapshot) over (partition by experiment, lower(arm)) as is_earlier
            from {results}
            where metric = other_metric and metric in {one_of(config.recipe.terms)}
                and side is distinct from 'control'
            group by experiment, lower(arm), side, metric, snapshot, n, mean, covariance
        ), notes as (
            from read_notes
            where (metric is null or metric in {literals(config.recipe.names)} or reason = 'not_a_metric')
                and reason not in ('page', 'last_page')
            union all by name
            select unnest(['identical_rows', 'earlier_snapshot']) as reason,
                unnest([sum(copies - 1), sum(copies) filter (where is_earlier)]) as affected
            from summaries
        )
        select reason, metric, sum(affected), sum(total), list(distinct experiment), list(distinct file),
            list(distinct [file, example])
        from notes where affected > 0 group by reason, metric order by reason, metric"""
    ).fetchall()
    notes = []
    for reason, metric, affected, total, experiments, files, examples in rows:
        values = {"experiments": experiments, "files": files, "examples": examples}
        if reason == "unit_repeated":
            holders = f"select distinct file from file_arms where experiment in {literals(experiments)}"
            values["holder_files"] = column(db, holders)
        notes.append(note(reason, affected, metric, affected / total if total else None, **values))
    return notes


def page_notes(db: Connection) -> list[Note]:
    """A note for each paged download that has more results than its source's files make up."""
    rows = db.execute(
        """select sum(affected), total, list(file) from read_notes where reason in ('page', 'last_page')
        group by source, total having bool_or(reason = 'page') and (sum(affected) < total or total = 0)
        qualify total = max(total) over (partition by source) order by all"""
    ).fetchall()
    return [note("missing_pages", len(files), files=files, fetched=got, total=total) for got, total, files in rows]


def crossover_notes(db: Connection) -> list[Note]:
    """A note if many units were in two arms.

    Only a unit that comes back can be seen in two arms, so dropping many leaves the less engaged.
    """
    names = column(
        db,
        f"""select distinct experiment from read_notes
        where reason in ('unit_in_two_arms', 'cluster_in_two_arms')
            and affected > greatest({_MANY_CROSSOVERS} * total, {_FEWEST_CROSSOVERS})""",
    )
    return [note("many_in_two_arms", len(names), experiments=names, limit=_MANY_CROSSOVERS)] if names else []


def heavy_tail_notes(db: Connection, config: Config, trial_terms: Relation, kept: Relation, status: str) -> list[Note]:
    """A note for each metric in which, in effect, six units or fewer carry the variance of an arm of hundreds."""
    rows = db.execute(
        f"""select metric, list(distinct experiment) from {trial_terms} semi join {kept} using (trial, metric)
        where status = {literal(status)} and metric not in {literals(config.caps)}
            and concentration >= {_DOMINANT_SHARE} and n >= {_DOMINANT_UNITS} and variance > 0
        group by metric order by metric"""
    ).fetchall()
    return [note("heavy_tails", len(names), metric, experiments=names, status=status) for metric, names in rows]


def design_notes(config: Config, facts: Mapping[str, Fact], endless: list[str]) -> list[Note]:
    """Notes on doubtful dates and levels. `endless` are the experiments that are used, though they have no end."""
    notes = [note("taken_as_ended", len(endless), experiments=endless)] if endless else []
    unclear = [name for name in facts["start"].text if facts["start"].sole_number(name) is None]
    if unclear and not (config.since or config.until):
        notes.append(note("unclear_start", len(unclear), experiments=unclear))
    for name in config.covariates:
        if odd := [text for text in facts[name].text.values() if text.lower() in MISSING_OR_LEVEL]:
            notes.append(note("level_like_missing", len(odd), level=odd[0], covariate=name))
    return notes
