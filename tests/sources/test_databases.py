"""Sources in a real PostgreSQL, a DuckDB file and SQLite."""

import os
import shutil
import sqlite3
import subprocess
import tempfile
import threading
from contextlib import closing
from pathlib import Path

import duckdb
import httpx
import numpy as np
import pandas as pd
import pytest
import sqlalchemy
import sqlglot

import cmma
from cmma.cli import main
from cmma.common.errors import PassingError
from helpers import (
    METRICS,
    analyze,
    as_arms,
    as_effects,
    assert_close,
    assert_same_effects,
    findings,
    free_port,
    require,
    source,
    unit_rows,
    wait_for,
)

pytestmark = pytest.mark.xdist_group("server")
PASSWORD = "s3cret-Pa55"


def awkward_units():
    units = unit_rows(experiments=12, units=40)
    units = pd.concat([units, units[200:203], units[300:301].assign(arm="b")], ignore_index=True)
    units.loc[5, "ndcg"] = np.nan
    return units.assign(arm=units.arm.replace("control", " Control"), bought=units.gmv > 20, gmv=units.gmv + 1e6)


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
            awkward_units().to_sql("units", engine, index=False)
            yield engine
        finally:
            run("pg_ctl", "-m", "immediate", "stop")


@pytest.fixture(params=["postgres", "duckdb", "sqlite"])
def database(request, tmp_path, monkeypatch):
    """A database with the table `units`: its dialect, its source's settings, and a way to query it."""
    if request.param == "duckdb":
        with duckdb.connect(tmp_path / "a.duckdb") as db:
            db.from_df(awkward_units()).create("units")

        def read(sql):
            with duckdb.connect(tmp_path / "a.duckdb", read_only=True) as db:
                return db.sql(sql).df()

        return "duckdb", {"path": tmp_path / "a.duckdb"}, read
    if request.param == "sqlite":
        with closing(sqlite3.connect(tmp_path / "a.db")) as connection:
            awkward_units().to_sql("units", connection, index=False)
        engine = sqlalchemy.create_engine(f"sqlite:///{tmp_path / 'a.db'}", poolclass=sqlalchemy.NullPool)
    else:
        engine = request.getfixturevalue("postgres")
    monkeypatch.setenv("RESULTS_URL", engine.url.render_as_string(hide_password=False))
    return request.param, {"url_env": "RESULTS_URL"}, lambda sql: pd.read_sql(sqlalchemy.text(sql), engine)


@pytest.mark.parametrize("empty_cells", ["exclude", "zero", "drop"])
def test_unit_rows_in_a_database_give_the_result_of_files(database, empty_cells):
    dialect, place, _ = database
    caps = {"mrr": 6.5} | ({} if dialect == "sqlite" else {"gmv": {"quantile": 0.99}})
    settings = {"candidates": ["mrr", "ndcg", "bought"], "covariates": ["team"], "caps": caps}
    result = analyze({"kind": "units", "table": "units", "empty_cells": empty_cells, **place}, **settings)
    assert_close(
        findings(result), findings(analyze(source("units", awkward_units(), empty_cells=empty_cells), **settings))
    )


def test_long_unit_rows_from_a_query(database):
    _, place, _ = database
    parts = (
        f"select experiment, arm, unit, '{m}' as metric, {m} as value from units where team not like '%x:y'"
        for m in METRICS
    )
    result = analyze({"kind": "units", "query": " union all ".join(parts) + ";", **place})
    assert_same_effects(result, analyze(source("units", awkward_units())), rtol=1e-6)


def test_summaries_from_a_query(database):
    _, place, _ = database
    parts = (
        f"select experiment, arm, '{m}' as metric, count(*) as n, sum({m}) as sum, sum({m} * {m}) as sum_squares "
        "from units group by experiment, arm"
        for m in ("mrr", "unit")
    )
    result = analyze({"kind": "arms", "query": " union all ".join(parts), **place}, kpi="mrr", candidates=["unit"])
    expected = as_effects(awkward_units().replace({" Control": "control"}), ["mrr", "unit"])
    assert_same_effects(result, expected, rtol=1e-5)


def config_for(folder, place, top=""):
    path = folder / "cmma.toml"
    path.write_text(f'kpi = "gmv"\ncandidates = ["mrr", "ndcg"]\n{top}\n[[sources]]\nkind = "units"\n{place}')
    return str(path)


def test_the_printed_query_gives_a_source_with_full_covariances(database, tmp_path, capsys):
    dialect, _, read = database
    assert main(["sql", config_for(tmp_path, 'path = "x.csv"'), "--dialect", dialect, "--table", "units"]) == 0
    read(capsys.readouterr().out).to_csv(tmp_path / "moments.csv", index=False)
    result, expected = analyze(source("arms", tmp_path / "moments.csv")), analyze(source("units", awkward_units()))
    assert_close(result.to_dict()["candidates"], expected.to_dict()["candidates"])


@pytest.mark.parametrize(
    "dialect", ["bigquery", "snowflake", "redshift", "databricks", "trino", "mysql", "tsql", "clickhouse"]
)
def test_the_printed_query_parses_in_dialects_that_we_cannot_run(tmp_path, capsys, dialect):
    assert main(["sql", config_for(tmp_path, 'url_env = "UNSET"\ntable = "lab.units"'), "--dialect", dialect]) == 0
    tables = sqlglot.parse_one(capsys.readouterr().out, dialect).find_all(sqlglot.exp.Table)
    assert {(table.db, table.name) for table in tables} == {("lab", "units")}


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
        return httpx.post(
            f"{connected}/api/{what}/filter", json={"sort": "TIMESTAMP_DESC"} if what == "logs" else {}
        ).text

    wait_for(lambda: "terminating connection" in recorded("logs"), "the run's log")
    texts = [*shown, str(stored), *map(recorded, ["logs", "artifacts", "flow_runs", "task_runs"])]
    texts += [path.read_text(errors="replace") for path in output.rglob("*") if path.is_file()]
    assert not any(PASSWORD in text for text in texts)
