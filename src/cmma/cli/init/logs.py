"""Recognising a table of assignments or of events, and proposing metrics for a log."""

import re
from collections.abc import Collection
from pathlib import Path
from typing import Any

from cmma.cli.init.values import Values, by_header
from cmma.common.text import name_key, words_of
from cmma.sources.names import meaning, names_a_slice
from cmma.sources.patterns.sample import Sample
from cmma.sources.roles import Roles
from cmma.store.queries import column
from cmma.tables.table import Column

Definitions = dict[str, dict[str, Any]]
_EVENT_WORDS = {"event", "action", "type", "name", "kind", "activity"}
_EVENT_IDS = {name_key(name) for name in ("event_id", "insert_id", "$insert_id", "message_id", "event_uuid")}
_EXPOSURE = re.compile("expos|experiment|assign|enrol|bucket|flag", re.IGNORECASE)
_MOST_EVENTS = 12
_CTR_PARTS = ("click", "view|impression")


def unit_and_time(values: Values, keys: Roles) -> Roles | None:
    """The two roles that a log needs, if the table has both."""
    sample = values.sample
    free = [other for other in sample.table.columns if other not in keys.values()]
    roles = by_header(free, ["unit", "time"])
    if "time" not in roles and (times := [other for other in free if sample.is_time(other)]):
        roles["time"] = times[0]
    is_list = "time" in roles and meaning(roles["time"].name, ["start", "end"])  # of experiments
    if roles.keys() == {"time"} and not is_list and (ids := [other for other in values.ids() if other in free]):
        roles["unit"] = ids[0]
    return roles if len(roles) == 2 else None


def event_id(sample: Sample, roles: Roles) -> Roles:
    """The role of that name, for a column that is called so and whose values mostly differ."""
    named = (c for c in sample.table.columns if name_key(c.name) in _EVENT_IDS and c not in roles.values())
    return next(({"event_id": c} for c in named if sample.text(c).nunique() > len(sample) / 3), {})


def exposure_events(sample: Sample, roles: Roles) -> dict[str, list[str]] | None:
    """If a table with arms is a log of all events: a `where` for its exposures, which is empty if any row is one."""
    kind = _kind_column(sample, [other for other in sample.table.columns if other not in roles.values()])
    if kind is None or ("event" not in name_key(kind.name) and sample.text(roles["arm"]).notna().all()):
        return None
    rows = f"select {kind.as_name} as name, {roles['arm'].as_name} is not null as has_arm from {sample.table.relation}"
    by_name = f"select name, bool_or(has_arm) from ({rows}) where name is not null group by all"
    has_arm = dict(sample.db.execute(by_name).fetchall())
    with_arm = sorted(name for name in has_arm if has_arm[name])
    exposures = [name for name in with_arm if _EXPOSURE.search(name)] or with_arm
    return None if len(has_arm) < 2 else {kind.name.strip(): exposures} if len(exposures) < len(has_arm) else {}


def propose_metrics(sample: Sample, roles: Roles, skipped: Collection[str]) -> tuple[Definitions, set[str]]:
    """A count for each common kind of event but the `skipped`, and a sum for each number that it carries.

    Also the columns used.
    """
    table, free = sample.table, [other for other in sample.table.columns if other not in roles.values()]
    amounts = [c for c in free if sample.is_amount(c)]
    kind = _kind_column(sample, free)
    events: dict[str, dict[str, Any]] = {log_name(table.label): {}}
    if kind:
        common = f"""select {kind.as_name} as name from {table.relation} where name is not null
            group by all order by count(*) desc, name limit {_MOST_EVENTS}"""
        names = [name for name in column(sample.db, common) if name not in skipped]
        events = {name: {"where": {kind.name.strip(): name}} for name in names}
    metrics = {name: definition | {"aggregate": "count"} for name, definition in events.items()}
    for amount in amounts:
        filled = f"""select distinct {kind.as_name if kind else "null"} from {table.relation}
            where to_number({amount.text}, '.') <> 0"""
        carriers = [name for name in events if not kind or name in column(sample.db, filled)]
        for name in carriers:
            total = amount.name.strip() if len(carriers) == 1 else f"{name}_{amount.name.strip()}"
            metrics[total] = events[name] | {"aggregate": "sum", "value": amount.name.strip()}
    parts = [next((name for name in events if re.search(sign, name, re.IGNORECASE)), None) for sign in _CTR_PARTS]
    if all(parts) and parts[0] != parts[1]:
        metrics.setdefault("ctr", {"ratio": parts})
    return metrics, {used.name.strip() for used in (*amounts, *filter(None, [kind]))}


def _kind_column(sample: Sample, free: list[Column]) -> Column | None:
    labels = [c for c in sample.labels if c in free and not names_a_slice(c.name) and not sample.is_id(c, {})]
    named = [c for c in labels if _EVENT_WORDS.intersection(words_of(c.name.rpartition(".")[2]))]
    return min(
        named, key=lambda c: ("." in c.name, "event" not in name_key(c.name), sample.text(c).nunique()), default=None
    )


def log_name(label: str) -> str:
    """The last part of the path that is a word, such as orders in orders/2026-01-01.csv."""
    parts = (re.sub(r"[\W_]*\d.*|\..*", "", part) for part in reversed(Path(label).parts) if "=" not in part)
    return next((part for part in parts if part not in ("", "part", "data")), "events")
