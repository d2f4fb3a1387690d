"""Which column of a table of summaries holds which figure. A wide table is read as a long one, metric by metric."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from cmma.common.errors import InputError, ambiguous
from cmma.common.text import name_key, quoted
from cmma.config import Config, Source
from cmma.config.kinds import INTERVAL, KINDS, RATIO_FIGURES
from cmma.sources.names import USUAL, looks_like_a_spread, meaning, relative_marks, without_metric
from cmma.sources.roles import Roles, find_columns, find_roles, missing_column, usual_columns
from cmma.tables.table import Column, Table, constant

FIGURES = {name: kind.figures for name, kind in KINDS.items() if kind.figures}
SUFFIXES = {"arms": [""], "comparisons": ["_control", "_treatment"], "effects": [""]}
# The ways to give a spread, the most direct first.
_ARM_SPREADS = (("variance",), ("sd",), ("se",), ("sum_squares",), ("se_squared",), INTERVAL, ("margin",))
_EFFECT_SPREADS = (("se",), ("variance",), INTERVAL, ("margin",), ("statistic",), ("p_value",))
# Programs differ on whether the standard error beside a ratio is its own or its log's. These leave no doubt.
_RATIO_SPREADS = (INTERVAL, ("statistic",), ("p_value",))
# These may stand side by side, each filled in some rows.
_SIDE_BY_SIDE = {"variance", "sd", "se", "sum_squares"}


@dataclass(frozen=True)
class Part:
    """One reading of every row: the column that names its metric, and its figures by role.

    `confidence` is the level of its intervals, if their headers give one. `is_ratio` says that the effect's header
    names a ratio, such as a hazard ratio.
    """

    metric: Column
    figures: Roles
    confidence: float | None = None
    is_ratio: bool = False


@dataclass(frozen=True)
class Layout:
    """`keys` has the experiment, and any of arm, other_metric, snapshot and problem, which is a vendor's own fault."""

    kind: str
    keys: Roles
    parts: list[Part]
    unused: list[Column] = field(default_factory=list)

    @property
    def is_wide(self) -> bool:
        return any(part.metric.is_constant for part in self.parts)


def find_layout(table: Table, source: Source, config: Config) -> Layout:
    kind, roles = source.kind, find_roles(table, source)
    keys: Roles = {role: roles[role] for role in ("experiment", "arm", "other_metric", "snapshot") if role in roles}
    if kind == "effects" and "snapshot" not in source.columns:
        keys.pop("snapshot", None)
    figures = {role: column for role, column in roles.items() if role in FIGURES[kind]}
    taken = [*roles.values(), *find_columns(table, source, config.descriptors).values()]
    free = [column for column in table.columns if column not in taken]
    if "metric" in roles:
        part = Part(roles["metric"], figures)
        if kind == "effects":
            part = _with_ratio(part, source, [figures["effect"]] if "effect" in figures else free)
        parts = [_with_spread(table, source, part, free, "other_metric" in keys)]
    else:
        counts = {role: c for role, c in figures.items() if role.split("_")[0] == "n"}
        counts = {role: c for role, (c, _) in usual_columns(free, [f"n{s}" for s in SUFFIXES[kind]]).items()} | counts
        free += [column for column in figures.values() if column not in counts.values()]
        stems = [source.columns.get(name, name) for name in config.recipe.metrics]
        wide_parts = (wide_part(table, source, name, counts, free, stems) for name in config.recipe.metrics)
        parts = list(filter(None, wide_parts))
        if not parts and (figures.keys() - counts.keys() or usual_columns(free, ["metric"])):
            raise missing_column(table, "metric", "metric")
    used = {column.name for part in parts for column in part.figures.values()}
    return Layout(kind, keys, parts, [column for column in free if column.name not in used and not column.is_constant])


def wide_columns(kind: str, stem: str, columns: Sequence[Column]) -> list[Column]:
    """The columns about one metric, each named by the rest of its header. The metric's own column is `""`."""
    remainders = ((column, without_metric(column.name, stem)) for column in columns)
    return [
        replace(column, name=rest)
        for column, rest in remainders
        if rest == "" or (rest and meaning(rest, FIGURES[kind]))
    ]


def wide_part(
    table: Table, source: Source, metric: str, counts: Roles, free: Sequence[Column], stems: Sequence[str]
) -> Part | None:
    """One metric's figures in a wide table, or None if it has no columns.

    Among the `stems` of all metrics, the longer has a column: cart_size_se is no spread of cart.
    """
    kind, by_sql, stem = source.kind, {column.sql: column for column in free}, source.columns.get(metric, metric)
    taken = {c.sql for other in stems if without_metric(other, stem) for c in wide_columns(kind, other, free)}
    if not (of_metric := [column for column in wide_columns(kind, stem, free) if column.sql not in taken]):
        return None
    usual = usual_columns(of_metric, FIGURES[kind])
    main = ("effect",) if kind == "effects" else ("n", "mean", "sum", *RATIO_FIGURES)
    figures = counts | {
        role: c for role, (c, _) in usual.items() if role.removesuffix("_control").removesuffix("_treatment") in main
    }
    if plain := next((column for column in of_metric if not column.name), None):
        figures.setdefault("effect" if kind == "effects" else "sum" if "sum_squares" in usual else "mean", plain)
    named = {role: by_sql.get(column.sql, column) for role, column in figures.items()}
    part = Part(constant(metric, metric), named)
    if kind == "effects":
        part = _with_ratio(part, source, of_metric)
    part = _with_spread(table, source, part, [c for c in of_metric if c not in figures.values()], False)
    return replace(
        part,
        figures={
            role: replace(c, name=by_sql[c.sql].name) if c.sql in by_sql else c for role, c in part.figures.items()
        },
    )


def _with_ratio(part: Part, source: Source, columns: Sequence[Column]) -> Part:
    """The part with a ratio as its effect, if that is the likeliest effect among the columns."""
    usual = usual_columns(columns, FIGURES["effects"])
    column, header = usual.get("effect") or usual.get("interval") or (None, None)
    if not (column and header and header.is_ratio) or source.relative is not None:
        return part
    if header.role == "interval":  # such as 0.82 (0.70-0.96)
        before = rf"nullif(regexp_extract({column.text}, '^([^(\[]*)[(\[]', 1), '')"
        figures = {role: _interval_end(column, place) for place, role in enumerate(INTERVAL, 1)}
        return Part(
            part.metric, part.figures | figures | {"effect": Column(column.name, f"trim({before})")}, None, True
        )
    return Part(part.metric, part.figures | {"effect": column}, None, True)


def _with_spread(table: Table, source: Source, part: Part, free: Sequence[Column], has_partner: bool) -> Part:
    """Choose the spread, by its usual names if it has none of its own, and require what the kind needs."""
    kind, figures, confidence = source.kind, dict(part.figures), None
    is_relative = kind == "effects" and "effect" in figures and relative_marks(figures["effect"].name).is_relative
    # A table may give both absolute and relative effects, each with its own spread.
    alike = [c for c in free if (header := meaning(c.name, FIGURES[kind])) and header.is_relative == is_relative]
    if is_relative and not any(name_key(column.name) in USUAL["effect"] for column in free):
        alike = alike or list(free)
    usual = usual_columns(alike, FIGURES[kind])
    spreads: Sequence[Sequence[str]] = _EFFECT_SPREADS if kind == "effects" else _ARM_SPREADS
    if part.is_ratio:
        spreads = (*_RATIO_SPREADS, *(option for option in spreads if option not in _RATIO_SPREADS))
    for suffix in SUFFIXES[kind]:
        offered = {role: column for role, (column, _) in usual.items() if role != "p_value"}
        if both := offered.get(f"interval{suffix}"):
            offered = {
                f"{role}{suffix}": _interval_end(both, place) for place, role in enumerate(INTERVAL, 1)
            } | offered
        if "p_value" not in source.columns:  # it may be one-sided, or adjusted
            figures.pop("p_value", None)
        options = [[f"{role}{suffix}" for role in option] for option in spreads]
        given = {role: figures.pop(role) for option in options for role in option if role in figures}
        if kind != "effects" and f"mean{suffix}" not in figures:
            options = [
                option
                for option in options
                if f"sum_squares{suffix}" in option
                or f"sum{suffix}" not in figures
                or option[0].removesuffix(suffix) in _SIDE_BY_SIDE
            ]
        if f"sum{suffix}" not in figures:
            options = [option for option in options if f"sum_squares{suffix}" not in option]
        mapped = [option for option in options if option[0] in source.columns]
        whole = [option for option in options if given.keys() >= set(option) and not part.is_ratio]
        if direct := [
            option for option in whole if kind != "effects" and option[0].removesuffix(suffix) in _SIDE_BY_SIDE
        ]:
            figures |= {role: given[role] for (role,) in direct}
        elif chosen := next((o for o in [*mapped, *whole, *options] if (offered | given).keys() >= set(o)), None):
            figures |= {role: (offered | given)[role] for role in chosen}
            header = meaning(figures[chosen[0]].name, FIGURES[kind])
            confidence = header.level if header else None
    if kind == "arms":
        figures = {role: c for role, (c, _) in usual.items() if role in RATIO_FIGURES} | figures
    if not (has_partner and any(role.startswith("covariance") for role in figures) and not _has_centre(figures)):
        _require_figures(
            table, kind, figures, [c for c in (*free, *part.figures.values()) if c not in figures.values()]
        )
    if part.is_ratio and (unclear := [figures[role].name for role in ("se", "variance", "margin") if role in figures]):
        raise InputError(
            f'{table.label}: "{figures["effect"].name}" is a ratio, and "{unclear[0]}" could be the spread of the '
            "ratio or of its log. Map its interval as ci_lower and ci_upper, or give the log as the effect. If it is "
            "no ratio, set relative = false on the source."
        )
    return Part(part.metric, figures, confidence, part.is_ratio)


def _has_centre(figures: Roles) -> bool:
    return any(role.split("_")[0] in ("effect", "mean", "sum") for role in figures)


def has_spread(figures: Roles, kind: str, suffix: str = "") -> bool:
    spreads = _EFFECT_SPREADS if kind == "effects" else _ARM_SPREADS
    return any(f"{option[0]}{suffix}" in figures for option in (*spreads, ("covariance",)))


def _require_figures(table: Table, kind: str, figures: Roles, unused: Sequence[Column]) -> None:
    for suffix in SUFFIXES[kind]:
        needed = (
            ["effect"]
            if kind == "effects"
            else [f"n{suffix}", f"sum{suffix}" if f"sum{suffix}" in figures else f"mean{suffix}"]
        )
        for role in needed:
            if role not in figures:
                raise missing_column(table, role, role)
    alike = [
        column.name
        for column in unused
        if looks_like_a_spread(column.name) or name_key(column.name) in USUAL["p_value"]
    ]
    if kind == "effects" and alike and not has_spread(figures, kind):
        name = min(alike, key=lambda name: name.lower().startswith("p"))
        choices = [
            ("it holds the effect's standard error", {"columns": {"se": name}}),
            ("it holds two-sided p-values", {"columns": {"p_value": name}}),
        ]
        problem = (
            f"there is no standard error, and {quoted(alike)} may give one. Without it, shared noise would "
            f"pass for causation"
        )
        error = ambiguous(table.label, problem, *(choices[::-1] if name.lower().startswith("p") else choices))
        error.args = (f"{error} The roles ci_lower, ci_upper, variance, margin and statistic can be mapped too.",)
        raise error


def _interval_end(both: Column, place: int) -> Column:
    """One end of an interval in a single cell, such as `[0.1, 0.3]`, `0,1 to 0,3` or `0.8 (0.7-0.9)`."""
    gap = "';| to |, '"
    bracketed = rf"regexp_replace({both.text}, '^[^(\[]*[(\[]', '')"
    cell = rf"regexp_replace(trim({bracketed}, '[]() '), '^([\d.,]+) ?[-–] ?([\d.,]+)$', '\1;\2')"
    return Column(
        both.name, f"trim(string_split_regex({cell}, if(regexp_matches({cell}, {gap}), {gap}, ','))[{place}])"
    )
