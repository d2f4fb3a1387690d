"""The kind of a table, and the roles of its columns."""

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

from cmma.common.errors import EmptyTableError, InputError
from cmma.common.text import listing, name_key
from cmma.config import Config, Source
from cmma.config.kinds import EXPERIMENT_FACTS
from cmma.sources.guess.keys import find_keys
from cmma.sources.guess.logs import Definitions, event_id, exposure_events, propose_metrics, unit_and_time
from cmma.sources.guess.metrics import named_in_rows, statsig_name, why_no_metric, wide_parts
from cmma.sources.guess.sample import Sample
from cmma.sources.guess.values import Values
from cmma.sources.names import SIDES, USUAL
from cmma.sources.roles import Roles, usual_columns
from cmma.sources.summaries import growthbook, growthbook_json, statsig
from cmma.sources.summaries.layout import FIGURES, Part, find_layout
from cmma.sources.summaries.vendors import vendor_columns
from cmma.store.queries import Connection, column
from cmma.tables.files import SourceFile
from cmma.tables.formats import read_file
from cmma.tables.nested.leaves import flattened
from cmma.tables.streams import as_utf8, first_bytes
from cmma.tables.table import Column, Table, constant

_MOST_LEVELS = 30
_HINTS = {
    *(name for names in USUAL.values() for name in names if len(name) > 1 or name == "n"),
    *(
        a + b
        for marks in SIDES.values()
        for mark in marks
        for role in ("n", "mean")
        for name in USUAL[role]
        for a, b in ((mark, name), (name, mark))
    ),
    *map(name_key, (*growthbook.COLUMNS.values(), *statsig.HEADERS)),
}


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
    """

    kind: str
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
    if file.path.suffix == ".json":
        head = first_bytes(as_utf8(file.path, file.label, source.encoding, scratch, is_json=True), file.label, 1 << 16)
        if all(
            re.search(rb'"(experimentResults|%s)"\s*:' % keys, head) for keys in (b"experimentId|result", b"results")
        ):
            table = growthbook_json.open_results(file, source, (), scratch)[0]
            return replace(_guess(Sample(db, table), file, is_alone, kpi), unused={}, figures={})
    return read_file(
        db, file.path, file.label, source, _HINTS, scratch, lambda t: _guess(Sample(db, t), file, is_alone, kpi)
    )


def _guess(sample: Sample, file: SourceFile, is_alone: bool, kpi: str | None) -> Guess:
    table = sample.table
    if not len(sample):
        raise EmptyTableError(f"{table.label}: there are no rows. Export it again.")
    if guess := _vendor(sample):
        return guess
    if (table := flattened(sample.db, table)).columns != sample.table.columns:
        sample = Sample(sample.db, table)
    values = Values(sample, [kpi] if kpi else [])
    keys, doubts = find_keys(values, may_hold_many=is_alone or not file.name, has_arms=partial(_needs_arm, sample))
    if not keys and len(rest := [c for c in table.columns if not sample.is_time(c)]) == 2 == len(
        ids := _ids(values, {})
    ):
        return Guess("identities", _names(dict(zip(("unit", "alias"), rest, strict=True))), ids=ids)
    if keys.keys().isdisjoint(("experiment", "arm")) and (log := unit_and_time(values, {})) and len(sample) > 1:
        return _events(values, log)
    kind, roles, parts = _kind(sample, keys)
    if "experiment" not in roles and (is_alone or not file.name or kind == "experiments"):
        if match := sample.likely_experiment(roles, in_unit_rows=kind == "units"):
            roles = {"experiment": match} | roles
        elif kind == "experiments":
            raise _unrecognised(table)
    guess = Guess(kind, _names(roles), doubts=doubts)
    if "experiment" not in roles:
        sample = Sample(sample.db, table.with_columns([constant("experiment", file.name or "")]))
        roles["experiment"] = sample.table.columns[-1]
    if kind in FIGURES:
        guess.figures = _figures(sample.table, guess, parts)
    _add_metrics(sample, guess, roles, parts, kpi)
    if kind in ("units", "arms"):
        guess.arms = _arms(sample, roles)
    if kind == "units" and "metric" not in roles and (log := unit_and_time(values, keys)):
        guess.as_assignments, guess.ids = guess.roles | _names(log), _ids(values, keys)
        if (where := exposure_events(values.sample, keys | log)) is not None:
            exposures = replace(guess.beside_events(), where=where, unused={}, covariates=[])
            return replace(_events(values, log, keys, where), exposures=exposures)
    return guess


def _names(roles: Roles) -> dict[str, str]:
    return {role: column.name.strip() for role, column in roles.items()}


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
    used |= {"", *_names(roles | keys).values()}
    guess.unused = {name: "not needed" for c in sample.table.columns if (name := c.name.strip()) not in used}
    return guess


def _kind(sample: Sample, keys: Roles) -> tuple[str, Roles, Mapping[str, Part]]:
    """Also the roles to map, and for a wide table of summaries each metric's columns."""
    free = [other for other in sample.table.columns if other not in keys.values()]

    def usual(*roles: str) -> Roles:
        return {role: c for role, (c, _) in usual_columns(free, roles).items() if role in roles}

    dated = keys | usual("snapshot")
    if "metric" in keys:
        for kind in ("comparisons", "arms"):
            figure_columns = usual(*FIGURES[kind])
            if kind == "arms" and "n" in figure_columns and not figure_columns.keys() & {"mean", "sum"}:
                figure_columns |= dict(
                    zip(
                        ["mean"],
                        [*usual("value").values(), *(c for c in free if "rate" in c.name.lower())],
                        strict=False,
                    )
                )
            centres = {
                role: c
                for role, c in figure_columns.items()
                if role.split("_")[0] in ("n", "mean", "sum") and not role.startswith(("sum_squares", "sum_products"))
            }
            sizes = {"n_control", "n_treatment"} if kind == "comparisons" else {"n"}
            if centres.keys() > sizes and (kind == "comparisons" or "arm" in keys):
                return kind, dated | centres, {}
        if "arm" in keys and len(long := usual("unit", "value")) == 2:
            return "units", keys | long | usual("denominator"), {}
        if effect := usual(*FIGURES["effects"]).get("effect"):
            return "effects", keys | {"effect": effect}, {}
        raise _unrecognised(sample.table)
    has_ids = any(
        sample.text(c).nunique() > len(sample) / 20 for c in usual("unit").values() if name_key(c.name) != "id"
    )
    for kind in () if has_ids else ("comparisons", "arms", "effects"):
        parts = wide_parts(sample, kind, free) if kind != "arms" or "arm" in keys else {}
        counted = kind != "arms" or all(sample.numbers(p.figures["n"]).median() > 5 for p in parts.values())  # type: ignore[union-attr]
        if parts and counted and (len(parts) > 1 or kind == "arms"):
            return kind, keys if kind == "effects" else dated, parts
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
        source = Source(kind=guess.kind, path=("-",), columns=guess.columns)  # type: ignore[arg-type]
        with suppress(InputError):  # trying the config will say more
            parts = {"": find_layout(table, source, Config(kpi="a", candidates=("b",), sources=(source,))).parts[0]}
    headers = {}
    for metric, part in parts.items():
        for role, figure in part.figures.items():
            headers[role if role.split("_")[0] == "n" else f"{role} of {metric}".removesuffix(" of ")] = (
                figure.name.strip()
            )
    return {role: name for role, name in headers.items() if role not in guess.roles}


def _add_metrics(sample: Sample, guess: Guess, roles: Roles, parts: Mapping[str, Part], kpi: str | None) -> None:
    guess.metrics = (
        named_in_rows(sample.db, sample.table, roles["metric"].as_name) if "metric" in roles else list(parts)
    )
    bottom = sample.table.find("denominator_sum")
    if bottom and "metric" in roles and "sum_products" not in guess.figures:
        divides = f"try_cast({bottom.text} as double) not in (0, 1)"
        for name in named_in_rows(sample.db, sample.table, roles["metric"].as_name, divides):
            guess.metrics.remove(name)
            guess.unused[name] = "a ratio, without what its variance needs"
    for other in sample.table.columns:
        name = other.name.strip()
        if other in roles.values() or name in guess.figures.values():
            continue
        is_kpi = bool(kpi) and name_key(name) == name_key(kpi or "")
        reason: str | None = "not needed"
        if guess.kind == "units" and "metric" not in roles:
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
    for kind, names in (("growthbook", growthbook.COLUMNS), ("statsig", statsig.EXPERIMENT), ("statsig", statsig.GATE)):
        try:
            roles = vendor_columns(table, names, kind)
        except InputError:
            continue
        guess = Guess(kind, figures={role: heading.name.strip() for role, heading in roles.items()})
        name = statsig_name(table, roles["metric"]) if kind == "statsig" else roles["metric"].as_name
        guess.metrics = named_in_rows(sample.db, table, name)
        if names is not statsig.GATE:
            experiment = roles.get("experiment") or table.find("experiment") or constant("", "")
            guess.arms = _arms(sample, roles | {"experiment": experiment})
        read = {*guess.figures.values(), "experiment", "phase", "end_date", "metric_type"}
        guess.unused = {
            heading.name.strip(): "not needed" for heading in table.columns if heading.name.strip() not in {"", *read}
        }
        return guess
    return None


def _arms(sample: Sample, roles: Roles) -> dict[str, list[str]]:
    arms = (
        f"select {roles['experiment'].as_name}, list(distinct {roles['arm'].as_name}) from {sample.table.relation} "
        "group by all"
    )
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
