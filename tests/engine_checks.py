"""What every database has to pass: it gives the result of the same tables as files.

A test module subclasses `SameAsFiles`, and gives it the fixture `database`: a dialect, a source's settings, and a
function that runs a query.
"""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import sqlalchemy

import cmma
from cmma.cli import main
from helpers import (
    DAY,
    DEFINED,
    METRICS,
    START,
    analyze,
    assert_close,
    assert_same_effects,
    findings,
    raw_tables,
    source,
    unit_rows,
)

MANY = [f"metric_{index}" for index in range(50)]


def awkward_units():
    """With repeats, an empty cell, padding, a boolean, an offset, and ids that differ only in case."""
    units = unit_rows(experiments=12, units=40)
    units["unit"] = np.where(units.unit % 2, "aB", "Ab") + (units.unit // 2).astype(str)
    units = pd.concat([units, units[200:203], units[300:301].assign(arm="b")], ignore_index=True)
    units.loc[5, "ndcg"] = np.nan
    return units.assign(arm=units.arm.replace("control", " Control"), bought=units.gmv > 20, gmv=units.gmv + 1e6)


def rough_tables():
    """A ramp by company with a flag's `false`, and a log with copies, in which orders carry an account's id."""
    assignments, log, _ = raw_tables(experiments=2, users=400, events=2000)
    company = assignments.unit.str[2:].astype(int)
    day = (assignments.time - START).dt.days
    assignments = assignments.assign(
        company=company,
        time=assignments.time + (5 + 4 * (assignments.experiment == "e1") + company % 7 - day) * DAY,
        arm=np.where(company // 7 % 10 < np.where(company % 7 < 4, 1, 7), "b", "control"),
    )
    log = log.assign(event_id=log.index, unit=log.unit.mask(log.event == "order", "account " + log.unit))
    return {
        "rough_exposures": pd.concat([assignments, assignments[::3].assign(arm="false")], ignore_index=True),
        "rough_events": pd.concat(
            [log, log[::4].assign(time=(log.time + DAY).mask(log.index == 0))], ignore_index=True
        ),
        "accounts": assignments[["unit"]].assign(account="account " + assignments.unit),
    }


@cache
def tables():
    assignments, log, _ = raw_tables(experiments=3, users=120, events=3000)
    few = unit_rows(experiments=3, units=8)[["experiment", "arm", "gmv"]]
    many = pd.DataFrame(np.random.default_rng(0).normal(3, 1, (len(few), len(MANY))), columns=MANY)
    return {
        "units": awkward_units(),
        "exposures": assignments,
        "happenings": log,
        **rough_tables(),
        "wide_units": few.join(many),
        "text_units": few.assign(mrr=(1000 * few.gmv).map("{:,.2f}".format), ndcg=few.gmv.astype(str)),
    }


def load(engine):
    for name, rows in tables().items():
        doubles = dict.fromkeys(rows.select_dtypes(float), sqlalchemy.Double)
        rows.to_sql(name, engine, index=False, dtype=doubles, method="multi", chunksize=500)


def through_url(dialect, engine, monkeypatch):
    def read(sql):
        with engine.connect().execution_options(no_parameters=True) as connection:
            result = connection.exec_driver_sql(sql)
            return pd.DataFrame(result.all(), columns=list(result.keys()))

    monkeypatch.setenv("RESULTS_URL", engine.url.render_as_string(hide_password=False))
    return dialect, {"url_env": "RESULTS_URL"}, read


def config_for(folder, place, top="", candidates=("mrr", "ndcg")):
    path = folder / "cmma.toml"
    path.write_text(f'kpi = "gmv"\ncandidates = {list(candidates)}\n{top}\n[[sources]]\nkind = "units"\n{place}')
    return str(path)


def printed(database, table, config, capsys, *flags):
    dialect, _, read = database
    assert main(["sql", config, "--dialect", dialect, "--table", table, *flags]) == 0
    return source("arms", read(capsys.readouterr().out))


def analyze_units(place, empty_cells):
    caps = {"mrr": 6.5, "gmv": {"quantile": 0.99}, "ndcg": {"quantile": 0.9}}
    rows = {"kind": "units", "empty_cells": empty_cells, **place("units")}
    return analyze(rows, candidates=["mrr", "ndcg", "bought"], covariates=["team"], caps=caps)


def analyze_plainly(place, table, *candidates):
    return analyze({"kind": "units", **place(table)}, candidates=list(candidates))


def analyze_events(place):
    defined = DEFINED | {"gmv": DEFINED["gmv"] | {"adjust_days": 4}, "depth": {"ratio": ["pages", "clicks"]}}
    return analyze(
        {"kind": "assignments", **place("exposures")},
        {"kind": "events", **place("happenings")},
        source("experiments", raw_tables(experiments=3)[2]),
        metrics=defined,
        candidates=list(defined)[1:],
        max_degree=2,
        caps={"gmv": {"quantile": 0.9}},
    )


def analyze_rough_logs(place):
    ends = raw_tables(experiments=2)[2]
    return analyze(
        {"kind": "assignments", "columns": {"cluster": "company"}, **place("rough_exposures")},
        {"kind": "events", "duplicates": "drop", **place("rough_events")},
        {"kind": "identities", "columns": {"alias": "account"}, **place("accounts")},
        source("experiments", ends.assign(start=ends.end - 6 * DAY)),
        metrics=DEFINED,
        candidates=["clicks"],
        max_degree=1,
    )


@cache
def from_files(analysis, *arguments):
    """Every engine is held to this one result."""
    return analysis(lambda name: {"data": tables()[name]}, *arguments)


def from_both(database, analysis, *arguments):
    return analysis(lambda name: {"table": name, **database[1]}, *arguments), from_files(analysis, *arguments)


class SameAsFiles:
    @pytest.mark.parametrize("empty_cells", ["exclude", "zero", "drop"])
    def test_unit_rows(self, database, empty_cells):
        assert_close(*map(findings, from_both(database, analyze_units, empty_cells)))

    def test_long_unit_rows_from_a_query(self, database):
        parts = (
            f"select experiment, arm, unit, '{m}' as metric, {m} as value from units where team not like '%x:y'"
            for m in METRICS
        )
        result = analyze({"kind": "units", "query": " union all ".join(parts) + ";", **database[1]})
        assert_same_effects(result, from_files(analyze_plainly, "units", "mrr", "ndcg"), rtol=1e-6)

    def test_assignments_and_events_are_joined_there(self, database):
        result, expected = from_both(database, analyze_events)
        assert_same_effects(result, expected, rtol=1e-7)
        assert [(n.reason, n.count) for n in result.quality.notes] == [
            (n.reason, n.count) for n in expected.quality.notes
        ]

    def test_rough_logs_are_cleaned_there(self, database):
        result, expected = from_both(database, analyze_rough_logs)
        assert_same_effects(result, expected, rtol=1e-7)
        assert {"clustered", "split_changed", "event_repeated"} <= {note.reason for note in result.quality.notes}

    def test_the_printed_query_gives_a_source_with_full_covariances(self, database, tmp_path, capsys):
        names = ["mrr", "ndcg", "bought"]
        moments = printed(database, "units", config_for(tmp_path, 'path = "x.csv"', candidates=names), capsys)
        result, expected = analyze(moments, candidates=names), from_files(analyze_plainly, "units", *names)
        assert_close(result.to_dict()["candidates"], expected.to_dict()["candidates"])

    @pytest.mark.slow
    def test_as_many_candidates_as_the_limit_allows(self, database, tmp_path, capsys):
        if database[0] == "spark":
            pytest.skip("a local Spark takes many minutes to plan so wide a query")
        result, expected = from_both(database, analyze_plainly, "wide_units", *MANY)
        assert_same_effects(result, expected, 1e-7)
        if database[0] not in ("clickhouse", "trino"):  # there, so long a query needs a larger limit
            moments = printed(
                database, "wide_units", config_for(tmp_path, 'path = "x"', candidates=MANY), capsys, "--no-unit"
            )
            assert_same_effects(analyze(moments, candidates=MANY), expected, 1e-7)

    def test_text_is_never_cast_to_a_wrong_number(self, database):
        assert_same_effects(*from_both(database, analyze_plainly, "text_units", "ndcg"), 1e-7)
        with pytest.raises(cmma.InputError, match=r"\d,\d{3}\.\d\d"):
            analyze({"kind": "units", "table": "text_units", **database[1]}, candidates=["mrr"])
