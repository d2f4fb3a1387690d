"""The kinds whose rows are summaries already: arms, comparisons, effects and experiments."""

from collections.abc import Sequence
from contextlib import suppress

import pandas as pd

from cmma.common.errors import EmptyTableError, InputError
from cmma.common.text import listing
from cmma.config import Config, Source
from cmma.config.kinds import EXPERIMENT_FACTS
from cmma.config.recipe import ratio_parts
from cmma.sources.facts import DATES, read_facts
from cmma.sources.reading import Reading
from cmma.sources.roles import Roles, find_columns, find_roles
from cmma.sources.summaries.cells import KEYS, Cells
from cmma.sources.summaries.conflicts import settle_conflicts
from cmma.sources.summaries.figures import arm_figures, denominators, effect_figures
from cmma.sources.summaries.layout import SUFFIXES, Layout, find_layout
from cmma.store.queries import Connection, column
from cmma.tables.cells import settle_formats
from cmma.tables.table import Table

_MOSTLY_WITHOUT_IDS = 0.4


def read_experiments(db: Connection, table: Table, source: Source, config: Config) -> Reading:
    roles = find_roles(table, source)
    facts = find_columns(table, source, config.descriptors) | {r: roles[r] for r in EXPERIMENT_FACTS if r in roles}
    numbers = [column for fact, column in facts.items() if fact not in (*DATES, "control", "shipped")]
    table = settle_formats(db, table, source, numbers, [facts[fact] for fact in DATES if fact in facts])
    reading = Reading.of(table)
    _count_rows(db, table, {"experiment": roles["experiment"]}, reading)
    reading.add("experiment_facts", read_facts(db, table, roles["experiment"], facts))
    return reading


def read_summaries(
    db: Connection, table: Table, source: Source, config: Config, layout: Layout | None = None
) -> Reading:
    """Read the rows of the config's metrics. A vendor's reader gives its own `layout`."""
    layout = layout or find_layout(table, source, config)
    keys, descriptors = layout.keys, find_columns(table, source, config.descriptors)
    snapshots = [keys["snapshot"]] if "snapshot" in keys else []
    figures = [column for part in layout.parts for column in part.figures.values()]
    table = settle_formats(db, table, source, [*figures, *snapshots, *descriptors.values()], snapshots)

    reading = Reading.of(table)
    ids: Roles = {role: keys[role] for role in ("experiment", "arm") if role in keys}
    if layout.parts and not layout.is_wide:
        ids["metric"] = layout.parts[0].metric
        reading.offers += filter(None, column(db, f"select distinct {ids['metric'].as_name} from {table.relation}"))
    if _count_rows(db, table, ids, reading) > _MOSTLY_WITHOUT_IDS:
        raise InputError(
            f"{table.label}: most rows have no {listing(ids, last='or')}. If an empty cell stands for the one above "
            "it, as in a pivot table, export it again with every label repeated."
        )
    for part in layout.parts:
        cells = Cells(db, table, keys, part, list(config.recipe.terms))
        _require_partner(cells, keys)
        settle_conflicts(cells, layout.unused, source, reading)
        if layout.kind == "effects":
            _add_effects(cells, source, reading)
        else:
            _add_arms(cells, SUFFIXES[layout.kind], source, config.kpi, reading)
    reading.add("experiment_facts", read_facts(db, table, keys["experiment"], descriptors))
    return reading


def _add_effects(cells: Cells, source: Source, reading: Reading) -> None:
    rows = cells.rows
    is_control = rows["arm"].str.lower().isin([label.lower() for label in source.control])
    reading.note("control_row", is_control.sum())
    earlier = ~is_control & (rows["snapshot"] < rows.groupby(["experiment", "arm"])["snapshot"].transform("max"))
    reading.note("earlier_snapshot", earlier.sum())
    cells.rows = rows[~is_control & rows["snapshot"].notna()].copy()
    if len(cells.rows):
        with suppress(InputError):  # only the latest rows may stop a run, or give it notes and facts
            figures = effect_figures(cells, source, Reading()).rename(columns={"effect": "mean"})
            reading.add("arm_snapshots", cells.rows[[*KEYS, "fault", "detail"]].join(figures).assign(side="effect"))
    cells.rows = rows[~is_control & ~earlier].copy()
    figures = effect_figures(cells, source, reading)
    reading.add("given_effects", cells.rows[[*KEYS[:4], "fault", "detail"]].join(figures))


def _add_arms(cells: Cells, suffixes: Sequence[str], source: Source, kpi: str, reading: Reading) -> None:
    for suffix in suffixes:
        figures = arm_figures(cells, suffix, source, kpi, reading)
        side = pd.Series(suffix[1:] or None, cells.rows.index, dtype=object)
        reading.add("arm_moments", cells.rows[[*KEYS, "fault", "detail"]].join(figures).assign(side=side))
        if f"denominator_sum{suffix}" in cells.part.figures and len(bottoms := denominators(cells, suffix, source)):
            names = cells.rows["metric"].map(lambda metric: ratio_parts(metric)[1])
            rows = cells.rows[KEYS].assign(metric=names, other_metric=names, side=side)
            reading.add("arm_moments", rows.join(bottoms, how="inner"))


def _require_partner(cells: Cells, keys: Roles) -> None:
    """A row with nothing but a covariance has to say of which two metrics."""
    covariances = [role for role in cells.part.figures if role.startswith("covariance")]
    if covariances and "other_metric" not in keys:
        filled = cells.rows[list(cells.part.figures)].notna()
        if (filled[covariances].any(axis=1) & ~filled.drop(columns=covariances).any(axis=1)).any():
            raise InputError(
                f'{cells.table.label}: there is no column "other_metric", which rows with a covariance need to name '
                'their second metric. Add it, or map it on its source: columns = { other_metric = "…" }.'
            )


def _count_rows(db: Connection, table: Table, keys: Roles, reading: Reading) -> float:
    """Note the rows that lack one of `keys`, and return their share."""
    keyless = " or ".join(f"{column.as_name} is null" for column in keys.values())
    counts = f"select count(*), count(*) filter (where {keyless}) from {table.relation} where not {table.is_blank}"
    total, without = db.execute(counts).fetchall()[0]
    if total == without:
        fault = InputError if total else EmptyTableError
        raise fault(f"{table.label}: there are no rows with {listing(keys)}. Export it again.")
    reading.note("row_without_id", without, total)
    return without / total
