"""Further engines, really run by `make test-engines`. `make test` leaves these out."""

import getpass
import os
import shutil
import subprocess
import tempfile
from contextlib import contextmanager, suppress

import pandas as pd
import pytest
import sqlalchemy

from cmma.common.errors import InputError
from cmma.tables import database as databases
from engine_checks import SameAsFiles, load, tables, through_url
from helpers import free_port, wait_for, write

MYSQL_LAB = "create database lab character set utf8mb4"


@contextmanager
def served(command, url, create):
    """Start a server, make the database `lab` with the statement `create`, and load the tables into it."""
    engine = sqlalchemy.create_engine(url, poolclass=sqlalchemy.NullPool)
    server = sqlalchemy.create_engine(url.removesuffix("/lab"), poolclass=sqlalchemy.NullPool)

    def created():
        with suppress(sqlalchemy.exc.DBAPIError), server.connect() as connection:
            return connection.exec_driver_sql(create)

    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        try:
            wait_for(created, command[0], 120)
            load(engine)
            yield engine
        finally:
            process.terminate()


def given(variable):
    """A server that `make test-engines` does not install."""
    return os.environ.get(variable) or pytest.skip(f"{variable} does not name the server's program")


def mysql_options(folder, port):
    places = [f"--datadir={folder}", f"--socket={folder}/socket", "--bind-address=127.0.0.1", f"--port={port}"]
    return ["--no-defaults", f"--user={getpass.getuser()}", *places]


@pytest.fixture(scope="module")
def mariadb():
    port, program = free_port(), shutil.which("mariadbd") or "/usr/sbin/mariadbd"
    with tempfile.TemporaryDirectory() as folder:
        command = [program, *mysql_options(folder, port), "--skip-grant-tables"]
        with served(command, f"mariadb+pymysql://root@127.0.0.1:{port}/lab", MYSQL_LAB) as engine:
            yield engine


@pytest.fixture(scope="module")
def mysql():
    port, program = free_port(), given("MYSQLD")
    with tempfile.TemporaryDirectory() as folder:
        command = [program, *mysql_options(folder, port), "--mysqlx=OFF"]
        subprocess.run([*command, "--initialize-insecure"], check=True, capture_output=True)
        with served(command, f"mysql+pymysql://root@127.0.0.1:{port}/lab", MYSQL_LAB) as engine:
            yield engine


@pytest.fixture(scope="module")
def trino(tmp_path_factory):
    port, program, folder = free_port(), given("TRINO_LAUNCHER"), tmp_path_factory.mktemp("trino")
    settings = {
        "node.properties": "node.environment=test\nnode.bind-ip=127.0.0.1\nnode.internal-address=127.0.0.1",
        "config.properties": f"http-server.http.port={port}\ndiscovery.uri=http://127.0.0.1:{port}",
        "jvm.config": "-Xmx4G\n-Djdk.attach.allowAttachSelf=true",
        "catalog/memory.properties": "connector.name=memory",
    }
    (folder / "catalog").mkdir()
    for name, text in settings.items():
        (folder / name).write_text(text)
    command = [program, "run", f"--etc-dir={folder}", f"--data-dir={folder / 'data'}"]
    with served(command, f"trino://analyst@127.0.0.1:{port}/memory/lab", "create schema lab") as engine:
        yield engine


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tables")
    return {name: write(rows, folder / f"{name}.parquet") for name, rows in tables().items()}


@pytest.fixture(scope="module")
def clickhouse(files):
    from chdb import session

    with session.Session() as own:
        for name, path in files.items():
            own.query(f"create table {name} engine = Memory as select * from file('{path}')")
        yield (
            lambda sql: (
                own.query(sql, "ArrowTable").to_pandas()
                if not sql.endswith("where 1 = 0")
                else pd.DataFrame(columns=own.query(f"describe ({sql})", "DataFrame")["name"])
            )
        )


@pytest.fixture(scope="module")
def spark(files):
    from pyspark.sql import SparkSession

    settings = {"spark.driver.bindAddress": "127.0.0.1", "spark.driver.host": "127.0.0.1", "spark.ui.enabled": "false"}
    settings |= {"spark.sql.shuffle.partitions": "1", "spark.sql.session.timeZone": "UTC", "spark.driver.memory": "3g"}
    # Compiling each query takes far longer than running it on so few rows.
    settings |= {"spark.sql.codegen.wholeStage": "false", "spark.sql.codegen.factoryMode": "NO_CODEGEN"}
    settings |= {"spark.sql.constraintPropagation.enabled": "false", "spark.sql.adaptive.enabled": "false"}
    own = SparkSession.builder.master("local[1]").config(map=settings).getOrCreate()
    for name, path in files.items():
        own.read.parquet(str(path)).createTempView(name)

    def read(sql):
        found = own.sql(sql)
        return pd.DataFrame(found.collect(), columns=found.columns)

    yield read
    own.stop()


@pytest.fixture(params=["mariadb", "mysql", "trino", "clickhouse", "spark"])
def database(request, monkeypatch):
    """ClickHouse and Spark run inside this process and have no URL, so their queries skip SQLAlchemy."""
    engine = request.getfixturevalue(request.param)
    if isinstance(engine, sqlalchemy.Engine):
        return through_url(request.param, engine, monkeypatch)

    def rows(sql):
        try:
            frame = engine(sql)
        except Exception as error:
            raise InputError(str(error)) from None
        return iter([list(frame), *frame.astype(object).where(frame.notna(), None).to_numpy().tolist()])

    @contextmanager
    def open_database(*_):
        yield databases.Database(request.param, rows)

    monkeypatch.setattr(databases, "_server", open_database)
    monkeypatch.setenv("RESULTS_URL", "in this process")
    return request.param, {"url_env": "RESULTS_URL"}, engine


class TestEngine(SameAsFiles):
    pass


def test_the_scheme_of_clickhouses_own_driver_is_known():
    url = sqlalchemy.make_url("clickhousedb://analyst@db.example/lab")
    assert url.get_dialect().name == url.get_backend_name()
    assert databases._SQLGLOT_NAMES[url.get_backend_name()] == "clickhouse"
