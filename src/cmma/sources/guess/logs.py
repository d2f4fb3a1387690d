"""Recognising a table of assignments or of events, and proposing metrics for a log."""

import re
from pathlib import Path
from typing import Any

from cmma.common.text import name_key, words_of
from cmma.sources.guess.sample import Sample
from cmma.sources.names import names_a_slice
from cmma.sources.roles import Roles, usual_columns
from cmma.store.queries import column
from cmma.tables.table import Column

Definitions = dict[str, dict[str, Any]]
_EVENT_WORDS = {"event", "action", "type", "name", "kind", "activity"}
_MOST_EVENTS = 12
_RATIOS = {"ctr": ("click", "view|impression")}


def unit_and_time(sample: Sample, keys: Roles) -> Roles | None:
    free = [other for other in sample.table.columns if other not in keys.values()]
    roles = {role: match for role, (match, _) in usual_columns(free, ["unit", "time"]).items()}
    if "time" not in roles and (times := [other for other in free if sample.is_time(other)]):
        roles["time"] = times[0]
    return roles if len(roles) == 2 else None


def propose_metrics(sample: Sample, roles: Roles, label: str) -> tuple[Definitions, set[str]]:
    """A count for each common kind of event, and a sum for each number that it carries. Also the columns used."""
    table, free = sample.table, [other for other in sample.table.columns if other not in roles.values()]
    amounts = [c for c in free if sample.numbers(c) is not None and not sample.is_time(c) and not sample.is_id(c, {})]
    kind = _kind_column(sample, free)
    events: dict[str, dict[str, Any]] = {log_name(label): {}}
    if kind:
        common = f"""select {kind.as_name} as name from {table.relation} where name is not null
            group by all order by count(*) desc, name limit {_MOST_EVENTS}"""
        events = {name: {"where": {kind.name.strip(): name}} for name in column(sample.db, common)}
    metrics = {name: definition | {"aggregate": "count"} for name, definition in events.items()}
    for amount in amounts:
        filled = f"""select distinct {kind.as_name if kind else "null"} from {table.relation}
            where to_number({amount.text}, '.') <> 0"""
        carriers = [name for name in events if not kind or name in column(sample.db, filled)]
        for name in carriers:
            total = amount.name.strip() if len(carriers) == 1 else f"{name}_{amount.name.strip()}"
            metrics[total] = events[name] | {"aggregate": "sum", "value": amount.name.strip()}
    for name, patterns in _RATIOS.items():
        parts = [
            next((event for event in events if re.search(pattern, event, re.IGNORECASE)), None) for pattern in patterns
        ]
        if all(parts) and parts[0] != parts[1]:
            metrics.setdefault(name, {"ratio": parts})
    return metrics, {used.name.strip() for used in (*amounts, *filter(None, [kind]))}


def _kind_column(sample: Sample, free: list[Column]) -> Column | None:
    labels = [c for c in sample.labels if c in free and not names_a_slice(c.name) and not sample.is_id(c, {})]
    named = [c for c in labels if _EVENT_WORDS.intersection(words_of(c.name))]
    return min(named, key=lambda c: ("event" not in name_key(c.name), sample.text(c).nunique()), default=None)


def log_name(label: str) -> str:
    """The last part of the path that is a word, such as orders in orders/2026-01-01.csv."""
    parts = (re.sub(r"[\W_]*\d.*|\..*", "", part) for part in reversed(Path(label).parts) if "=" not in part)
    return next((part for part in parts if part not in ("", "part", "data")), "events")
