"""The warehouse file: opening, reading and committing to it. Its tables are public.

A run works in an in-memory database with the same tables. It holds the file only for a moment at each end:
to copy what the last run read, and to commit in one transaction.
"""

import re
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path

import duckdb

from cmma.common.errors import BlockedError, DamagedError, InputError, is_disk_full
from cmma.result.model import Result, RunSummary
from cmma.store.queries import Connection, column, identifier, is_locked, literal, query, scalar

# The files under sql/ that make each format from the one before it.
FORMATS = ("store/schema", "store/format_2", "store/format_3", "store/format_4", "store/format_5")
SCHEMA_VERSION = len(FORMATS)

_QUICKLY_READ = 20_000_000
_SIGNS_OF_DAMAGE = (duckdb.IOException, duckdb.SerializationException, duckdb.InternalException, duckdb.FatalException)
_NO_DAMAGE = (
    "Permission denied|Read-only file system|Could not set lock|file handle conflict|already attached|Too many open"
)

ROW_TABLES = (
    "file_arms",
    "arm_moments",
    "given_effects",
    "experiment_facts",
    "read_notes",
    "file_spans",
    "arm_snapshots",
)
READ_TABLES = ("source_files", *ROW_TABLES)
RUN_TABLES = ("runs", "run_moments")
CURRENT_TABLES = (*READ_TABLES, "shelved_rows", "kept_moments", "effects")


def _create_tables(db: Connection, version: int = SCHEMA_VERSION) -> None:
    for name in FORMATS[:version]:
        db.execute(query(name))


def create_workspace(db: Connection) -> None:
    """The warehouse's tables, and empty twins under `previous` for what the last run read."""
    _create_tables(db)
    db.execute("create schema previous")
    for table in READ_TABLES:
        db.execute(f"create table previous.{table} as from {table}")


def record_run(db: Connection, table: str, result: Result, summary: RunSummary) -> None:
    db.execute(
        f"insert into {table} values (?, ?, ?, ?, ?::json -> 'config', ?, ?)",
        [
            summary.id,
            summary.started.replace(tzinfo=None),
            summary.ad_hoc,
            result.provenance.version,
            result.provenance.model_dump_json(),
            summary.model_dump_json(),
            result.model_dump_json(),
        ],
    )


@dataclass
class Warehouse:
    """`notify` is told when another process holds the file; `wait_seconds` bounds the wait."""

    path: Path
    wait_seconds: float
    notify: Callable[[str], None] = lambda message: None
    _format: int = field(default=0, init=False)

    def prepare(self, db: Connection) -> None:
        """Create the file if need be, and copy what the last run read into the workspace `db`."""
        if not self._exists():
            self.create(db).replace(self.path)
        self.verify(db)  # refuses a newer or damaged one before anything can write to it
        with self.attached(db, read_only=False):
            for table in READ_TABLES:
                db.execute(f"insert into previous.{table} from store.{table}")
            db.execute("insert into shelved_rows from store.shelved_rows")

    def verify(self, db: Connection, *, wholly: bool = False) -> int:
        """The format that the file was found in. A large one is read through only if asked, as that takes long."""
        if wholly or not self._format:
            with self.attached(db, read_only=True):
                version = self._version(db)
                if wholly or self.path.stat().st_size < _QUICKLY_READ:
                    for table in column(db, "select table_name from duckdb_tables() where database_name = 'store'"):
                        db.execute(f"select max(hash(columns(*))) from store.{identifier(table)}").fetchall()
            self._format = version
        return self._format

    def commit(self, db: Connection, summary: RunSummary) -> None:
        """Add the run in the workspace's `runs` and `run_moments`. Only a weekly one replaces the current tables."""
        if self.path.stat().st_size >= _QUICKLY_READ:  # tidying up would rewrite every earlier result, each time
            db.execute("set max_vacuum_tasks = 0")
        with self.attached(db, read_only=False), transaction(db):
            for table in () if summary.ad_hoc else CURRENT_TABLES:
                db.execute(f"delete from store.{table}; insert into store.{table} from memory.main.{table}")
            for table in RUN_TABLES:
                db.execute(f"insert into store.{table} from memory.main.{table}")

    def history(self, db: Connection) -> list[RunSummary]:
        """Every run, the oldest first."""
        return [RunSummary.model_validate_json(text) for text in self._from_runs(db, "summary")]

    def last_setting(self, db: Connection, key: str) -> str | None:
        """A key of the config of the last weekly run, or else of the last run, as text."""
        values = self._from_runs(db, f"config ->> {literal(key)}", order="not ad_hoc, started")
        return values[-1] if values else None

    def result(self, db: Connection, run_id: str) -> Result:
        if not (stored := self._from_runs(db, "result", f"run_id = {literal(run_id)}")):
            raise InputError(f'{self.path}: there is no run "{run_id}". `cmma history --all` lists them.')
        return Result.model_validate_json(stored[0])

    def _from_runs(self, db: Connection, name: str, condition: str = "true", order: str = "started") -> list[str]:
        if not self._exists():
            return []
        self.verify(db)
        with self.attached(db, read_only=True):  # every format has this table
            return column(db, f"select {name} from store.runs where {condition} order by {order}")

    def _exists(self) -> bool:
        folders = (self.path.with_name(name) for name in ("runs", "recovery"))
        if not self.path.exists() and any(folder.is_dir() and any(folder.iterdir()) for folder in folders):
            raise DamagedError(
                f"{self.path} is missing, beside the folders of earlier runs. `cmma history --repair` rebuilds it from "
                "them. To start a new history, set another `output`."
            )
        return self.path.exists()

    def _damaged(self, error: Exception) -> DamagedError:
        cause = str(error).replace(str(self.path), "the file").splitlines()[0][:200].rstrip(".!")
        return DamagedError(
            f"{self.path} is damaged, and was left untouched. `cmma history --repair` keeps it aside, and rebuilds "
            f"it from the runs' folders. The sign of it: {cause}."
        )

    def create(self, db: Connection, version: int = SCHEMA_VERSION) -> Path:
        """An empty warehouse under another name, for the caller to move into place."""
        draft = self.path.with_name(".warehouse.draft")
        leftovers = [draft, Path(f"{draft}.wal")]
        if not self.path.exists():
            leftovers.append(Path(f"{self.path}.wal"))
        for leftover in leftovers:
            leftover.unlink(missing_ok=True)
        # The older storage format lets DuckDB 1.x open the file too.
        db.execute(f"attach {literal(draft)} as store (storage_version 'v1.0.0'); use store")
        _create_tables(db, version)
        db.execute(f"insert into warehouse values ({version}); checkpoint store; use memory; detach store")
        return draft

    def _version(self, db: Connection) -> int:
        try:
            version = int(scalar(db, "select max(schema_version) from store.warehouse"))
        except (duckdb.CatalogException, duckdb.BinderException, TypeError):
            raise InputError(f"{self.path}: this is not a cmma warehouse. Move it, or set another `output`.") from None
        if version > SCHEMA_VERSION:
            raise InputError(
                f"{self.path}: a newer release wrote this warehouse (format {version}; this release knows "
                f"{SCHEMA_VERSION}). It was left untouched. Upgrade cmma, or set another `output`."
            )
        return version

    @contextmanager
    def attached(self, db: Connection, *, read_only: bool) -> Iterator[None]:
        self._attach(db, "read_only" if read_only else "read_write")
        try:
            yield
        except _SIGNS_OF_DAMAGE as error:
            if is_disk_full(error):
                raise
            raise self._damaged(error) from None
        finally:
            # Detaching folds the log into the file. If that fails, the log still has what was committed.
            with suppress(duckdb.Error):
                db.execute("detach store")

    def _attach(self, db: Connection, mode: str) -> None:
        deadline, told = time.monotonic() + self.wait_seconds, False
        while True:
            try:
                db.execute(f"attach {literal(self.path)} as store (type duckdb, {mode})")
                return
            except duckdb.Error as error:
                if is_disk_full(error):
                    raise
                if not is_locked(error):
                    if re.search(_NO_DAMAGE, text := str(error).replace(str(self.path), "")):
                        raise BlockedError(
                            f"{self.path} can't be opened. DuckDB says: {text.splitlines()[0]}"
                        ) from None
                    raise self._damaged(error) from None
                text = str(error)
            except UnicodeDecodeError as error:  # DuckDB's message quotes the damaged bytes
                raise self._damaged(error) from None
            holder = match[1] if (match := re.search(r"held in (.*?\(PID \d+\))", text)) else "another process"
            if time.monotonic() >= deadline:
                raise BlockedError(
                    f"{self.path} is still open in {holder} after {self.wait_seconds:g} s; close that connection, "
                    "which is often a notebook's, and run again."
                )
            if not told:
                self.notify(f"Waiting up to {self.wait_seconds:g} s for {holder} to close {self.path}")
                told = True
            time.sleep(0.25)


@contextmanager
def transaction(db: Connection) -> Iterator[None]:
    db.execute("begin")
    try:
        yield
        db.execute("commit")
    except BaseException:
        with suppress(duckdb.Error):
            db.execute("rollback; use memory")
        raise
