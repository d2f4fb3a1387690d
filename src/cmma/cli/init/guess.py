"""The kind of a table, and the roles of its columns."""

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain, product
from pathlib import Path

from cmma.cli.init.keys import find_keys
from cmma.cli.init.logs import Definitions, event_id, exposure_events, propose_metrics, unit_and_time
from cmma.cli.init.values import Values, labelled_experiment
from cmma.common.errors import EmptyTableError, InputError, no_rows
from cmma.common.text import listing, name_key
from cmma.config import Config, Source
from cmma.config.kinds import EXPERIMENT_FACTS, KINDS, KindName
from cmma.sources.names import SIDES, USUAL
from cmma.sources.patterns.metrics import named_in_rows, vendor_metric, why_no_metric, wide_parts
from cmma.sources.patterns.sample import Sample
from cmma.sources.roles import Roles, usual_roles
from cmma.sources.summaries import growthbook, growthbook_json, statsig
from cmma.sources.summaries.layout import Part, find_layout
from cmma.sources.summaries.vendors import vendor_columns
from cmma.store.queries import Connection, column
from cmma.tables.files import SourceFile
from cmma.tables.formats import read_file
from cmma.tables.nested.leaves import flattened
from cmma.tables.streams import as_utf8, first_bytes
from cmma.tables.table import Column, Table, constant

_MOST_LEVELS = 30
_SIDED = list(product(chain(*SIDES.values()), [*USUAL["n"], *USUAL["mean"]]))
_HINTS = {
    *(name for name in chain(*USUAL.values()) if len(name) > 1 or name == "n"),
    *(header for side, figure in _SIDED for header in (side + figure, figure + side)),
    *map(name_key, (*growthbook.COLUMNS.values(), *statsig.HEADERS)),
}
_VENDORS: list[tuple[KindName, Mapping[str, str]]] = [
    ("growthbook", growthbook.COLUMNS),
    ("statsig", statsig.EXPERIMENT),
    ("statsig", statsig.GATE),
]


@dataclass
class Guess:
    """What a file seems to be.

    Attributes:
        roles: The column of each role that the config has to map if its name differs.
        figures: The columns that the readers find by themselves, by what they hold.
        arms: The labels of each experiment's arms, where one of them has to be the control.
        unused: Why each other column, or metric, is left out.
        definitions: For a log, the `[metrics.*]` that it proposes.
        as_assignments: Its roles as a table of assignments, if it can be one.
        exposures: For a log that holds the assignments too, its reading as those.
        where: What selects the rows of this reading.
        ids: For a log or assignments, the values of each column that may name the units.
        doubts: By role, why its column is only the likeliest.
        question: What the user has to answer before the config is used.
    """

    kind: KindName
    roles: dict[str, str] = field(default_factory=dict)
    figures: dict[str, str] = field(default_factory=dict)
    metrics: list[str] = field(default_factory=list)
    arms: dict[str, list[str]] = field(default_factory=dict)
    covariates: list[str] = field(default_factory=list)
    unused: dict[str, str] = field(default_factory=dict)
    definitions: Definitions = field(default_factory=dict)
    as_assignments: dict[str, str] | None = None
    exposures: "Guess | None" = None
    where: dict[str, list[str]] = field(default_factory=dict)
    ids: dict[str, set[str]] = field(default_factory=dict)
    doubts: dict[str, str] = field(default_factory=dict)
    question: str | None = None

    def beside_events(self) -> "Guess":
        """The reading that fits where another table is a log of events."""
        if self.as_assignments is None:
            return self
        unused = self.unused | dict.fromkeys(self.metrics, "metrics come from the events")
        return replace(self, kind="assignments", roles=self.as_assignments, metrics=[], unused=unused)

    @property
    def columns(self) -> dict[str, str]:
        return {role: name for role, name in self.roles.items() if name_key(name) != name_key(role)}


def guess_file(
    db: Connection, file: SourceFile, source: Source, scratch: Path, *, is_alone: bool, kpi: str | None = None
) -> Guess:
    """`source` gives the settings to read the file with. Among other files, it may be one experiment's."""
    file = file.local(scratch)
    look = partial(_guess, db, file=file, may_hold_many=is_alone or not file.name, kpi=kpi)
    if file.path.suffix == ".json":
        head = first_bytes(as_utf8(file.path, file.label, source.encoding, scratch, is_json=True), file.label, 1 << 16)
        keys = set(re.findall(rb'"(\w+)"\s*:', head))
        if b"experimentResults" in keys or (b"results" in keys and keys & {b"experimentId", b"result"}):
            table, extracted = growthbook_json.open_results(file, source, (), scratch)
            if table is None:
                raise EmptyTableError(extracted.why_empty)
            return replace(look(table), unused={}, figures={})
    return read_file(db, file.path, file.label, source, _HINTS, scratch, look)


def _guess(db: Connection, table: Table, *, file: SourceFile, may_hold_many: bool, kpi: str | None) -> Guess:
    if not len(sample := Sample(db, table)):
        raise no_rows(table.label)
    if guess := _vendor(sample):
        return guess
    if (table := flattened(sample.db, table)).columns != sample.table.columns:
        sample = Sample(sample.db, table)
    values = Values(sample, [kpi] if kpi else [])
    keys, doubts, question = find_keys(values, may_hold_many=may_hold_many, has_arms=partial(_needs_arm, sample))
    rest = [other for other in table.columns if not sample.is_time(other)]
    if not keys and len(rest) == 2 == len(ids := _ids(values, {})):
        return Guess("identities", _names(dict(zip(("unit", "alias"), rest, strict=True))), ids=ids)
    if keys.keys().isdisjoint(("experiment", "arm")) and (log := unit_and_time(values, {})) and len(sample) > 1:
        return _events(values, log)
    kind, roles, parts = _kind(sample, keys)
    if "experiment" not in roles and (may_hold_many or kind == "experiments"):
        if match := labelled_experiment(sample, roles, in_unit_rows=kind == "units"):
            roles = {"experiment": match} | roles
        elif kind == "experiments":
            raise _unrecognised(table)
    guess = Guess(kind, _names(roles), doubts=doubts, question=question)
    if "experiment" not in roles:
        sample = Sample(sample.db, table.with_columns([constant("experiment", file.name or "")]))
        roles["experiment"] = sample.table.columns[-1]
    if KINDS[kind].figures:
        guess.figures = _figures(sample.table, guess, parts)
    _add_metrics(sample, guess, roles, parts, kpi)
    if "arm" in KINDS[kind].required:
        guess.arms = _arms(sample, roles)
    if kind == "units" and "metric" not in roles and (log := unit_and_time(values, keys)):
        guess.as_assignments, guess.ids = guess.roles | _names(log), _ids(values, keys)
        if (where := exposure_events(values.sample, keys | log)) is not None:
            exposures = replace(guess.beside_events(), where=where, unused={}, covariates=[])
            return replace(_events(values, log, keys, where), exposures=exposures)
    return guess


def _names(roles: Roles) -> dict[str, str]:
    return {role: column.name.strip() for role, column in roles.items()}


def _not_needed(table: Table, used: set[str]) -> dict[str, str]:
    return {name: "not needed" for other in table.columns if (name := other.name.strip()) and name not in used}


def _ids(values: Values, taken: Roles) -> dict[str, set[str]]:
    return {column.name.strip(): ids for column, ids in values.ids().items() if column not in taken.values()}


def _needs_arm(sample: Sample, keys: Roles) -> bool:
    """Whether a table with these keys can be results only if it has an arm too."""
    try:
        kind, roles, _ = _kind(sample, keys)
    except InputError:
        return True
    is_list = {"start", "end"} & roles.keys() or ("experiment" in keys and sample.text(keys["experiment"]).is_unique)
    return kind == "experiments" and not is_list and any(sample.numbers(c) is not None for c in sample.table.columns)


def _events(
    values: Values, log: Roles, keys: Roles | None = None, exposures: Mapping[str, list[str]] | None = None
) -> Guess:
    """The reading as a log. If it holds the assignments too, they have these `keys` and are these `exposures`."""
    sample, keys = values.sample, keys or {}
    roles = log | event_id(sample, log)
    skipped = [kind for kinds in (exposures or {}).values() for kind in kinds]
    definitions, used = propose_metrics(sample, roles | keys, skipped)
    guess = Guess("events", _names(roles), metrics=list(definitions), definitions=definitions, ids=_ids(values, keys))
    guess.unused = _not_needed(sample.table, used.union(_names(roles | keys).values()))
    return guess


def _kind(sample: Sample, keys: Roles) -> tuple[KindName, Roles, Mapping[str, Part]]:
    """Also the roles to map, and for a wide table of summaries each metric's columns."""
    free = [other for other in sample.table.columns if other not in keys.values()]

    def usual(*roles: str) -> Roles:
        return usual_roles(free, roles)

    dated = keys | usual("snapshot")
    of_arms: list[KindName] = ["comparisons", "arms"] if "arm" in keys else ["comparisons"]
    if "metric" in keys:
        for kind in of_arms:
            traits, figures = KINDS[kind], usual(*KINDS[kind].figures)
            means = [*usual("value").values(), *(other for other in free if "rate" in other.name.lower())]
            if means and "n" in figures and figures.keys().isdisjoint(traits.centres):
                figures["mean"] = means[0]
            mapped = {role: figure for role, figure in figures.items() if role in (*traits.counts, *traits.centres)}
            if mapped.keys() > set(traits.counts):
                return kind, dated | mapped, {}
        if "arm" in keys and len(long := usual("unit", "value")) == 2:
            return "units", keys | long | usual("denominator"), {}
        if effect := usual(*KINDS["effects"].figures).get("effect"):
            return "effects", keys | {"effect": effect}, {}
        raise _unrecognised(sample.table)
    unit = usual("unit").get("unit")
    has_ids = unit and name_key(unit.name) != "id" and sample.text(unit).nunique() > len(sample) / 20
    for kind in () if has_ids else (*of_arms, "effects"):
        parts = wide_parts(sample, kind, free, {})
        if kind != "arms" and len(parts) > 1:
            return kind, keys if kind == "effects" else dated, parts
        if kind == "arms" and parts and all(sample.numbers(p.figures["n"]).median() > 5 for p in parts.values()):  # type: ignore[union-attr]
            return kind, dated, parts
    if "arm" not in keys:
        return "experiments", keys | usual(*EXPERIMENT_FACTS), {}
    if not has_ids and (counts := [other.name for other in free if sample.is_count_of_units(other)]):
        raise InputError(
            f'{sample.table.label}: these are summaries of arms, as "{counts[0]}" counts their units, '
            "but no metric has a spread. Add a column such as gmv_sd, gmv_se or gmv_variance for each metric."
        )
    return "units", keys | usual("unit"), {}


def _figures(table: Table, guess: Guess, parts: Mapping[str, Part]) -> dict[str, str]:
    if not parts:
        source = Source(kind=guess.kind, path=("-",), columns=guess.columns)
        with suppress(InputError):  # trying the config will say more
            parts = {"": find_layout(table, source, Config(kpi="a", candidates=("b",), sources=(source,))).parts[0]}
    headers = {
        role if role in KINDS[guess.kind].counts or not metric else f"{role} of {metric}": header
        for metric, part in parts.items()
        for role, header in _names(part.figures).items()
    }
    return {role: name for role, name in headers.items() if role not in guess.roles}


def _add_metrics(sample: Sample, guess: Guess, roles: Roles, parts: Mapping[str, Part], kpi: str | None) -> None:
    metric, bottom = roles.get("metric"), sample.table.find("denominator_sum")
    guess.metrics = named_in_rows(sample.db, sample.table, metric.as_name) if metric else list(parts)
    if metric and bottom and "sum_products" not in guess.figures:
        divides = f"try_cast({bottom.text} as double) not in (0, 1)"
        for name in named_in_rows(sample.db, sample.table, metric.as_name, divides):
            guess.metrics.remove(name)
            guess.unused[name] = "a ratio, without what its variance needs"
    for other in sample.table.columns:
        name = other.name.strip()
        if other in roles.values() or name in guess.figures.values():
            continue
        is_kpi = bool(kpi) and name_key(name) == name_key(kpi or "")
        reason: str | None = "not needed"
        if guess.kind == "units" and not metric:
            reason = None if is_kpi and sample.numbers(other) is not None else why_no_metric(sample, other, roles)
        elif is_kpi:
            reason = "its table has no column for the arm" if guess.kind == "experiments" else "it has no figures"
        if reason is None:
            guess.metrics.append(name)
        elif other in sample.labels and _describes_experiments(sample, other, roles["experiment"]):
            guess.covariates.append(name)
        elif name:
            guess.unused[name] = reason


def _vendor(sample: Sample) -> Guess | None:
    table = sample.table
    if table.find("Observed_value_numerator"):
        raise InputError(
            f"{table.label}: these are Eppo's aggregated results, which have no variances. "
            "Export its user-level aggregations instead."
        )
    for kind, names in _VENDORS:
        try:
            roles = vendor_columns(table, names, kind)
        except InputError:
            continue
        guess = Guess(kind, figures=_names(roles), metrics=named_in_rows(sample.db, table, vendor_metric(table, kind)))
        if names is not statsig.GATE:
            experiment = roles.get("experiment") or table.find("experiment") or constant("", "")
            guess.arms = _arms(sample, roles | {"experiment": experiment})
        guess.unused = _not_needed(table, {*guess.figures.values(), "experiment", "phase", "end_date", "metric_type"})
        return guess
    return None


def _arms(sample: Sample, roles: Roles) -> dict[str, list[str]]:
    experiment, arm = roles["experiment"].as_name, roles["arm"].as_name
    arms = f"select {experiment}, list(distinct {arm}) from {sample.table.relation} group by all"
    return {name or "": sorted(filter(None, labels)) for name, labels in sample.db.execute(arms).fetchall()}


def _describes_experiments(sample: Sample, other: Column, experiment: Column) -> bool:
    pairs = f"select distinct {experiment.as_name} as experiment, {other.as_name} as level from {sample.table.relation}"
    constant = "count(level) = count(*) and count(*) = count(distinct experiment)"
    useful = f"count(distinct level) between 2 and least({_MOST_LEVELS}, count(*) / 4)"
    return bool(column(sample.db, f"select {constant} and {useful} from ({pairs}) where experiment is not null")[0])


def _unrecognised(table: Table) -> InputError:
    return InputError(
        f"{table.label}: these columns are not recognised as experiment results: "
        f"{listing((c.name for c in table.columns), 20)}. cmma needs to know each row's arm and its metrics, or else "
        "effects. docs/shapes.md shows every shape that it reads, with a config for each."
    )
