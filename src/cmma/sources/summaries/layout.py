"""Which column of a table of summaries holds which figure. A wide table is read as a long one, metric by metric."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from cmma.common.errors import InputError, ambiguous
from cmma.common.text import name_key, quoted
from cmma.config import Config, Source
from cmma.config.kinds import INTERVAL, RATIO_FIGURES, Kind
from cmma.sources.names import USUAL, looks_like_a_spread, meaning, relative_marks, without_metric
from cmma.sources.roles import Roles, find_columns, find_roles, missing_column, usual_columns, usual_roles
from cmma.tables.table import Column, Table, constant

# The ways to give a spread, the most direct first. Those among units may stand side by side, each filled in some rows.
_SIDE_BY_SIDE = (("variance",), ("sd",), ("se",), ("sum_squares",))
_ARM_SPREADS = (*_SIDE_BY_SIDE, ("se_squared",), INTERVAL, ("margin",))
_EFFECT_SPREADS = (("se",), ("variance",), INTERVAL, ("margin",), ("statistic",), ("p_value",))
# Programs differ on whether the standard error beside a ratio is its own or its log's. The first three leave no doubt.
_RATIO_SPREADS = (INTERVAL, ("statistic",), ("p_value",), ("se",), ("variance",), ("margin",))


@dataclass(frozen=True)
class Part:
    """One pass over every row: the column that names its metric, and its figures by role.

    `confidence` is the level of its intervals, if their headers give one. `is_ratio` says that the effect's header
    names a ratio, such as a hazard ratio.
    """

    metric: Column
    figures: Roles
    confidence: float | None = None
    is_ratio: bool = False


@dataclass(frozen=True)
class Layout:
    """`keys` has the roles that are no figures, and for a vendor perhaps `problem`, which is its own fault."""

    kind: Kind
    keys: Roles
    parts: list[Part]
    unused: list[Column]


def find_layout(table: Table, source: Source, config: Config) -> Layout:
    kind, roles = source.traits, find_roles(table, source)
    figures = {role: column for role, column in roles.items() if role in kind.figures}
    keys = {role: column for role, column in roles.items() if role not in figures}
    if kind.gives_effects and "snapshot" not in source.columns:
        keys.pop("snapshot", None)
    taken = [*roles.values(), *find_columns(table, source, config.descriptors).values()]
    free, parts = [column for column in table.columns if column not in taken], []
    if "metric" in roles:
        part = _with_ratio(Part(roles["metric"], figures), source, [figures["effect"]] if "effect" in figures else free)
        parts = [_with_spread(table, source, part, free, "other_metric" in keys)]
    elif kind.figures:
        counts = usual_roles(free, kind.counts) | {role: figures[role] for role in kind.counts if role in figures}
        free += [column for column in figures.values() if column not in counts.values()]
        stems = [source.columns.get(name, name) for name in config.recipe.metrics]
        wide_parts = (wide_part(table, source, name, counts, free, stems) for name in config.recipe.metrics)
        parts = list(filter(None, wide_parts))
        if not parts and (figures.keys() - counts.keys() or usual_columns(free, ["metric"])):
            raise missing_column(table, "metric", "metric")
    used = {column.name for part in parts for column in part.figures.values()}
    return Layout(kind, keys, parts, [column for column in free if column.name not in used and not column.is_constant])


def wide_columns(kind: Kind, stem: str, columns: Sequence[Column]) -> list[Column]:
    """The columns about one metric, each named by the rest of its header. The metric's own column is `""`."""
    remainders = ((column, without_metric(column.name, stem)) for column in columns)
    return [replace(c, name=rest) for c, rest in remainders if rest == "" or (rest and meaning(rest, kind.figures))]


def wide_part(
    table: Table, source: Source, metric: str, counts: Roles, free: Sequence[Column], stems: Sequence[str]
) -> Part | None:
    """One metric's figures in a wide table, or None if it has no columns.

    Among the `stems` of all metrics, the longer has a column: cart_size_se is no spread of cart.
    """
    kind, by_sql, stem = source.traits, {column.sql: column for column in free}, source.columns.get(metric, metric)
    taken = {c.sql for other in stems if without_metric(other, stem) for c in wide_columns(kind, other, free)}
    if not (of_metric := [column for column in wide_columns(kind, stem, free) if column.sql not in taken]):
        return None

    def with_headers(figures: Roles) -> Roles:
        return {role: replace(column, name=by_sql.get(column.sql, column).name) for role, column in figures.items()}

    usual = usual_roles(of_metric, kind.figures)
    figures = counts | {role: c for role, c in usual.items() if role in (*kind.counts, *kind.centres, *RATIO_FIGURES)}
    if plain := next((column for column in of_metric if not column.name), None):
        figures.setdefault("effect" if kind.gives_effects else "sum" if "sum_squares" in usual else "mean", plain)
    part = _with_ratio(Part(constant(metric, metric), with_headers(figures)), source, of_metric)
    part = _with_spread(table, source, part, [c for c in of_metric if c not in figures.values()], False)
    return replace(part, figures=with_headers(part.figures))


def _with_ratio(part: Part, source: Source, columns: Sequence[Column]) -> Part:
    """The part with a ratio as its effect, if that is the likeliest effect among the columns."""
    usual = usual_columns(columns, source.traits.figures)
    column, header = usual.get("effect") or usual.get("interval") or (None, None)
    if not (column and header and header.is_ratio) or source.relative is not None:
        return part
    figures = {"effect": column}
    if header.role == "interval":  # such as 0.82 (0.70-0.96)
        before = rf"nullif(regexp_extract({column.text}, '^([^(\[]*)[(\[]', 1), '')"
        figures = _interval_ends(column) | {"effect": Column(column.name, f"trim({before})")}
    return Part(part.metric, part.figures | figures, is_ratio=True)


def _with_spread(table: Table, source: Source, part: Part, free: Sequence[Column], has_partner: bool) -> Part:
    """Choose the spread, by its usual names if it has none of its own, and require what the kind needs."""
    kind, figures, confidence = source.traits, dict(part.figures), None
    is_relative = "effect" in figures and relative_marks(figures["effect"].name).is_relative
    # A table may give both absolute and relative effects, each with its own spread.
    alike = [c for c in free if (header := meaning(c.name, kind.figures)) and header.is_relative == is_relative]
    if is_relative and not any(name_key(column.name) in USUAL["effect"] for column in free):
        alike = alike or list(free)
    usual = {role: column for role, column in usual_roles(alike, kind.figures).items() if role != "p_value"}
    if "p_value" not in source.columns:  # it may be one-sided, or adjusted
        figures.pop("p_value", None)
    spreads = _RATIO_SPREADS if part.is_ratio else _EFFECT_SPREADS if kind.gives_effects else _ARM_SPREADS
    for suffix in kind.suffixes:
        ways = {way: [role + suffix for role in way] for way in spreads}
        given = {role: figures.pop(role) for roles in ways.values() for role in roles if role in figures}
        offered = _interval_ends(usual.get(f"interval{suffix}"), suffix) | usual | given
        if f"sum{suffix}" not in figures:
            ways.pop(("sum_squares",), None)
        elif f"mean{suffix}" not in figures:
            ways = {way: ways[way] for way in _SIDE_BY_SIDE}
        mapped = [way for way, roles in ways.items() if roles[0] in source.columns]
        whole = [way for way, roles in ways.items() if given.keys() >= set(roles) and not part.is_ratio]
        if direct := [ways[way] for way in whole if way in _SIDE_BY_SIDE and not kind.gives_effects]:
            figures |= {role: given[role] for (role,) in direct}
        elif chosen := next((ways[way] for way in (*mapped, *whole, *ways) if offered.keys() >= set(ways[way])), None):
            figures |= {role: offered[role] for role in chosen}
            header = meaning(figures[chosen[0]].name, kind.figures)
            confidence = header.level if header else None
    figures = {role: column for role, column in usual.items() if role in RATIO_FIGURES} | figures
    has_covariances = has_partner and any(role.startswith("covariance") for role in figures)
    if not has_covariances or any(role.split("_")[0] in ("effect", "mean", "sum") for role in figures):
        unused = [column for column in (*free, *part.figures.values()) if column not in figures.values()]
        _require_figures(table, kind, figures, unused)
    if part.is_ratio and (unclear := [figures[role].name for role in ("se", "variance", "margin") if role in figures]):
        raise InputError(
            f'{table.label}: "{figures["effect"].name}" is a ratio, and "{unclear[0]}" could be the spread of the '
            "ratio or of its log. Map its interval as ci_lower and ci_upper, or give the log as the effect. If it is "
            "no ratio, set relative = false on the source."
        )
    return Part(part.metric, figures, confidence, part.is_ratio)


def has_spread(figures: Roles, suffix: str = "") -> bool:
    return any(way[0] + suffix in figures for way in (*_ARM_SPREADS, *_EFFECT_SPREADS, ("covariance",)))


def _require_figures(table: Table, kind: Kind, figures: Roles, unused: Sequence[Column]) -> None:
    for suffix in kind.suffixes:
        for role in ("effect",) if kind.gives_effects else ("n", "sum" if f"sum{suffix}" in figures else "mean"):
            if role + suffix not in figures:
                raise missing_column(table, role + suffix, role + suffix)
    alike = [c.name for c in unused if looks_like_a_spread(c.name) or name_key(c.name) in USUAL["p_value"]]
    if kind.gives_effects and alike and not has_spread(figures):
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


def _interval_ends(both: Column | None, suffix: str = "") -> Roles:
    """The ends of an interval in a single cell, such as `[0.1, 0.3]`, `0,1 to 0,3` or `0.8 (0.7-0.9)`."""
    if both is None:
        return {}
    gap = "';| to |, '"
    bracketed = rf"regexp_replace({both.text}, '^[^(\[]*[(\[]', '')"
    cell = rf"regexp_replace(trim({bracketed}, '[]() '), '^([\d.,]+) ?[-–] ?([\d.,]+)$', '\1;\2')"
    ends = f"string_split_regex({cell}, if(regexp_matches({cell}, {gap}), {gap}, ','))"
    return {role + suffix: Column(both.name, f"trim({ends}[{index}])") for index, role in enumerate(INTERVAL, 1)}
