"""Working out what a data file is, for `cmma init`."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from cmma.common.errors import InputError
from cmma.common.text import listing, name_key
from cmma.config import Source
from cmma.config.kinds import KINDS
from cmma.sources.summaries import vendors
from cmma.store.queries import Connection, column
from cmma.tables.formats import read_file
from cmma.tables.streams import detect_encoding, open_text
from cmma.tables.table import Column, Table

# Other names that roles go by, the likeliest first.
_SYNONYMS = {
    "experiment": "experiment_id experiment_name experiment_key exp_id exp test_id test_name test ab_test",
    "arm": "variant variant_id variant_name variation variation_id variation_name group "
    "experiment_group bucket treatment key",
    "unit": "unit_id user_id user userid subject visitor_id customer_id account_id device_id distinct_id uid id",
    "metric": "metric_id metric_name measure",
    "value": "metric_value numerator",
    "snapshot": "time_since_start snapshot_date as_of date day",
    "n": "count users units sample_size number_of_samples size visitors",
    "mean": "average avg",
    "variance": "var",
    "sd": "std stddev stdev std_dev standard_deviation",
    "se": "stderr std_err std_error standard_error",
    "sum": "main_sum total",
    "sum_squares": "main_sum_squares sum_of_squares sum_sq",
    "effect": "ate estimate delta difference",
}
_SIDES = {"control": ("control", "ctrl", "c"), "treatment": ("treatment", "test", "treat", "t")}
_CONTROLS = ("control", "ctrl", "baseline", "original", "default", "holdout", "off", "a", "0", "false", "c")
_NOT_METRICS = re.compile(r"|unnamed:_\d+|index|_+index_level_\d+_*|(.+_)?(id|date|time|timestamp|at)|exposure")
_MOST_LEVELS = 30


@dataclass
class Guess:
    """`columns` has only the roles whose column has another name."""

    kind: str
    columns: dict[str, str] = field(default_factory=dict)
    metrics: list[str] = field(default_factory=list)
    arms: dict[str, list[str]] = field(default_factory=dict)
    covariates: list[str] = field(default_factory=list)


def _names(role: str) -> list[str]:
    base, _, side = role.rpartition("_")
    if side in _SIDES:
        return [f"{a}_{b}" for name in _names(base) for mark in _SIDES[side] for a, b in ((name, mark), (mark, name))]
    return [role, *_SYNONYMS.get(role, "").split()]


def guess_file(db: Connection, path: Path, label: str, source: Source, scratch: Path) -> Guess:
    """`source` gives the settings to read the file with."""
    with open_text(
        path, detect_encoding(path, source.encoding) if path.suffix == ".json" else "latin-1", "replace"
    ) as stream:
        head = stream.read(1 << 16)
    if path.suffix == ".json" and re.search(r'"(experimentResults|result)"\s*:', head):
        return _guess_table(db, vendors.growthbook_json(path, label, source, set(), scratch))
    hints = {name for kind in KINDS.values() for role in kind.roles for name in _names(role)}
    return read_file(
        db,
        path,
        label,
        source,
        hints | set(map(name_key, vendors.HEADERS)),
        scratch,
        lambda t: _guess_table(db, t),
    )


def guess_control(arms: Mapping[str, list[str]]) -> list[str]:
    """Usual labels of a control, as many as it takes to give each experiment one; else the commonest arm."""
    chosen: dict[str, str] = {}
    for label in _CONTROLS:
        having = [names for names in arms.values() if label in map(str.lower, names)]
        if having and not any(name.lower() in chosen for names in having for name in names):
            chosen[label] = next(name for name in having[0] if name.lower() == label)
    everything = sorted(name for names in arms.values() for name in names)
    return list(chosen.values()) or ([max(everything, key=everything.count)] if everything else [])


def _guess_table(db: Connection, table: Table) -> Guess:
    kind, roles = _kind(table)
    guess = Guess(kind)
    if kind not in ("growthbook", "statsig"):
        guess.columns = {role: c.name.strip() for role, c in roles.items() if name_key(c.name) != role}
    if "metric" in roles:
        names = f"select {roles['metric'].as_name} as name, row_number() over () as place from {table.relation}"
        found = column(
            db,
            f"select min(name) from ({names}) where name is not null group by lower(name) order by min(place)",
        )
        guess.metrics = [name for name in found if not re.search(r"\^\d$", name)]
    experiment = roles["experiment"].as_name if "experiment" in roles else "''"
    if "arm" in roles and kind not in ("comparisons", "effects"):
        arms = f"select {experiment}, list(distinct {roles['arm'].as_name}) from {table.relation} group by all"
        guess.arms = {
            name: sorted(filter(None, labels)) for name, labels in db.execute(arms).fetchall() if name is not None
        }
    for other in table.columns if kind in KINDS and KINDS[kind].required else ():
        if other in roles.values() or _NOT_METRICS.fullmatch(name_key(other.name)) or other.is_typed_time:
            continue
        if _is_numeric(db, table, other):
            if "metric" not in roles:
                guess.metrics.append(other.name.strip())
        elif _describes_experiments(db, table, other, experiment):
            guess.covariates.append(other.name.strip())
    return guess


def _kind(table: Table) -> tuple[str, dict[str, Column]]:
    layouts = (
        ("growthbook", vendors.GROWTHBOOK),
        ("statsig", vendors.STATSIG_EXPERIMENT),
        ("statsig", vendors.STATSIG_GATE),
    )
    for kind, names in layouts:
        roles = {role: found for role, name in names.items() if (found := table.find(name))}
        if len(roles) == len(names):
            return kind, {role: c for role, c in roles.items() if role != "arm" or names is not vendors.STATSIG_GATE}
    for kind in ("comparisons", "arms", "effects", "units"):
        roles = {}
        for role in KINDS[kind].roles:
            if found := next((c for name in _names(role) if (c := table.find(name)) and c not in roles.values()), None):
                roles[role] = found
        if kind == "units" and not {"unit", "metric", "value"} <= roles.keys():
            if "metric" in roles:
                break  # summaries that lack a column, not unit rows
            roles.pop("value", None)
        options = KINDS[kind].one_of or ((),)
        if roles.keys() >= set(KINDS[kind].required) and any(roles.keys() >= set(option) for option in options):
            return kind, roles
    raise InputError(
        f"{table.label}: these columns are not recognised as experiment results: "
        f"{listing((c.name for c in table.columns), 20)}. Write cmma.toml by hand: "
        "docs/inputs.md lists each kind's columns."
    )


def _is_numeric(db: Connection, table: Table, other: Column) -> bool:
    if other.is_typed_number:
        return True
    sample = f"select {other.text} as cell from {table.relation} where not is_missing({other.text}) limit 5000"
    share = "avg((isfinite(to_number(cell, '.')) or isfinite(to_number(cell, ',')))::integer)"
    return bool(column(db, f"select coalesce({share}, 0) > 0.9 from ({sample})")[0])


def _describes_experiments(db: Connection, table: Table, other: Column, experiment: str) -> bool:
    pairs = f"select distinct {experiment} as experiment, {other.as_name} as level from {table.relation}"
    constant = "count(level) = count(*) and count(*) = count(distinct experiment)"
    useful = f"count(distinct level) between 2 and least({_MOST_LEVELS}, count(*) / 4)"
    return bool(column(db, f"select {constant} and {useful} from ({pairs}) where experiment is not null")[0])
