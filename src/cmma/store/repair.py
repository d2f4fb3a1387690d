"""Rebuilding the warehouse from the copies under `recovery/`, and from the runs' folders."""

from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path

import duckdb
import pandas as pd

from cmma.common.errors import is_disk_full
from cmma.result.history import summary_of
from cmma.result.model import Result, RunSummary
from cmma.store.migration import format_of_copy, migrate, uncommitted_runs
from cmma.store.output import Output
from cmma.store.queries import Connection, append, column, literal, literals, scalar
from cmma.store.recovery import CURRENT
from cmma.store.warehouse import CURRENT_TABLES, RUN_TABLES, Warehouse, record_run


@dataclass
class Repair:
    """What a repair brought back, and what it could not. The lists have the ids of runs.

    Attributes:
        without_moments: Runs that are back with their result, and without their arm moments.
        lost: Runs that a folder or a later run's history names, and that are not back.
        current_lost: The last weekly run's result, if what that run had read is not back.
    """

    aside: Path | str | None = None
    runs: list[RunSummary] = field(default_factory=list)
    without_moments: list[str] = field(default_factory=list)
    lost: list[str] = field(default_factory=list)
    current_lost: Result | None = None


def repair_warehouse(db: Connection, output: Output, warehouse: Warehouse) -> Repair:
    """Build a new warehouse beside the old one, and only then swap them."""
    done, draft = Repair(), warehouse.create(db, version=1)
    db.execute(f"attach {literal(draft)} as store (type duckdb)")
    names = sorted({folder.name for parent in (output.recovery, output.runs) for folder in parent.glob("[0-9]*")})
    names = [name for name in names if not (output.pending / name).exists()]
    for name in names:
        if _load(db, "runs", output.recovery / name) or _load_result(db, output.runs / name):
            _load(db, "run_moments", output.recovery / name)
    killed = uncommitted_runs(db)
    for table in RUN_TABLES if killed else ():
        db.execute(f"delete from store.{table} where run_id in {literals(killed)}")
    rows = db.execute(
        """select summary, run_id not in (select run_id from store.run_moments), result -> '$.run.history[*].id'
        from store.runs order by started"""
    ).fetchall()
    done.runs = [RunSummary.model_validate_json(row[0]) for row in rows]
    done.without_moments = [run.id for run, row in zip(done.runs, rows, strict=True) if row[1]]
    mentioned = {name.strip('"') for row in rows for name in row[2]}
    done.lost = sorted({*names, *mentioned} - {run.id for run in done.runs} - set(killed))
    if weekly := [run for run in done.runs if not run.ad_hoc]:
        done.current_lost = _load_current(db, output, weekly[-1].id)
    migrate(db, output.config)
    db.execute("checkpoint store; detach store")

    aside = warehouse.path.with_name(f"warehouse.damaged-{datetime.now(UTC):%Y%m%d-%H%M%S-%f}.duckdb")
    for suffix in (".wal", ""):
        if (old := Path(f"{warehouse.path}{suffix}")).exists():
            old.replace(f"{aside}{suffix}")
            done.aside = aside
    draft.replace(warehouse.path)
    return done


def _load(db: Connection, table: str, folder: Path) -> bool:
    try:
        rows = db.read_parquet(str(folder / f"{table}.parquet").replace("[", "[[]"), hive_partitioning=False)
        rows.create_view("saved_rows")
        db.execute(f"insert into store.{table} by name from saved_rows")
    except duckdb.Error as error:
        if is_disk_full(error):
            raise
        return False
    return True


def _load_result(db: Connection, folder: Path) -> bool:
    try:
        result = Result.model_validate_json((folder / "result.json").read_bytes())
    except (OSError, ValueError):
        return False
    if is_own := bool(result.run and result.run.id == folder.name):
        record_run(db, "store.runs", result, summary_of(result))
    return is_own


def _load_current(db: Connection, output: Output, run_id: str) -> Result | None:
    """None if that works. Else the run's result, which can give back its effects and nothing more."""
    folder = output.recovery / run_id / CURRENT
    release = scalar(db, f"select version from store.runs where run_id = {literal(run_id)}")
    migrate(db, output.config, format_of_copy(folder, release))
    present = column(db, "select table_name from duckdb_tables() where database_name = 'store'")
    tables = [table for table in CURRENT_TABLES if table in present]
    if all(_load(db, table, folder) for table in tables):
        return None
    for table in tables:
        db.execute(f"delete from store.{table}")
    result = Result.model_validate_json(scalar(db, f"select result from store.runs where run_id = {literal(run_id)}"))
    append(db, "store.effects", pd.DataFrame(result.effects))
    return result
