"""Bringing what earlier releases stored up to date. No other module knows of them."""

import glob
import re
from contextlib import suppress
from pathlib import Path

from cmma.config import Config
from cmma.store import recovery
from cmma.store.output import Output
from cmma.store.queries import Connection, column, literals, query, scalar
from cmma.store.warehouse import FORMATS, SCHEMA_VERSION, Warehouse, transaction


def upgrade(db: Connection, output: Output, warehouse: Warehouse) -> None:
    """Migrate an older warehouse, whole or not at all, and give each of its runs a copy under `recovery/`."""
    if not warehouse.path.exists() or warehouse.verify(db) == SCHEMA_VERSION:
        return
    history = warehouse.history(db)
    last_weekly = next((run for run in reversed(history) if not run.ad_hoc), None)
    with warehouse.attached(db, read_only=False), transaction(db):
        migrate(db, output.config)
        for run in history:
            if not (output.recovery / run.id).exists():
                recovery.save(db, output, run, "store", with_current=run is last_weekly)


def migrate(db: Connection, config: Config, target: int = SCHEMA_VERSION) -> None:
    """Take the attached database `store` from its format to the `target`."""
    version = scalar(db, "select max(schema_version) from store.warehouse")
    db.execute("use store")
    for name in FORMATS[version:target]:
        db.execute(query(name))
        if name == "store/format_4":
            db.execute(query("store/format_4_rows", additive=literals(_additive_files(config))))
    db.execute(f"update warehouse set schema_version = {target}; use memory")


def _additive_files(config: Config) -> list[str]:
    """Globs that match the files of summaries that add up, with a slash before their names."""
    globs = []
    for source in config.sources:
        if source.rows == "additive" and source.kind not in ("units", "assignments", "effects"):
            paths = [Path(path).as_posix().replace("**/", "*").lstrip("/") for path in source.path]
            globs += [f"/{glob.escape(source.location)}", *(f"*/{path}{end}" for path in paths for end in ("", "/*"))]
    return globs


def format_of_copy(folder: Path, release: str) -> int:
    """The format of the tables that a release saved in this folder. Before format 4, a copy did not say."""
    with suppress(OSError, ValueError):
        return int((folder / recovery.FORMAT).read_text())
    return 2 if re.match(r"0\.[1-3]\.", release) and not (folder / "arm_snapshots.parquet").exists() else 3


def uncommitted_runs(db: Connection) -> list[str]:
    """The killed runs in `store`. Before 0.5.0 they left no mark, but the next weekly run's history lacks them."""
    return column(
        db,
        r"""select run_id from (
            select run_id, version, lead(result ->> '$.run.history[*].id') over (order by started) as known
            from store.runs where not ad_hoc
        ) where not list_contains(known, run_id) and regexp_matches(version, '^0\.[1-4]\.')""",
    )
