"""The warehouse file: opening, migrating, reading and committing to it. Its tables are public.

A run works in an in-memory database with the same tables. It holds the file only for a moment at each end:
to copy what the last run read, and to commit in one transaction.
"""

import re
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import duckdb

from cmma.common.errors import BlockedError, InputError, is_disk_full
from cmma.result.model import Result, RunSummary
from cmma.store.queries import Connection, literal, query, scalar

SCHEMA_VERSION = 2
# The name of the file under sql/ that takes a warehouse from each version to the next.
MIGRATIONS: Mapping[int, str] = {1: "store/format_2"}

ROW_TABLES = ("file_arms", "arm_moments", "given_effects", "experiment_facts", "read_notes", "file_spans")
READ_TABLES = ("source_files", *ROW_TABLES)
_CURRENT_TABLES = (*READ_TABLES, "kept_moments", "effects")


def _create_tables(db: Connection) -> None:
    for name in ("store/schema", *MIGRATIONS.values()):
        db.execute(query(name))


def create_workspace(db: Connection) -> None:
    """The warehouse's tables, and empty twins under `previous` for what the last run read."""
    _create_tables(db)
    db.execute("create schema previous")
    for table in READ_TABLES:
        db.execute(f"create table previous.{table} as from {table}")


@dataclass(frozen=True)
class Warehouse:
    """`notify` is told when another process holds the file; `wait_seconds` bounds the wait."""

    path: Path
    wait_seconds: float
    notify: Callable[[str], None] = lambda message: None

    def prepare(self, db: Connection) -> None:
        """Create or migrate the file, and copy what the last run read into the workspace `db`."""
        if not self.path.exists():
            self._create(db)
        with self._attached(db, read_only=True):
            self._version(db)  # refuses a newer one before anything can write to it
        with self._attached(db, read_only=False):
            self._migrate(db)
            for table in READ_TABLES:
                db.execute(f"insert into previous.{table} from store.{table}")

    def commit(self, db: Connection, result: Result, summary: RunSummary) -> None:
        """Record the run. Only a run without overrides replaces the current tables."""
        with self._attached(db, read_only=False), _transaction(db):
            for table in () if summary.ad_hoc else _CURRENT_TABLES:
                db.execute(f"delete from store.{table}; insert into store.{table} from memory.main.{table}")
            db.execute("insert into store.run_moments select ?, * from memory.main.kept_moments", [summary.id])
            db.execute(
                "insert into store.runs values (?, ?, ?, ?, ?::json -> 'config', ?, ?)",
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

    def history(self, db: Connection) -> list[RunSummary]:
        """Every run, the oldest first."""
        return [RunSummary.model_validate_json(text) for text in self._from_runs(db, "summary", "true")]

    def result(self, db: Connection, run_id: str) -> Result:
        if not (found := self._from_runs(db, "result", f"run_id = {literal(run_id)}")):
            raise InputError(f'{self.path}: there is no run "{run_id}". `cmma history --all` lists them.')
        return Result.model_validate_json(found[0])

    def _from_runs(self, db: Connection, column: str, condition: str) -> list[str]:
        if not self.path.exists():
            return []
        with self._attached(db, read_only=True):
            is_current = self._version(db) == SCHEMA_VERSION
        with self._attached(db, read_only=is_current):
            self._migrate(db)
            rows = db.execute(f"select {column} from store.runs where {condition} order by started").fetchall()
        return [row[0] for row in rows]

    def _create(self, db: Connection) -> None:
        draft = self.path.with_name(".warehouse.draft")
        for leftover in (draft, Path(f"{draft}.wal"), Path(f"{self.path}.wal")):
            leftover.unlink(missing_ok=True)
        # The older storage format lets DuckDB 1.x open the file too.
        db.execute(f"attach {literal(draft)} as store (storage_version 'v1.0.0'); use store")
        _create_tables(db)
        db.execute(f"insert into warehouse values ({SCHEMA_VERSION}); checkpoint store; use memory; detach store")
        draft.replace(self.path)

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

    def _migrate(self, db: Connection) -> None:
        for version in range(self._version(db), SCHEMA_VERSION):
            db.execute("use store")
            try:
                with _transaction(db):
                    db.execute(query(MIGRATIONS[version]))
                    db.execute(f"update warehouse set schema_version = {version + 1}")
            finally:
                db.execute("use memory")

    @contextmanager
    def _attached(self, db: Connection, *, read_only: bool) -> Iterator[None]:
        self._attach(db, "read_only" if read_only else "read_write")
        try:
            yield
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
                if not re.search("lock|used by another process", text := str(error).replace(str(self.path), "")):
                    raise InputError(
                        f"{self.path}: can't be opened, and was left untouched. DuckDB says: {text.splitlines()[0]}"
                    ) from None
            holder = found[1] if (found := re.search(r"held in (.*?\(PID \d+\))", text)) else "another process"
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
def _transaction(db: Connection) -> Iterator[None]:
    db.execute("begin")
    try:
        yield
        db.execute("commit")
    except BaseException:
        with suppress(duckdb.Error):
            db.execute("rollback")
        raise
