"""Sources in a real PostgreSQL, a DuckDB file and SQLite."""

import os
import shutil
import subprocess
import tempfile
import threading
from pathlib import Path

import duckdb
import pandas as pd
import pytest
import sqlalchemy
import sqlglot

import cmma
from cmma.cli import main
from cmma.common.errors import PassingError
from cmma.config import Source
from cmma.tables.database import open_database
from engine_checks import SameAsFiles, awkward_units, config_for, load, tables, through_url
from helpers import (
    analyze,
    api,
    as_arms,
    as_effects,
    assert_same_effects,
    free_port,
    require,
    source,
    wait_for,
)

pytestmark = pytest.mark.xdist_group("server")
PASSWORD = "s3cret-Pa55"


@pytest.fixture(scope="module")
def postgres():
    """A server of its own on loopback. Yields an engine, whose URL has the password."""
    found = shutil.which("initdb") or max(Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=None)
    require(found, "PostgreSQL's initdb")
    programs, port = Path(found).resolve().parent, free_port()
    user = "postgres" if os.geteuid() == 0 else None  # it refuses to run as root
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "password").write_text(PASSWORD)
        if user:
            shutil.chown(folder, user)

        def run(program, *arguments):
            subprocess.run(
                [programs / program, "-D", "data", *arguments],
                cwd=folder,
                user=user,
                check=True,
                stdout=subprocess.DEVNULL,
            )

        run("initdb", "-U", "analyst", "-A", "scram-sha-256", "--pwfile", "password", "-E", "UTF8", "--no-sync")
        run("pg_ctl", "-l", "log", "-o", f"-h 127.0.0.1 -p {port} -k {folder}", "start")
        engine = sqlalchemy.create_engine(
            f"postgresql://analyst:{PASSWORD}@127.0.0.1:{port}/postgres", poolclass=sqlalchemy.NullPool
        )
        try:
            load(engine)
            yield engine
        finally:
            run("pg_ctl", "-m", "immediate", "stop")


@pytest.fixture(params=["postgres", "duckdb", "sqlite"])
def database(request, tmp_path_factory, monkeypatch):
    """A database with `tables()`: its dialect, its source's settings, and a way to query it."""
    path = tmp_path_factory.getbasetemp() / f"tables.{request.param}"
    if request.param == "duckdb":
        if not path.exists():
            with duckdb.connect(path) as db:
                for name, rows in tables().items():
                    db.from_df(rows).create(name)

        def read(sql):
            with duckdb.connect(path, read_only=True) as db:
                return db.sql(sql).df()

        return "duckdb", {"path": path}, read
    if request.param == "sqlite":
        engine = sqlalchemy.create_engine(f"sqlite:///{path}", poolclass=sqlalchemy.NullPool)
        if not path.exists():
            load(engine)
    else:
        engine = request.getfixturevalue("postgres")
    return through_url(request.param, engine, monkeypatch)


class TestEngine(SameAsFiles):
    @pytest.mark.parametrize(
        ("database", "empty_cells"),
        [("postgres", "exclude"), ("postgres", "zero"), ("postgres", "drop"), ("duckdb", "zero"), ("sqlite", "drop")],
        indirect=["database"],
    )
    def test_unit_rows(self, database, empty_cells):
        super().test_unit_rows(database, empty_cells)

    @pytest.mark.parametrize("database", ["postgres"], indirect=True)  # of these three, it has the tightest limit
    def test_as_many_candidates_as_the_limit_allows(self, database, tmp_path, capsys):
        super().test_as_many_candidates_as_the_limit_allows(database, tmp_path, capsys)


def test_names_that_a_dialect_changes_as_snowflakes_does(tmp_path, monkeypatch):
    """Such a database stores names in upper case, and its SQLAlchemy dialect hands them out in lower case."""
    engine = sqlalchemy.create_engine(f"sqlite:///{tmp_path / 'a.db'}", poolclass=sqlalchemy.NullPool)
    awkward_units().rename(columns=str.upper).to_sql("units", engine, index=False)
    monkeypatch.setattr(type(engine.dialect), "requires_name_normalize", True)
    with engine.connect() as connection:
        assert "gmv" in connection.exec_driver_sql("select * from units").keys()  # noqa: SIM118 (no dict)
    monkeypatch.setenv("RESULTS_URL", str(engine.url))
    with open_database(Source(kind="units", url_env="RESULTS_URL", table="units"), None, None) as opened:
        assert "GMV" in next(opened.rows("select * from units"))


def test_summaries_from_a_query(database):
    _, place, _ = database
    parts = (
        f"select experiment, arm, '{m}' as metric, count(*) as n, sum({m}) as sum, sum({m} * {m}) as sum_squares "
        "from (select experiment, arm, mrr, gmv - 1e6 as gmv from units) as units group by experiment, arm"
        for m in ("mrr", "gmv")
    )
    result = analyze({"kind": "arms", "query": " union all ".join(parts), **place}, kpi="mrr", candidates=["gmv"])
    expected = as_effects(awkward_units().replace({" Control": "control"}), ["mrr", "gmv"])
    assert_same_effects(result, expected, rtol=1e-5)


@pytest.mark.parametrize(
    "dialect", ["bigquery", "snowflake", "redshift", "databricks", "trino", "mysql", "tsql", "clickhouse"]
)
def test_the_printed_query_parses_in_dialects_that_we_cannot_run(tmp_path, capsys, dialect):
    config = config_for(tmp_path, 'url_env = "UNSET"\ntable = "lab.units"', "caps.gmv.quantile = 0.99")
    assert main(["sql", config, "--dialect", dialect]) == 0
    text = capsys.readouterr().out
    found = sqlglot.parse_one(text, dialect).find_all(sqlglot.exp.Table)
    assert {(table.db, table.name) for table in found} == {("lab", "units")}
    assert "percentile" not in text.lower()  # some of these lack it, and Trino's is approximate


def test_only_summaries_travel(postgres, monkeypatch):
    monkeypatch.setenv("RESULTS_URL", postgres.url.render_as_string(hide_password=False))
    statements = []

    def record(connection, cursor, statement, *rest):
        statements.append(statement)

    sqlalchemy.event.listen(sqlalchemy.Engine, "before_cursor_execute", record)
    analyze({"kind": "units", "table": "units", "url_env": "RESULTS_URL"})
    sqlalchemy.event.remove(sqlalchemy.Engine, "before_cursor_execute", record)
    assert max(len(pd.read_sql(statement, postgres)) for statement in statements) == len(
        as_arms(awkward_units(), ["gmv"])
    )


def test_a_source_is_only_read(postgres, monkeypatch):
    monkeypatch.setenv("RESULTS_URL", postgres.url.render_as_string(hide_password=False))
    with postgres.begin() as connection:
        connection.exec_driver_sql("create sequence visits")
    with pytest.raises(cmma.InputError, match="read-only"):
        analyze(
            {
                "kind": "units",
                "query": "select units.* from units where nextval('visits') > 0",
                "url_env": "RESULTS_URL",
            }
        )


def test_errors_name_the_cause_but_not_the_password(postgres, monkeypatch):
    url = postgres.url
    cases = [
        (url.set(password=PASSWORD + "x"), "units", cmma.InputError, "authentication failed"),
        (url, "nowhere", cmma.InputError, "does not exist"),
        (url.set(database=PASSWORD), "units", cmma.InputError, r'"\*\*\*" does not exist'),
        (url.set(port=free_port()), "units", PassingError, "connection"),
        (url.set(drivername="nosuch"), "units", cmma.InputError, "driver"),
    ]
    for bad, table, kind, words in cases:
        monkeypatch.setenv("RESULTS_URL", bad.render_as_string(hide_password=False))
        with pytest.raises(kind, match=words) as error:
            analyze({"kind": "units", "table": table, "url_env": "RESULTS_URL"})
        assert PASSWORD not in f"{error.value} {error.value.__context__}"
    with pytest.raises(cmma.InputError, match="URL does not belong") as error:
        analyze({"kind": "units", "table": "units", "url_env": url.render_as_string(hide_password=False)})
    assert PASSWORD not in str(error.value)


def test_the_flow_retries_a_dropped_connection_and_keeps_a_secret_secret(postgres, connected, tmp_path, capsys):
    from prefect.blocks.system import Secret

    Secret(value=postgres.url.render_as_string(hide_password=False)).save("results-db")
    config = config_for(tmp_path, 'url_secret = "results-db"\ntable = "units"')

    def drop_the_first_reader(holder):
        waiting = "select pg_terminate_backend(pid) from pg_locks where not granted"
        try:
            wait_for(lambda: holder.exec_driver_sql(waiting).all(), "the run to reach the table")
        finally:
            holder.close()

    holder = postgres.connect()
    holder.exec_driver_sql("lock table units")
    thread = threading.Thread(target=drop_the_first_reader, args=[holder])
    thread.start()
    assert main(["run", config]) == 0
    thread.join()
    shown = capsys.readouterr()
    assert "Extraction failed, and is tried" in shown.err
    output = tmp_path / "cmma-output"
    assert_same_effects(cmma.load_result(output / "latest"), analyze(source("units", awkward_units())), rtol=1e-6)
    with duckdb.connect(output / "warehouse.duckdb", read_only=True) as db:
        (stored,) = db.sql("from runs").fetchall()

    def recorded(what):
        return str(api(connected, what, **{"sort": "TIMESTAMP_DESC"} if what == "logs" else {}))

    wait_for(lambda: "terminating connection" in recorded("logs"), "the run's log")
    texts = [*shown, str(stored), *map(recorded, ["logs", "artifacts", "flow_runs", "task_runs"])]
    texts += [path.read_text(errors="replace") for path in output.rglob("*") if path.is_file()]
    assert not any(PASSWORD in text for text in texts)
