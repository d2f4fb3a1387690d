"""The SQL that reads a database's cells. Snowflake, Trino and Redshift are stand-ins that only describe a table."""

import sqlite3
from datetime import UTC, datetime

import duckdb
import pytest

from cmma.common.errors import InputError
from cmma.config import Source, load_config
from cmma.tables.database import Database, _cause, open_database
from cmma.tables.dialects import translate
from cmma.tables.remote import Remote

SOURCE = Source(kind="units", url_env="URL", table="t")


def described(dialect, code, first=None):
    """The cells of a table with one column, that column, and the queries so far."""
    queries = []

    def rows(sql):
        queries.append(sql)
        return iter([["x"]] if len(queries) == 1 else [["cell"], [first]])

    cells = Remote(Database(dialect, rows, {"x": code})).open(SOURCE)
    return cells, cells.columns[0], queries


@pytest.mark.parametrize(
    ("dialect", "code", "expected"),
    [
        ("snowflake", 7, 'date_part(epoch_microsecond, "x")'),
        ("snowflake", 8, 'to_timestamp_ntz("x")'),
        ("trino", "timestamp(3) with time zone", 'to_unixtime("x")'),
        ("athena", "timestamp", """with_timezone(cast("x" as timestamp(6)), 'UTC')"""),
        ("postgres", 1184, 'extract(epoch from "x")'),
        ("bigquery", "TIMESTAMP", "unix_micros"),
    ],
)
def test_a_time_keeps_its_zone_and_needs_no_probe(dialect, code, expected):
    cells, column, queries = described(dialect, code)
    assert expected in translate(f"select {cells.moment(column)}", dialect, {})
    assert len(queries) == 1


def test_a_column_of_an_unknown_type_is_probed_once():
    cells, column, queries = described("trino", None, datetime(2026, 3, 1, tzinfo=UTC))
    assert cells.moment(column) == cells.moment(column) == 'cmma_zoned_micros("x")'
    assert len(queries) == 2


@pytest.mark.parametrize("code", ["INTEGER", "FLOAT", "BOOLEAN", "STRING"])
def test_numbers_in_bigquery_need_no_probe(code):
    cells, column, queries = described("bigquery", code)
    cells.number(column)
    assert len(queries) == 1


def test_redshift_is_not_asked_to_cast_a_boolean_to_text():
    cells, column, _ = described("redshift", 16)
    assert "cast" not in cells.name(column)
    names = duckdb.sql(f"select {cells.name(column)} from (values (true), (false), (null)) as t(x)").fetchall()
    assert names == [("true",), ("false",), (None,)]


def test_an_errors_cause_may_be_on_its_second_line():
    assert _cause("002003 (42S02): SQL compilation error:\nObject 'T' does not exist.\nmore").endswith("not exist.")
    assert _cause('relation "t" does not exist\nLINE 1: select') == 'relation "t" does not exist'


def test_a_whole_number_is_one_name_and_a_path_is_refused(tmp_path, monkeypatch):
    names = {"7": "7", "7.0": "7", " -70.00": "-70", " ": None}
    names |= {name: name for name in ("007", "1e5", "1.10", "v1.0", "1.0.0", "7.05", "10")}
    db = sqlite3.connect(tmp_path / "t.db")
    db.execute("create table t (x text)").executemany("insert into t values (?)", [[name] for name in names])
    db.commit()
    db.close()
    monkeypatch.setenv("URL", f"sqlite:///{tmp_path}/t.db")
    config = load_config({"kpi": "gmv", "candidates": ["mrr"], "sources": [{"kind": "units", "path": "-"}]})
    with open_database(SOURCE, config, None) as database:
        cells = (remote := Remote(database)).open(SOURCE)
        _, *rows = remote.rows(f"select x, {cells.name(cells.columns[0])} as name from {cells.relation}")
    assert dict(map(tuple, rows)) == names
    with pytest.raises(InputError, match="Flatten the column in a `query`"):
        cells.find("x.revenue")
