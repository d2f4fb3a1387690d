"""Search logs: ranking metrics for each search, ready to be averaged over each unit's searches."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from uuid import uuid4

from cmma.common.errors import EmptyTableError, InputError
from cmma.config import Config, Source
from cmma.sources.events.join import Aggregate, Log, ends_query, experiment_ends, join_events
from cmma.sources.reading import Reading
from cmma.sources.roles import Roles, find_roles, missing_column
from cmma.sources.units.files import UnitFile, unit_rows
from cmma.store.queries import Connection, literal, query
from cmma.tables.cells import settle_formats
from cmma.tables.table import Column, Table, select_from

_METRIC = re.compile(r"(?P<measure>ndcg|mrr|map)(@(?P<cutoff>[1-9]\d*))?(:(?P<relevance>.+))?", re.IGNORECASE)


@dataclass(frozen=True)
class LogFile:
    """`gains` has the relevance column of each ranking metric."""

    table: Table
    roles: Roles
    gains: Roles


@dataclass(frozen=True)
class SearchScores:
    """Scores in a scratch file, by metric. `ends` is a query for experiments' ends if the log has no experiments."""

    path: Path
    columns: Mapping[str, str]
    ends: str | None

    @property
    def relation(self) -> str:
        return Table("", self.path, "read_parquet", "", ()).relation

    def join(self, rows: str, aliases: Mapping[str, str]) -> str:
        """The unit rows, with each ranking metric's mean over the unit's searches."""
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
        own = [alias for metric, alias in aliases.items() if metric not in self.columns]
        return join_events(windows, [log], ["experiment", "arm", "unit", *own])


def ranking_metrics(config: Config) -> list[str]:
    """The config's metrics that a search log gives: `ndcg`, `mrr@10`, `map:clicked`, `ndcg@10:clicked`."""
    has_log = any(source.kind == "searches" for source in config.sources)
    return [metric for metric in config.recipe.metrics if has_log and _METRIC.fullmatch(metric)]


def open_log(db: Connection, table: Table, source: Source, metrics: Sequence[str]) -> tuple[LogFile, Reading]:
    roles, gains = find_roles(table, source), {}
    if "experiment" not in roles and "time" not in roles:
        raise InputError(f'{table.label}: a search log needs a column "experiment" or "time". Map one in `columns`.')
    for metric in metrics:
        name = _parse(metric)["relevance"]
        if not (gain := table.find(name) if name else roles.get("relevance")):
            raise missing_column(table, name or "relevance", "relevance")
        gains[metric] = gain
    times = [] if "experiment" in roles else [roles["time"]]
    table = settle_formats(db, table, source, [roles["position"], *gains.values()], times)
    unjudged = " or ".join(f"{table.number(gain)} is null" for gain in set(gains.values()))
    counts = f"""select count(*), count(*) filter (where {unjudged})
        from {table.relation} where {roles["search"].sql} is not null"""
    rows, empty = db.execute(counts).fetchall()[0]
    if rows == empty:
        raise EmptyTableError(f"{table.label}: there are no rows with a search and its relevance. Export it again.")
    reading = Reading.of(table, metrics)
    reading.note("empty_relevance", empty, rows)
    return LogFile(table, roles, gains), reading


def score_searches(
    db: Connection,
    logs: Sequence[LogFile],
    source: Source,
    metrics: Sequence[str],
    scratch: Path,
    reading: Reading,
) -> SearchScores:
    """Score every search, and note those that can't be scored."""
    windowed = "experiment" not in logs[0].roles
    if odd := next((log for log in logs if ("experiment" not in log.roles) != windowed), None):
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
    result = SearchScores(scratch / f"{uuid4().hex}.parquet", columns, None)
    db.execute(f"copy ({scored}) to {literal(result.path)} (format parquet)")
    faults = db.execute(f"select fault, count(*) from {result.relation} group by fault").fetchall()
    for fault, count in faults:
        if fault:
            reading.note(fault, count, sum(row[1] for row in faults))
    return replace(result, ends=_ends(db, source) if windowed else None)


def check_units(db: Connection, scores: SearchScores, files: Sequence[UnitFile], reading: Reading) -> None:
    """Note the searches of units that no experiment has."""
    for file in files:
        for role in ("unit", "exposure") if scores.ends else ("unit",):
            if role not in file.roles:
                raise missing_column(file.table, role, role)
    keys = "unit" if scores.ends else "experiment, unit"
    valid = f"(select * from {scores.relation} where fault is null)"
    known = unit_rows(files, {}, "true", for_searches=True)
    unknown, total = db.execute(
        f"select count(*), (select count(*) from {valid}) from {valid} anti join ({known}) using ({keys})"
    ).fetchall()[0]
    if total and unknown == total:
        raise InputError("no search in the log belongs to a known unit. Do both sources use the same ids?")
    reading.note("search_of_unknown_unit", unknown, total)


def _ends(db: Connection, source: Source) -> str:
    if not (ends := experiment_ends(db)):
        raise InputError(
            f"{source.location}: a log without an experiment column is joined up to each experiment's end. "
            'Add a source of the kind "experiments" with an "end" column.'
        )
    return ends_query({experiment: (end, end) for experiment, end in ends.items()})


def _parse(metric: str) -> re.Match[str]:
    match = _METRIC.fullmatch(metric)
    assert match is not None
    return match


def _log_columns(log: LogFile, source: Source, gains: Mapping[str, str]) -> str:
    table, roles = log.table, log.roles
    keyed = "experiment" in roles
    return ", ".join(
        [
            f"""{roles["experiment"].as_name if keyed else "''"} as experiment""",
            f"{roles['unit'].as_key} as unit",
            f"{roles['search'].as_name} as search",
            f"{'epoch_ms(0)' if keyed else table.time(roles['time'])} as searched_at",
            f"{table.number(roles['position'])} + {1 - source.first_position} as position",
            *(f"coalesce({table.number(log.gains[metric])}, 0) as {alias}" for alias, metric in gains.items()),
        ]
    )


def _refuse_zero_based(db: Connection, rows: str, source: Source) -> None:
    """Leaving out the searches that show a 0 would still misread all the others."""
    counts = f"select count(*) filter (where position = 0), count(*) filter (where position = 1) from ({rows})"
    zeros, ones = db.execute(counts).fetchall()[0]
    if zeros > max(ones / 2, 1):
        raise InputError(
            f"{source.location}: {zeros:,} results have position 0 and {ones:,} have position 1, so the log "
            "seems to count from 0. Set first_position = 0 on its source."
        )
