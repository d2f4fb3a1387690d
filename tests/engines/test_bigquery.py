"""BigQuery's SQL, as ZetaSQL analyses it. DuckDB answers each query in its place."""

import duckdb
import pytest
from zetasql.api import Analyzer, CatalogBuilder, TableBuilder
from zetasql.types import AnalyzerOptions, LanguageOptions, TypeKind, ZetaSQLBuiltinFunctionOptions

from cmma.tables import remote
from cmma.tables.dialects import translate
from engine_checks import analyze_events, analyze_rough_logs, analyze_units, tables

TYPES = {"f": TypeKind.TYPE_DOUBLE, "i": TypeKind.TYPE_INT64, "b": TypeKind.TYPE_BOOL, "M": TypeKind.TYPE_TIMESTAMP}


@pytest.fixture(scope="module")
def analyzer():
    language = LanguageOptions.maximum_features()
    catalog = CatalogBuilder("lab").with_builtin_functions(ZetaSQLBuiltinFunctionOptions(language_options=language))
    for name, rows in tables().items():
        table = TableBuilder(name)
        for column, kind in rows.dtypes.items():
            table.add_column(column, TYPES.get(kind.kind, TypeKind.TYPE_STRING))
        catalog.add_table(table.build())
    return Analyzer(AnalyzerOptions(language_options=language), catalog.build())


@pytest.mark.parametrize("analysis", [lambda place: analyze_units(place, "drop"), analyze_events, analyze_rough_logs])
def test_every_query_is_valid(analyzer, analysis, tmp_path, monkeypatch):
    with duckdb.connect(path := tmp_path / "lab.duckdb") as db:
        for name, rows in tables().items():
            db.register("incoming", rows).execute(f"create table {name} as from incoming")
    queries = []

    def recorded(sql, dialect, relations):
        queries.append(translate(sql, "bigquery", relations))
        return translate(sql, "duckdb", relations)

    monkeypatch.setattr(remote.Remote, "dialect", property(lambda _: "bigquery", lambda *_: None), raising=False)
    monkeypatch.setattr(remote, "translate", recorded)
    analysis(lambda name: {"path": str(path), "table": name})
    assert len(queries) > 2
    for sql in queries:
        assert analyzer.analyze_statement(sql)
