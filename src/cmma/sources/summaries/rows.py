"""The kinds whose rows are summaries already: arms, comparisons, effects and experiments."""

from collections.abc import Sequence

import pandas as pd

from cmma.common.errors import EmptyTableError, InputError
from cmma.common.text import listing
from cmma.config import Config, Source
from cmma.config.kinds import EXPERIMENT_FACTS
from cmma.config.recipe import ratio_parts
from cmma.sources.extracted import ExtractedRows
from cmma.sources.facts import DATES, read_facts
from cmma.sources.roles import Roles, find_columns, find_roles
from cmma.sources.summaries.cells import KEYS, Cells, RowsByFile
from cmma.sources.summaries.conflicts import settle_conflicts
from cmma.sources.summaries.figures import arm_figures, denominators, effect_figures
from cmma.sources.summaries.layout import SUFFIXES, Layout, find_layout
from cmma.store.queries import Connection, scalar
from cmma.tables.cells import settle_formats
from cmma.tables.table import Column, Table

_MOSTLY_WITHOUT_IDS = 0.4


def read_experiments(db: Connection, table: Table, source: Source, config: Config) -> RowsByFile:
    roles = find_roles(table, source)
    if lost := _null_partition(db, table, roles):
        return lost
    facts = find_columns(table, source, config.descriptors) | {r: roles[r] for r in EXPERIMENT_FACTS if r in roles}
    numbers = [column for fact, column in facts.items() if fact not in (*DATES, "control", "shipped")]
    table = settle_formats(db, table, source, numbers, [facts[fact] for fact in DATES if fact in facts])
    by_file = RowsByFile(map(ExtractedRows.of, table.files))
    _count_rows(db, table, {"experiment": roles["experiment"]}, by_file)
    _add_facts(db, table, roles["experiment"], facts, by_file)
    return by_file


def read_summaries(
    db: Connection, table: Table, source: Source, config: Config, layout: Layout | None = None
) -> RowsByFile:
    """A reading of the config's metrics for each file of the table. A vendor's reader gives its own `layout`."""
    layout = layout or find_layout(table, source, config)
    if lost := _null_partition(db, table, layout.keys | ({"metric": layout.parts[0].metric} if layout.parts else {})):
        return lost
    keys, descriptors = layout.keys, find_columns(table, source, config.descriptors)
    snapshots = [keys["snapshot"]] if "snapshot" in keys else []
    figures = [column for part in layout.parts for column in part.figures.values()]
    table = settle_formats(db, table, source, [*figures, *snapshots, *descriptors.values()], snapshots)

    by_file = RowsByFile(map(ExtractedRows.of, table.files))
    ids: Roles = {role: keys[role] for role in ("experiment", "arm") if role in keys}
    if layout.parts and not layout.is_wide:
        ids["metric"] = layout.parts[0].metric
        named = f"select distinct {table.file}, {ids['metric'].as_name} from {table.relation} order by all"
        for file, metric in db.execute(named).fetchall():
            by_file[file].offers += [metric] if metric else []
    if _count_rows(db, table, ids, by_file) > _MOSTLY_WITHOUT_IDS:
        raise InputError(
            f"{table.label}: most rows have no {listing(ids, last='or')}. If an empty cell stands for the one above "
            "it, as in a pivot table, export it again with every label repeated."
        )
    for part in layout.parts:
        cells = Cells(db, table, keys, part, list(config.recipe.terms))
        _require_partner(cells, keys)
        settle_conflicts(cells, layout.unused, source, by_file[0])
        if layout.kind == "effects":
            _add_effects(cells, source, by_file)
        else:
            _add_arms(cells, SUFFIXES[layout.kind], source, config.kpi, by_file)
    _add_facts(db, table, keys["experiment"], descriptors, by_file)
    return by_file


def _null_partition(db: Connection, table: Table, roles: Roles) -> RowsByFile | None:
    """The reading of a file in the folder where Spark puts the rows that lack an id, or None for any other file."""
    lacking = [role for role in ("experiment", "arm", "metric") if role in roles and roles[role].sql == "null"]
    if not lacking:
        return None
    table.agreed(range(len(table.files)))
    extracted = ExtractedRows(why_empty=f"{table.label}: no row has its {listing(lacking)}. Export it again.")
    rows = scalar(db, f"select count(*) from {table.relation}")
    extracted.note("row_without_id", rows, rows)
    return RowsByFile([extracted])


def _add_facts(db: Connection, table: Table, experiment: Column, facts: Roles, by_file: RowsByFile) -> None:
    with_file = Column(experiment.name, f"({table.file} || ':' || {experiment.as_name})")
    if len(rows := read_facts(db, table, with_file, facts)):
        keys = rows["experiment"].str.partition(":")
        by_file.add("experiment_facts", rows.assign(file=keys[0].astype(int), experiment=keys[2]))


def _add_effects(cells: Cells, source: Source, by_file: RowsByFile) -> None:
    rows = cells.rows
    is_control = rows["arm"].str.lower().isin([label.lower() for label in source.control])
    by_file.note("control_row", cells.file[is_control])
    latest = rows.groupby(["file", "experiment", "arm"])["snapshot"].transform("max")
    earlier = ~is_control & (rows["snapshot"] < latest)
    by_file.note("earlier_snapshot", cells.file[earlier])
    cells.rows = rows[~is_control & rows["snapshot"].notna()].copy()
    if len(cells.rows):
        try:  # only the latest rows may stop a run, or give it notes and facts
            figures = effect_figures(cells, source, RowsByFile(ExtractedRows() for _ in by_file))
        except InputError:
            cells.require_alone(cells.rows.index)
        else:
            snapshots = cells.rows[[*KEYS, "fault", "detail"]].join(figures.rename(columns={"effect": "mean"}))
            by_file.add("arm_snapshots", snapshots.assign(side="effect"))
    cells.rows = rows[~is_control & ~earlier].copy()
    figures = effect_figures(cells, source, by_file)
    by_file.add("given_effects", cells.rows[[*KEYS[:-1], "fault", "detail"]].join(figures))


def _add_arms(cells: Cells, suffixes: Sequence[str], source: Source, kpi: str, by_file: RowsByFile) -> None:
    for suffix in suffixes:
        figures = arm_figures(cells, suffix, source, kpi, by_file)
        side = pd.Series(suffix[1:] or None, cells.rows.index, dtype=object)
        by_file.add("arm_moments", cells.rows[[*KEYS, "fault", "detail"]].join(figures).assign(side=side))
        if f"denominator_sum{suffix}" in cells.part.figures and len(moments := denominators(cells, suffix, source)):
            names = cells.rows["metric"].map(lambda metric: ratio_parts(metric)[1])
            rows = cells.rows[KEYS].assign(metric=names, other_metric=names, side=side)
            by_file.add("arm_moments", rows.join(moments, how="inner"))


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


def _count_rows(db: Connection, table: Table, keys: Roles, by_file: RowsByFile) -> float:
    """Note the rows that lack one of `keys`, and return their largest share in any file."""
    keyless = " or ".join(f"{column.as_name} is null" for column in keys.values())
    sql = f"""select {table.file}, count(*), count(*) filter (where {keyless})
        from {table.relation} where not {table.is_blank} group by all"""
    counts = {file: (total, without) for file, total, without in db.execute(sql).fetchall()}
    for file, extracted in enumerate(by_file):
        total, without = counts.get(file, (0, 0))
        if total == without:
            fault = InputError if total else EmptyTableError
            table.agreed(other == file for other in range(len(by_file)))
            raise fault(f"{table.label}: there are no rows with {listing(keys)}. Export it again.")
        extracted.note("row_without_id", without, total)
    return float(max(without / total for total, without in counts.values()))
