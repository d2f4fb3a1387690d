"""The metrics that a table offers. Counts, spreads and ids are none."""

import re
from collections.abc import Iterable
from contextlib import suppress

from cmma.common.errors import InputError
from cmma.common.text import name_key, words_of
from cmma.config import Source
from cmma.config.kinds import KINDS, Kind, KindName
from cmma.sources.names import meaning
from cmma.sources.patterns.sample import Sample
from cmma.sources.roles import Roles, usual_roles
from cmma.sources.summaries import growthbook, statsig
from cmma.sources.summaries.figures import as_rate
from cmma.sources.summaries.layout import Part, has_spread, wide_part
from cmma.sources.summaries.vendors import vendor_columns
from cmma.store.queries import Connection, column, literals
from cmma.tables.table import Column, Table


def named_in_rows(db: Connection, table: Table, name: str, condition: str = "true") -> list[str]:
    """The values of the SQL `name`, in the order of the file."""
    names = f"select {name} as name, row_number() over () as ordinal from {table.relation} where {condition}"
    found = column(
        db, f"select min(name) from ({names}) where name is not null group by lower(name) order by min(ordinal)"
    )
    return [name for name in found if not re.search(r"\^\d$", name)]


def vendor_metric(table: Table, kind: str, named: Iterable[str] = ()) -> str:
    """SQL for a row's metric in a vendor's table. Statsig's has its type if it shares its name, or is `named` so."""
    if kind == "growthbook":
        return vendor_columns(table, growthbook.COLUMNS, "GrowthBook")["metric"].as_name
    plain = vendor_columns(table, {"metric": statsig.EXPERIMENT["metric"]}, "Statsig")["metric"].as_name
    if not (typed := statsig.typed_name(table)):
        return plain
    is_shared = f"count(distinct lower({typed})) over (partition by {plain}) > 1"
    return f"if({is_shared} or lower({typed}) in {literals(map(str.lower, named))}, {typed}, {plain})"


def why_no_metric(sample: Sample, other: Column, keys: Roles) -> str | None:
    """Why a column of unit rows is no metric, or None if it is one."""
    if sample.is_time(other):
        return "a time"
    if sample.is_id(other, keys):
        return "an id"
    if sample.numbers(other) is None:
        return "text"
    varies = len(sample) > 50 and sample.text(other).nunique() > 1
    if varies and sample.is_constant_within(other, keys["experiment"], keys["arm"]):
        return "the same for all units of an arm"
    return None


def wide_parts(
    sample: Sample, kind_name: KindName, free: list[Column], mapped: Roles, *, is_sure: bool = False
) -> dict[str, Part]:
    """By metric, for a table with columns such as gmv_mean and gmv_sd, or visitors and orders.

    `mapped` has the counts of units that a config names. Where the kind `is_sure`, gmv_mean is a metric by itself.
    """
    kind, source = KINDS[kind_name], Source(kind=kind_name, path=("-",))  # metrics go by their headers here
    counts = usual_roles(free, kind.counts) | mapped
    free = [other for other in free if other not in counts.values() and not sample.is_time(other)]
    stems = [stem for other in free if (stem := _stem(other.name, kind))]
    bare = [other.name.strip() for other in free if sample.is_amount(other)]
    with_spread, without = {}, {}
    for stem in {name_key(stem): stem for stem in reversed(stems + bare)}.values():
        with suppress(InputError):
            part = wide_part(sample.table, source, stem, counts, free, stems)
            if part and has_spread(part.figures, kind.suffixes[0]):
                with_spread[stem] = part
            elif part and _needs_no_spread(sample, kind, stem, part, is_sure):
                without[stem] = part
    parts, used = {}, set(counts.values())
    for stem, part in [*with_spread.items(), *sorted(without.items(), key=lambda item: len(item[0]))]:
        figure_columns = {column for role, column in part.figures.items() if role not in kind.counts}
        if not figure_columns & used:
            parts[stem], used = part, used | figure_columns
    order = [other.name for other in free]
    first = {stem: min(order.index(c.name) for c in parts[stem].figures.values() if c.name in order) for stem in parts}
    return {stem: parts[stem] for stem in sorted(parts, key=first.__getitem__)}


def _stem(header: str, kind: Kind) -> str | None:
    """The shortest run of a header's words that leaves the name of a figure, as the header spells it."""
    words = words_of(header)
    for length in range(1, len(words)) if not meaning(header, kind.figures) or len(kind.suffixes) > 1 else ():
        for start in range(len(words) - length + 1):
            run = words[start : start + length]
            if meaning(" ".join([*words[:start], *words[start + length :]]), kind.figures):
                spelled = re.search(r"[\W_]*".join(map(re.escape, run)), header, re.IGNORECASE)
                return spelled[0] if spelled else "_".join(run)
    return None


def _needs_no_spread(sample: Sample, kind: Kind, stem: str, part: Part, is_sure: bool) -> bool:
    if kind.gives_effects:
        return part.figures["effect"].name.strip() != stem  # gmv_effect is one, and any bare number is not
    suffix = kind.suffixes[0]
    given = part.figures.get(f"sum{suffix}") or part.figures[f"mean{suffix}"]
    values, n = sample.numbers(given), sample.numbers(part.figures[f"n{suffix}"])
    if values is None or n is None or sample.is_count_of_units(given) or meaning(stem, ["n", "sd", "se", "variance"]):
        return False
    return (is_sure and given.name.strip() != stem) or as_rate(values, n, f"{stem} {given.name}") is not None
