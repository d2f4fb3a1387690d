"""Running a query in the user's database, read-only, with the password kept out of every message."""

import os
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from typing import Any
from urllib.parse import quote, quote_plus

import duckdb
import pandas as pd

from cmma.common.errors import InputError, PassingError
from cmma.config import Config, Source
from cmma.store.queries import OFFLINE, is_locked

SecretReader = Callable[[str], str]
_CHUNK_ROWS = 20_000
_SQLGLOT_NAMES = {
    "postgresql": "postgres",
    "mssql": "tsql",
    "mariadb": "mysql",
    "awsathena": "athena",
    "clickhousedb": "clickhouse",
}
# It can't estimate the rows of our subqueries, and would join millions of them in nested loops.
_POSTGRES_PLANS = (
    "select set_config('enable_nestloop', 'off', true), set_config('cursor_tuple_fraction', '1', true), "
    "set_config('jit', 'off', true)"
)
_REFUSALS = ("authentication failed", "does not exist", "access denied", "permission denied", "no password")


@dataclass(frozen=True)
class Database:
    """`dialect` is sqlglot's name. `rows` runs a query and yields the column names, then each row.

    `types` has the driver's type code of each column of the latest query, where it gives them.
    """

    dialect: str
    rows: Callable[[str], Iterator[Sequence[Any]]]
    types: dict[str, object] = field(default_factory=dict)

    def frame(self, sql: str) -> pd.DataFrame:
        header, *rows = self.rows(sql)
        return pd.DataFrame([tuple(row) for row in rows], columns=[name.lower() for name in header])


def open_database(source: Source, config: Config, read_secret: SecretReader | None) -> AbstractContextManager[Database]:
    if source.path:
        return _duckdb_file(source, config)
    if source.url_env:
        if not (url := os.environ.get(source.url_env)):
            raise InputError(
                f"{config.label}: the environment variable {source.url_env} is not set. Set it to the URL."
            )
    elif read_secret is None:
        raise InputError(f"{config.label}: url_secret needs Prefect. Use the command line, or url_env.")
    else:
        url = read_secret(str(source.url_secret))
    return _server(url, source.location)


@contextmanager
def _duckdb_file(source: Source, config: Config) -> Iterator[Database]:
    types: dict[str, object] = {}

    def rows(sql: str) -> Iterator[Sequence[Any]]:
        yield _header(db.execute(sql).description, types)
        while chunk := db.fetchmany(_CHUNK_ROWS):
            yield from chunk

    path = config.resolve(source.path[0])
    if not path.is_file():
        raise InputError(f"{source.path[0]}: there is no such file. Paths are relative to {config.label}.")
    try:
        with duckdb.connect(path, read_only=True, config=OFFLINE) as db:
            db.execute("set enable_progress_bar = false")
            yield Database("duckdb", rows, types)
    except duckdb.Error as error:
        fault = PassingError if is_locked(error) else InputError
        raise fault(f"{source.location}: {str(error).splitlines()[0]}") from None


@contextmanager
def _server(url_text: str, location: str) -> Iterator[Database]:
    import sqlalchemy  # slow to load, and few runs need it

    try:
        url = sqlalchemy.make_url(url_text)
    except (sqlalchemy.exc.ArgumentError, ValueError):
        raise InputError(f"{location}: this is not a SQLAlchemy URL, such as postgresql://user@host/db.") from None
    if "@" in (url.host or ""):
        raise InputError(f"{location}: write an @ in the URL's password as %40.")
    backend = url.get_backend_name()
    options: dict[str, Any] = {"no_parameters": True, "stream_results": True}
    if backend == "postgresql":
        options |= {"postgresql_readonly": True, "isolation_level": "REPEATABLE READ"}
        url = url.update_query_dict({"connect_timeout": "20", **url.query})

    types: dict[str, object] = {}

    def rows(sql: str) -> Iterator[Sequence[Any]]:
        result = connection.exec_driver_sql(sql)
        # The driver's names, since a dialect such as Snowflake's lower-cases them, and ours are quoted.
        described = getattr(result.cursor, "description", None)
        yield _header(described or [(name, None) for name in list(result.keys())], types)
        for chunk in result.partitions(_CHUNK_ROWS):
            yield from chunk

    connected = False
    try:
        # Nothing is ever committed: leaving the block rolls back.
        with sqlalchemy.create_engine(url, poolclass=sqlalchemy.NullPool).connect() as connection:
            connected = True
            connection.execution_options(**options)
            if backend == "postgresql":
                connection.exec_driver_sql(_POSTGRES_PLANS).close()
            yield Database(_SQLGLOT_NAMES.get(backend, backend), rows, types)
            return
    except (ImportError, sqlalchemy.exc.NoSuchModuleError):
        extra = ' For PostgreSQL: pip install ".[postgres]".' if backend == "postgresql" else ""
        raise InputError(f"{location}: the driver for {url.drivername} is not installed.{extra}") from None
    except sqlalchemy.exc.SQLAlchemyError as error:
        text = _cause(str(getattr(error, "orig", None) or error))
        dropped = getattr(error, "connection_invalidated", False)
        passing = dropped or not (connected or any(refusal in text.lower() for refusal in _REFUSALS))
    hidden = [
        url.password,
        *(value for key, value in url.query.items() if key.lower() in ("password", "pwd", "token")),
    ]
    for secret in map(str, filter(None, hidden)):
        for form in (secret, quote(secret, safe=""), quote_plus(secret)):
            text = text.replace(form, "***")
    # Raised out here, the error carries no link to the driver's own.
    raise (PassingError if passing else InputError)(f"{location}: {text}")


def _header(description: Sequence[Sequence[Any]], types: dict[str, object]) -> list[str]:
    """The names in a cursor's description. Their type codes replace those in `types`."""
    types.clear()
    types.update((column[0], column[1]) for column in description)
    return [column[0] for column in description]


def _cause(message: str) -> str:
    """An error's first line, and its second where the first only announces it, as Snowflake's does."""
    first, *rest = (line.strip() for line in message.strip().splitlines() or [""])
    return " ".join([first, *rest[:1]]) if re.search(r":$|compilation error", first) else first


def select_all(source: Source) -> str:
    return f"select * from {relation_of(source)}"


def relation_of(source: Source) -> str:
    """The config's table or query is SQL in the database's own dialect, and is passed on as it is."""
    return f"{source.table or '(' + str(source.query).rstrip('; ') + chr(10) + ')'} as source_rows"
