"""The job that takes the moments of a batch of unit rows."""

from dataclasses import replace

import numpy as np
import pandas as pd

from cmma.sources.extracted import ExtractedRows
from cmma.sources.units.arms import Units, arm_sizes, measure_units
from cmma.sources.units.batches import Batch
from cmma.sources.units.days import cut_at_ends
from cmma.sources.units.layout import UnitTable, combine, long_names
from cmma.sources.units.repeats import without_repeats
from cmma.sources.units.snapshots import add_snapshots, units_at_age
from cmma.store.queries import Connection, connect, literal
from cmma.tables.backend import Backend, job_backend
from cmma.tables.cells import bad_cell
from cmma.tables.formats import reading_of


def measure(batch: Batch) -> ExtractedRows:
    """The batch's arm moments, with their faults and notes. Files also give snapshots, and name their bad cells."""
    if batch.remote:
        return _measure(batch.remote, *cut_at_ends(batch.remote, batch))
    files = [(units.original or units).table for units in batch.tables]
    with job_backend(batch.resources) as backend, reading_of(backend.db, files):
        batch, notes = cut_at_ends(backend, batch)
        extracted = _measure(backend, batch, notes)
        if "mean" in (moments := extracted.rows["arm_moments"][0]):  # unless no unit is left
            _name_bad_cells(batch, moments)
        if batch.aliases and any("snapshot" in units.roles for units in batch.tables):
            early = replace(batch, plan=batch.plan.linear(batch.aliases), searches=None)
            add_snapshots(backend, extracted, *units_at_age(backend, early))
    if batch.searches:
        batch.searches.mark_gaps(extracted, batch.arms["experiment"].unique())
    return extracted


def _measure(backend: Backend, batch: Batch, notes: ExtractedRows) -> ExtractedRows:
    design, sizes = batch.design.columns, batch.sizes
    carried = [*design, "exposure"] if batch.searches else design

    def unit_rows(tables: list[UnitTable]) -> str:
        return combine(batch.stored(tables, carried), tables[0], batch.aliases, carried)

    keys = rows = unit_rows(list(batch.tables))
    if not (batch.remote or all(units.has_row_per_unit for units in batch.tables)):
        # Combining rows is slow, and NumPy needs to be told the arms' sizes.
        keys = rows = f"select * from {backend.stage(rows).relation}"
        sizes = arm_sizes(backend, keys)
    if batch.searches:
        rows = batch.searches.join(rows, batch.plan.aliases, design)
    units = Units(rows, batch.plan, batch.design, batch.arms, keys, sizes)
    if named := [table for table in batch.tables if "unit" in table.roles]:
        units = without_repeats(backend, units, keys if len(named) == len(batch.tables) else unit_rows(named), notes)
    extracted = measure_units(backend, units)
    extracted.extend(notes)
    return extracted


def _name_bad_cells(batch: Batch, moments: pd.DataFrame) -> None:
    """Give each arm and metric whose mean is not finite, as its fault, the first cell that is no finite number."""
    spoilt = moments[(moments["n"] > 0) & ~np.isfinite(moments["mean"])]
    arm_keys = batch.arms.set_index(["experiment", "spelling"])["arm"]
    for metric, rows in spoilt[spoilt["metric"].isin(batch.aliases)].groupby("metric"):
        faults: dict[tuple[str, str], tuple[str, str]] = {}
        with connect(batch.resources) as db:  # unlike a job's cursor, it keeps rows in their order
            for units in batch.tables[::-1]:
                faults |= _first_bad_cells(db, units.original or units, metric)
        for row in rows.itertuples():
            if fault := faults.get((row.experiment, arm_keys[row.experiment, row.arm])):
                moments.loc[row.Index, ["fault", "detail"]] = fault


def _first_bad_cells(db: Connection, units: UnitTable, metric: str) -> dict[tuple[str, str], tuple[str, str]]:
    """By experiment and arm, the reason and the detail of the first of a metric's cells that is no finite number."""
    table, cell, counts = units.table, units.metrics.get(metric), units.table.keep or "true"
    for role, names in long_names([metric]).items() if units.is_long else ():
        for name in names:
            cell = units.roles.get(role)
            counts += f" and lower({units.roles['metric'].as_name}) = lower({literal(name)})"
    if cell is None:
        return {}
    first_cells = db.execute(
        f"""select experiment, arm, min(ordinal), arg_min(cell, ordinal) from (
            select row_number() over () as ordinal, {units.cells["experiment"]} as experiment,
                {units.cells["arm"]} as arm, {cell.text} as cell,
                {counts} and not isfinite({table.number(cell)}) as is_bad
            from {table.scan}
        ) where is_bad group by all"""
    ).fetchall()
    lines = table.file_rows(ordinal for _, _, ordinal, _ in first_cells)
    return {(name, arm): bad_cell(table, lines[ordinal], cell.name, text) for name, arm, ordinal, text in first_cells}
