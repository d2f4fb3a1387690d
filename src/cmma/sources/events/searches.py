"""Search logs: ranking metrics for each search, ready to be averaged over each unit's searches.

Beside unit rows, the scores are joined to each batch of those. Beside assignments, they become one more log of events.
"""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from uuid import uuid4

from cmma.common.errors import EmptyTableError, InputError
from cmma.config import Config, Metric, Source
from cmma.sources.cache import SourceStore
from cmma.sources.context import read_table
from cmma.sources.events.cleaning.clocks import survey_zones
from cmma.sources.events.join import DAY, Aggregate, Log, ends_query, experiment_ends, join_events
from cmma.sources.events.rows import LogPlan, Scan
from cmma.sources.events.windows import Gap, find_gap, mark_gaps
from cmma.sources.extracted import ExtractedRows
from cmma.sources.roles import Roles, find_roles, missing_column
from cmma.sources.units.layout import UnitTable, unit_rows
from cmma.store.queries import Connection, Resources, literal, query, scalar
from cmma.tables.backend import Local
from cmma.tables.cells import settle_formats
from cmma.tables.files import SourceFile
from cmma.tables.formats import check_text
from cmma.tables.table import Column, Table, select_from

MEASURES = ("ndcg", "mrr", "map")
_METRIC = re.compile(rf"(?P<measure>{'|'.join(MEASURES)})(@(?P<cutoff>[1-9]\d*))?(:(?P<relevance>.+))?", re.IGNORECASE)


@dataclass(frozen=True)
class LogFile:
    """`gains` has the relevance column of each ranking metric. Unless `by_time`, its searches join by experiment."""

    table: Table
    roles: Roles
    gains: Roles
    by_time: bool


@dataclass(frozen=True)
class SearchScores:
    """Scores in a scratch file, by metric. `ends` is a query for experiments' ends if the log has no experiments.

    `gaps` are by experiment.
    """

    path: Path
    columns: Mapping[str, str]
    ends: str | None = None
    gaps: Mapping[str, Gap] = field(default_factory=dict)

    @property
    def relation(self) -> str:
        return Table("", self.path, "read_parquet", "", ()).relation

    def join(self, rows: str, aliases: Mapping[str, str], carried: Sequence[str]) -> str:
        """The unit rows, with each ranking metric's mean over the unit's searches, and the `carried` columns."""
        means = [Aggregate(aliases[metric], "avg", column) for metric, column in self.columns.items()]
        scores = f"select *, epoch_us(searched_at) as moment from {self.relation} where fault is null"
        if self.ends:
            windows = (
                f"select units.*, epoch_us(exposure) as started, ended from ({rows}) as units left join "
                f"({self.ends}) as ends using (experiment)"
            )
        else:
            windows = f"select *, 0 as started, 1 as ended from ({rows})"
        log = Log("searches", scores, means, ["unit"] if self.ends else ["experiment", "unit"])
        from_units = [alias for metric, alias in aliases.items() if metric not in self.columns]
        return join_events(windows, [log], ["experiment", "arm", "unit", *from_units, *carried])

    def mark_gaps(self, extracted: ExtractedRows, experiments: Collection[str]) -> None:
        gaps = {name: dict.fromkeys(self.columns, self.gaps[name]) for name in experiments if name in self.gaps}
        mark_gaps(extracted, gaps, self.columns)


def ranking_metrics(config: Config) -> list[str]:
    """The config's metrics that a search log gives: `ndcg`, `mrr@10`, `map:clicked`, `ndcg@10:clicked`."""
    has_log = any(source.kind == "searches" for source in config.sources)
    return [metric for metric in config.recipe.metrics if has_log and _METRIC.fullmatch(metric)]


def open_log(
    db: Connection, table: Table, source: Source, metrics: Sequence[str], *, by_time: bool = False
) -> tuple[LogFile, ExtractedRows]:
    roles, gains = find_roles(table, source), {}
    if by_time and "time" not in roles:
        raise missing_column(table, "time", "time")
    if "experiment" not in roles and "time" not in roles:
        raise InputError(f'{table.label}: a search log needs a column "experiment" or "time". Map one in `columns`.')
    for metric in metrics:
        name = _parse(metric)["relevance"]
        if not (gain := table.find(name) if name else roles.get("relevance")):
            raise missing_column(table, name or "relevance", "relevance")
        gains[metric] = gain
    by_time = by_time or "experiment" not in roles
    times = [roles["time"]] if by_time else []
    table = settle_formats(db, table, source, [roles["position"], *gains.values()], times)
    unjudged = " or ".join(f"{table.number(gain)} is null" for gain in set(gains.values()))
    searches = f"count({roles['search'].sql})"
    counts = f"select {searches}, {searches} filter (where {unjudged}), {check_text(table)} from {table.relation}"
    rows, empty, _ = db.execute(counts).fetchall()[0]
    if rows == empty:
        raise EmptyTableError(f"{table.label}: there are no rows with a search and its relevance. Export it again.")
    extracted = ExtractedRows.of(table, metrics)
    extracted.note("empty_relevance", empty, rows)
    return LogFile(table, roles, gains, by_time), extracted


def score_searches(
    db: Connection,
    logs: Sequence[LogFile],
    source: Source,
    metrics: Sequence[str],
    scratch: Path,
    extracted: ExtractedRows,
) -> SearchScores:
    """Score every search, and note those that can't be scored."""
    if odd := next((log for log in logs if log.by_time != logs[0].by_time), None):
        raise InputError(f"{odd.table.label}: either every file of a search log has an experiment column, or none.")
    gains: dict[Column, str] = {}
    scores = [
        {
            "column": f"score{index}",
            "measure": _parse(metric)["measure"].lower(),
            "cutoff": int(_parse(metric)["cutoff"] or source.cutoff),
            "gain": gains.setdefault(logs[0].gains[metric], f"gain{index}"),
        }
        for index, metric in enumerate(metrics)
    ]
    first_users = {alias: metrics[int(alias.removeprefix("gain"))] for alias in gains.values()}
    rows = select_from((log.table, _log_columns(log, source, first_users)) for log in logs)
    _refuse_zero_based(db, rows, source)
    scored = query(
        "events/search_scores",
        log_rows=rows,
        gains=list(first_users),
        measures=scores,
        threshold=source.min_relevance or 0,
    )
    columns = {metric: str(score["column"]) for metric, score in zip(metrics, scores, strict=True)}
    result = SearchScores(scratch / f"{uuid4().hex}.parquet", columns)
    db.execute(f"copy ({scored}) to {literal(result.path)} (format parquet)")
    faults = db.execute(f"select fault, count(*) from {result.relation} group by fault").fetchall()
    for fault, count in faults:
        if fault:
            extracted.note(fault, count, sum(row[1] for row in faults))
    return result


def plan_as_events(source: Source, aliases: Mapping[str, str]) -> LogPlan:
    """The plan for the table of `read_as_events`. `aliases` are the ranking metrics', in the order of their scores."""
    values, means = {}, {}
    for index, (metric, alias) in enumerate(aliases.items()):
        values[f"v{index}"] = (metric, Metric(aggregate="sum", value=f"score{index}"))
        means[metric] = Aggregate(alias, "avg", f"v{index}")
    settled = {"kind": "events", "columns": {}, "duplicates": "keep", "unknown_units": "ignore"}
    return LogPlan(source.model_copy(update=settled), values, means)


def read_log(
    store: SourceStore,
    files: Sequence[SourceFile],
    resources: Resources,
    metrics: Sequence[str],
    *,
    by_time: bool = False,
) -> tuple[list[LogFile], SearchScores]:
    """Open a log's files, and score them together, since a search's results may lie in several."""
    db, source, logs, notes = store.db, store.source, [], ExtractedRows()
    for file in files:
        survey = partial(open_log, db, source=source, metrics=metrics, by_time=by_time)
        log, extracted = read_table(db, file, source, store.config, resources, survey)
        store.add(extracted, file)
        logs += [log] if log else []
    store.flush()
    scores = score_searches(db, logs, source, metrics, resources.scratch, notes)
    store.add(notes)
    return logs, scores


def read_as_events(
    local: Local, store: SourceStore, files: Sequence[SourceFile], resources: Resources, plan: LogPlan
) -> Scan:
    """An event for each search. One that the log repeats for several experiments counts once."""
    logs, scores = read_log(store, files, resources, list(plan.aggregates), by_time=True)
    db, source, zoned = local.db, store.source, dict[bool, str]()
    for log in logs:
        has_zone, is_mixed = survey_zones(db, log.table, log.roles["time"], source)
        zoned |= dict.fromkeys([True, False] if is_mixed else [has_zone], log.table.label)
    if len(zoned) > 1 and source.timezone:
        raise InputError(
            f"{zoned[True]} has times with a zone, and {zoned[False]} has times without. "
            "With `timezone` on a search log, write them alike."
        )
    # The last digits depend on the order of sums, and would tell the copies of a search apart.
    rounded = ", ".join(f"round({column}, 12) as {column}" for column in scores.columns.values())
    events = f"select distinct unit, search, searched_at as time, {rounded} from {scores.relation} where fault is null"
    table = local.stage(f"select * exclude (search) from ({events})", source.location)
    if not scalar(db, f"select count(*) from {table.relation}"):
        faults = scalar(db, f"select mode(fault) from {scores.relation}")
        raise InputError(f"{source.location}: no search can be scored. Most are a {faults.replace('_', ' ')}.")
    return Scan(table, plan.source, has_zone=all(zoned))


def for_units(
    db: Connection,
    logs: Sequence[LogFile],
    scores: SearchScores,
    source: Source,
    files: Sequence[UnitTable],
    extracted: ExtractedRows,
) -> SearchScores:
    """The scores, ready to be joined to these unit rows. Notes the searches of units that no experiment has."""
    ends = _ends(db, source) if logs[0].by_time else {}
    for file in files:
        for role in ("unit", "exposure") if ends else ("unit",):
            if role not in file.roles:
                raise missing_column(file.table, role, role)
    keys = "unit" if ends else "experiment, unit"
    valid = f"(select * from {scores.relation} where fault is null)"
    known = unit_rows(files, ["exposure"])
    unknown, total = db.execute(
        f"select count(*), (select count(*) from {valid}) from {valid} anti join ({known}) using ({keys})"
    ).fetchall()[0]
    if total and unknown == total:
        raise InputError("no search in the log belongs to a known unit. Do both sources use the same ids?")
    extracted.note("search_of_unknown_unit", unknown, total)
    if not ends:
        return scores
    ended = ends_query({experiment: [end] for experiment, end in ends.items()}, ["ended"])
    return replace(scores, ends=ended, gaps=_gaps(db, valid, known, ends) if total else {})


def _gaps(db: Connection, searches: str, units: str, ends: Mapping[str, int]) -> dict[str, Gap]:
    by_day = f"select epoch_us(searched_at) // {DAY} as day, count(*) as searches from {searches} group by 1 order by 1"
    counts, gaps = db.execute(by_day).df().set_index("day")["searches"], {}
    starts = f"select experiment, epoch_us(min(exposure)) from ({units}) where exposure is not null group by 1"
    for name, start in db.execute(starts).fetchall():
        if name in ends:
            needed = (start // DAY, (ends[name] - 1) // DAY)
            gaps[name] = find_gap(counts, (counts.index[0], counts.index[-1]), needed, ends[name])
    return {name: gap for name, gap in gaps.items() if gap}


def _ends(db: Connection, source: Source) -> dict[str, int]:
    if not (ends := experiment_ends(db)):
        raise InputError(
            f"{source.location}: a log without an experiment column is joined up to each experiment's end. "
            'Add a source of the kind "experiments" with an "end" column.'
        )
    return ends


def _parse(metric: str) -> re.Match[str]:
    match = _METRIC.fullmatch(metric)
    assert match is not None
    return match


def _log_columns(log: LogFile, source: Source, gains: Mapping[str, str]) -> str:
    table, roles = log.table, log.roles
    experiment = roles["experiment"].as_name if "experiment" in roles else "''"
    if log.by_time:
        experiment = f"coalesce({experiment}, '')"
    return ", ".join(
        [
            f"{experiment} as experiment",
            f"{roles['unit'].as_key} as unit",
            f"{roles['search'].as_name} as search",
            f"{table.time(roles['time']) if log.by_time else 'epoch_ms(0)'} as searched_at",
            f"{table.number(roles['position'])} + {1 - source.first_position} as position",
            *(f"coalesce({table.number(log.gains[metric])}, 0) as {alias}" for alias, metric in gains.items()),
        ]
    )


def _refuse_zero_based(db: Connection, rows: str, source: Source) -> None:
    """Raise if positions count from 0. Leaving out the searches that show a 0 would still misread all the others."""
    counts = f"select count(*) filter (where position = 0), count(*) filter (where position = 1) from ({rows})"
    zeros, ones = db.execute(counts).fetchall()[0]
    if zeros > max(ones / 2, 1):
        raise InputError(
            f"{source.location}: {zeros:,} results have position 0 and {ones:,} have position 1, so the log "
            "seems to count from 0. Set first_position = 0 on its source."
        )
