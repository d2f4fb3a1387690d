"""ClickHouse, MariaDB and Spark, really run. `make test-engines` installs them; `make test` leaves these out."""

import getpass
import shutil
import subprocess
import tempfile
from contextlib import contextmanager, suppress

import pandas as pd
import pytest
import sqlalchemy

from cmma.common.errors import InputError
from cmma.sources import extract
from cmma.tables import database as databases
from engine_checks import SameAsFiles, load, tables, through_url
from helpers import free_port, wait_for, write


@pytest.fixture(scope="module")
def mariadb():
    port, program = free_port(), shutil.which("mariadbd") or "/usr/sbin/mariadbd"
    with tempfile.TemporaryDirectory() as folder:
        options = [f"--datadir={folder}", f"--socket={folder}/socket", f"--user={getpass.getuser()}"]
        options += ["--skip-grant-tables", "--bind-address=127.0.0.1", f"--port={port}"]
        server = sqlalchemy.create_engine(f"mariadb+pymysql://root@127.0.0.1:{port}", poolclass=sqlalchemy.NullPool)

        def create():
            with suppress(sqlalchemy.exc.OperationalError), server.connect() as connection:
                return connection.exec_driver_sql("create database lab character set utf8mb4")

        with subprocess.Popen([program, "--no-defaults", *options], stderr=subprocess.DEVNULL) as process:
            try:
                wait_for(create, "MariaDB", 60)
                load(engine := sqlalchemy.create_engine(server.url.set(database="lab"), poolclass=sqlalchemy.NullPool))
                yield engine
            finally:
                process.terminate()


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


@pytest.fixture(params=["mariadb", "clickhouse", "spark"])
def database(request, monkeypatch):
    """ClickHouse and Spark run inside this process and have no URL, so their queries skip SQLAlchemy."""
    engine = request.getfixturevalue(request.param)
    if request.param == "mariadb":
        return through_url("mariadb", engine, monkeypatch)

    def rows(sql):
        try:
            frame = engine(sql)
        except Exception as error:
            raise InputError(str(error)) from None
        return iter([list(frame), *frame.astype(object).where(frame.notna(), None).to_numpy().tolist()])

    @contextmanager
    def open_database(*_):
        yield databases.Database(request.param, rows)

    monkeypatch.setattr(extract, "open_database", open_database)
    return request.param, {"url_env": "UNUSED"}, engine


class TestEngine(SameAsFiles):
    pass


def test_the_scheme_of_clickhouses_own_driver_is_known():
    url = sqlalchemy.make_url("clickhousedb://analyst@db.example/lab")
    assert url.get_dialect().name == url.get_backend_name()
    assert databases._SQLGLOT_NAMES[url.get_backend_name()] == "clickhouse"
