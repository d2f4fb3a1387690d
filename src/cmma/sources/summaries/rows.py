"""The kinds whose rows are summaries already: arms, comparisons, effects and experiments."""

from collections.abc import Sequence

from cmma.common.errors import EmptyTableError, InputError
from cmma.common.text import listing
from cmma.config import Config, Source
from cmma.config.kinds import EXPERIMENT_FACTS
from cmma.config.recipe import ratio_parts
from cmma.sources.extracted import ExtractedRows
from cmma.sources.facts import DATES, read_facts
from cmma.sources.roles import Roles, find_columns
from cmma.sources.summaries.cells import KEYS, Cells, RowsByFile
from cmma.sources.summaries.conflicts import settle_conflicts
from cmma.sources.summaries.figures import arm_figures, denominators, effect_figures
from cmma.sources.summaries.layout import Layout, find_layout
from cmma.store.queries import Connection, scalar
from cmma.tables.cells import settle_formats
from cmma.tables.table import Table

_MOSTLY_WITHOUT_IDS = 0.4


def read_rows(db: Connection, table: Table, source: Source, config: Config, layout: Layout | None = None) -> RowsByFile:
    """The config's metrics and facts in each file of the table. A vendor's reader gives its own `layout`."""
    layout = layout or find_layout(table, source, config)
    keys = layout.keys
    ids: Roles = {role: keys[role] for role in ("experiment", "arm", "metric") if role in keys}
    if lacking := [role for role in ids if ids[role].sql == "null"]:  # where Spark puts the rows that lack an id
        table.agreed(range(len(table.files)))
        lost = ExtractedRows(why_empty=f"{table.label}: no row has its {listing(lacking)}. Export it again.")
        lost.note("row_without_id", rows := scalar(db, f"select count(*) from {table.relation}"), rows)
        return RowsByFile([lost])
    facts = find_columns(table, source, config.descriptors) | {r: keys[r] for r in EXPERIMENT_FACTS if r in keys}
    snapshots = [keys["snapshot"]] if "snapshot" in keys else []
    numbers = [column for part in layout.parts for column in part.figures.values()] + snapshots
    numbers += [column for fact, column in facts.items() if fact not in (*DATES, "control", "shipped")]
    table = settle_formats(db, table, source, numbers, snapshots + [keys[role] for role in DATES if role in keys])

    by_file = RowsByFile(map(ExtractedRows.of, table.files))
    if _count_rows(db, table, ids, by_file) > _MOSTLY_WITHOUT_IDS and layout.kind.figures:
        raise InputError(
            f"{table.label}: most rows have no {listing(ids, last='or')}. If an empty cell stands for the one above "
            "it, as in a pivot table, export it again with every label repeated."
        )
    for part in layout.parts:
        cells = Cells(db, table, source, keys, part, list(config.recipe.terms))
        _require_partner(cells, keys)
        settle_conflicts(cells, layout.unused, by_file[0])
        if layout.kind.gives_effects:
            _add_effects(cells, by_file)
        else:
            _add_arms(cells, layout.kind.suffixes, config.kpi, by_file)
    if facts:
        by_file.add("experiment_facts", read_facts(db, table, keys["experiment"], facts))
    return by_file


def _add_effects(cells: Cells, by_file: RowsByFile) -> None:
    rows = cells.rows
    is_control = rows["arm"].str.lower().isin([label.lower() for label in cells.source.control])
    by_file.note("control_row", cells.file[is_control])
    latest = rows.groupby(["file", "experiment", "arm"])["snapshot"].transform("max")
    earlier = ~is_control & (rows["snapshot"] < latest)
    by_file.note("earlier_snapshot", cells.file[earlier])
    cells.rows = rows[~is_control & rows["snapshot"].notna()].copy()
    if len(cells.rows):
        try:  # only the latest rows may stop a run, or give it notes and facts
            figures = effect_figures(cells, RowsByFile(ExtractedRows() for _ in by_file))
        except InputError:
            cells.require_alone(cells.rows.index)
        else:
            snapshots = cells.rows[[*KEYS, "fault", "detail"]].join(figures.rename(columns={"effect": "mean"}))
            by_file.add("arm_snapshots", snapshots.assign(side="effect"))
    cells.rows = rows[~is_control & ~earlier].copy()
    figures = effect_figures(cells, by_file)
    by_file.add("given_effects", cells.rows[[*KEYS[:-1], "fault", "detail"]].join(figures))


def _add_arms(cells: Cells, suffixes: Sequence[str], kpi: str, by_file: RowsByFile) -> None:
    for suffix in suffixes:
        figures = arm_figures(cells, suffix, kpi, by_file)
        by_file.add("arm_moments", cells.rows[[*KEYS, "fault", "detail"]].join(figures).assign(side=suffix[1:] or None))
    if "denominator_sum" in cells.part.figures:
        names = cells.rows["metric"].map(lambda metric: ratio_parts(metric)[1])
        rows = cells.rows[KEYS].assign(metric=names, other_metric=names)
        by_file.add("arm_moments", rows.join(denominators(cells), how="inner"))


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


def _count_rows(db: Connection, table: Table, ids: Roles, by_file: RowsByFile) -> float:
    """Offer each file's metrics, and note its rows that lack one of `ids`. Returns their largest share in any file."""
    keyless = " or ".join(f"{column.as_name} is null" for column in ids.values())
    sql = f"""select {table.file}, count(*), count(*) filter (where {keyless}),
            list(distinct {ids["metric"].as_name if "metric" in ids else "null"})
        from {table.relation} where not {table.is_blank} group by all"""
    counts = {file: rest for file, *rest in db.execute(sql).fetchall()}
    for file, extracted in enumerate(by_file):
        total, without, metrics = counts.get(file, (0, 0, ()))
        if total == without:
            fault = InputError if total else EmptyTableError
            table.agreed(other == file for other in range(len(by_file)))
            raise fault(f"{table.label}: there are no rows with {listing(ids)}. Export it again.")
        extracted.offers += sorted(filter(None, metrics))
        extracted.note("row_without_id", without, total)
    return float(max(without / total for total, without, _ in counts.values()))
