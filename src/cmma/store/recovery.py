"""A second copy of all that only the warehouse holds, under `recovery/`, and rebuilding the warehouse from it.

Each run has a folder there with its rows of `runs` and `run_moments`, which is never pruned. The last weekly run also
has the current tables, and so the experiments that `keep_vanished` kept.
"""

import shutil
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path

import duckdb
import pandas as pd

from cmma.common.errors import is_disk_full
from cmma.result.history import summary_of
from cmma.result.model import Result, RunSummary
from cmma.store.output import Output
from cmma.store.queries import Connection, append, column, literal, literals, scalar
from cmma.store.warehouse import CURRENT_TABLES, RUN_TABLES, Warehouse, record_run

_CURRENT = "current"
_BEFORE_FORMAT_3 = ("0.1.", "0.2.", "0.3.")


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


def save(db: Connection, output: Output, summary: RunSummary, schema: str, *, with_current: bool) -> None:
    """Copy one run from the tables under `schema`. Its folder appears whole or not at all."""
    draft = output.staging / f"recovery-{summary.id}"
    (draft / _CURRENT if with_current else draft).mkdir(parents=True)
    copies = {table: f"from {schema}.{table} where run_id = {literal(summary.id)}" for table in RUN_TABLES}
    if with_current:
        copies |= {f"{_CURRENT}/{table}": f"from {schema}.{table}" for table in CURRENT_TABLES}
    for name, rows in copies.items():
        db.execute(f"copy ({rows}) to {literal(draft / f'{name}.parquet')} (compression zstd)")
    (draft / "summary.json").write_text(summary.model_dump_json(), encoding="utf-8")
    output.place(draft, output.recovery / summary.id)


def save_missing(db: Connection, output: Output, warehouse: Warehouse, history: Sequence[RunSummary]) -> None:
    """Copy the runs that have no copy yet, as those of release 0.1.0 have not."""
    saved = {folder.name for folder in output.recovery.glob("*")}
    last = next((run for run in reversed(history) if not run.ad_hoc), None)
    if missing := [run for run in history if run.id not in saved]:
        with warehouse.attached(db, read_only=True):
            for run in missing:
                save(db, output, run, "store", with_current=run is last)


def drop_outdated(output: Output, run_id: str) -> None:
    for folder in output.recovery.glob(f"*/{_CURRENT}"):
        if folder.parent.name != run_id:
            shutil.rmtree(folder)


def repair(db: Connection, output: Output, warehouse: Warehouse) -> Repair:
    """Build a new warehouse beside the old one, and only then swap them."""
    done, draft = Repair(), warehouse.create(db)
    db.execute(f"attach {literal(draft)} as store (type duckdb)")
    names = sorted({folder.name for parent in (output.recovery, output.runs) for folder in parent.glob("[0-9]*")})
    names = [name for name in names if not (output.pending / name).exists()]
    for name in names:
        if _load(db, "runs", output.recovery / name) or _load_result(db, output.run_folder(name)):
            _load(db, "run_moments", output.recovery / name)
    # Earlier releases left no sign of a killed run, but the history of the next weekly run lacks it.
    killed = column(
        db,
        """select run_id from (
            select run_id, lead(result ->> '$.run.history[*].id') over (order by started) as known
            from store.runs where not ad_hoc
        ) where not list_contains(known, run_id)""",
    )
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
    folder = output.recovery / run_id / _CURRENT
    tables = list(CURRENT_TABLES)
    version = scalar(db, f"select version from store.runs where run_id = {literal(run_id)}")
    if version.startswith(_BEFORE_FORMAT_3) and not (folder / "arm_snapshots.parquet").exists():
        tables.remove("arm_snapshots")
    if all(_load(db, table, folder) for table in tables):
        return None
    for table in CURRENT_TABLES:
        db.execute(f"delete from store.{table}")
    result = Result.model_validate_json(scalar(db, f"select result from store.runs where run_id = {literal(run_id)}"))
    append(db, "store.effects", pd.DataFrame(result.effects))
    return result
