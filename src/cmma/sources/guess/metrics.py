"""The metrics that a table offers. Counts, spreads and ids are none."""

import re
from collections.abc import Iterable, Iterator
from contextlib import suppress

from cmma.common.errors import InputError
from cmma.common.text import name_key, words_of
from cmma.config import Source
from cmma.sources.guess.sample import Sample
from cmma.sources.names import meaning
from cmma.sources.roles import Roles, usual_columns
from cmma.sources.summaries.figures import as_rate
from cmma.sources.summaries.layout import FIGURES, SUFFIXES, Part, has_spread, wide_part
from cmma.sources.summaries.statsig import typed_name
from cmma.store.queries import Connection, column, literals
from cmma.tables.table import Column, Table


def named_in_rows(db: Connection, table: Table, name: str, condition: str = "true") -> list[str]:
    """The values of the SQL `name`, in the order of the file."""
    names = f"select {name} as name, row_number() over () as place from {table.relation} where {condition}"
    found = column(
        db, f"select min(name) from ({names}) where name is not null group by lower(name) order by min(place)"
    )
    return [name for name in found if not re.search(r"\^\d$", name)]


def statsig_name(table: Table, metric: Column, named: Iterable[str] = ()) -> str:
    """SQL for a metric's name. It has its type if it shares the name with others, or is `named` so."""
    if not (typed := typed_name(table)):
        return metric.as_name
    is_shared = f"count(distinct lower({typed})) over (partition by {metric.as_name}) > 1"
    return f"if({is_shared} or lower({typed}) in {literals(map(str.lower, named))}, {typed}, {metric.as_name})"


def why_no_metric(sample: Sample, other: Column, keys: Roles) -> str | None:
    """Why a column of unit rows is no metric, or None if it is one."""
    if sample.is_time(other):
        return "a time"
    if sample.is_id(other, keys):
        return "an id"
    if sample.numbers(other) is None:
        return "text"
    if (
        len(sample) > 50
        and sample.text(other).nunique() > 1
        and sample.is_constant_within(other, keys["experiment"], keys["arm"])
    ):
        return "the same for all units of an arm"
    return None


def wide_parts(
    sample: Sample, kind: str, free: list[Column], mapped: Roles | None = None, *, is_sure: bool = False
) -> dict[str, Part]:
    """By metric, for a table with columns such as gmv_mean and gmv_sd, or visitors and orders.

    `mapped` has the counts of units that a config names. Where the kind `is_sure`, gmv_mean is a metric by itself.
    """
    source = Source(kind=kind, path=("-",))  # type: ignore[arg-type]
    counts = {role: c for role, (c, _) in usual_columns(free, [f"n{suffix}" for suffix in SUFFIXES[kind]]).items()}
    counts |= mapped or {}
    free = [other for other in free if other not in counts.values() and not sample.is_time(other)]
    stems = [stem for other in free for stem in _stems(other.name, kind)]
    bare = [other.name.strip() for other in free if sample.numbers(other) is not None and not sample.is_id(other, {})]
    with_spread, without = {}, {}
    for stem in {name_key(stem): stem for stem in reversed(stems + bare)}.values():
        with suppress(InputError):
            if (part := wide_part(sample.table, source, stem, counts, free, stems)) and has_spread(
                part.figures, kind, SUFFIXES[kind][0]
            ):
                with_spread[stem] = part
            elif part and _needs_no_spread(sample, kind, stem, part, is_sure):
                without[stem] = part
    parts, used = {}, set(counts.values())
    for stem, part in [*with_spread.items(), *sorted(without.items(), key=lambda item: len(item[0]))]:
        figure_columns = {c for role, c in part.figures.items() if role.split("_")[0] != "n"}
        if not figure_columns & used:
            parts[stem], used = part, used | figure_columns
    order = [other.name for other in free]
    return dict(
        sorted(
            parts.items(),
            key=lambda item: min(order.index(c.name) for c in item[1].figures.values() if c.name in order),
        )
    )


def _stems(header: str, kind: str) -> Iterator[str]:
    """The shortest run of a header's words that leaves the name of a figure, as the header spells it."""
    words = words_of(header)
    for length in range(1, len(words)) if not meaning(header, FIGURES[kind]) or kind == "comparisons" else ():
        for start in range(len(words) - length + 1):
            if meaning(" ".join([*words[:start], *words[start + length :]]), FIGURES[kind]):
                spelled = re.search(
                    r"[\W_]*".join(map(re.escape, words[start : start + length])), header, re.IGNORECASE
                )
                yield spelled[0] if spelled else "_".join(words[start : start + length])
                return


def _needs_no_spread(sample: Sample, kind: str, stem: str, part: Part, is_sure: bool) -> bool:
    if kind == "effects":
        return part.figures["effect"].name.strip() != stem  # gmv_effect is one, and any bare number is not
    suffix = SUFFIXES[kind][0]
    given = part.figures.get(f"sum{suffix}") or part.figures[f"mean{suffix}"]
    values, n = sample.numbers(given), sample.numbers(part.figures[f"n{suffix}"])
    if values is None or n is None or sample.is_count_of_units(given) or meaning(stem, ["n", "sd", "se", "variance"]):
        return False
    return (is_sure and given.name.strip() != stem) or as_rate(values, n, f"{stem} {given.name}") is not None
