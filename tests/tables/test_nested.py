"""Cells that are spelt in several ways, and dotted paths into nested ones."""

import json
from datetime import datetime

import numpy as np
import pandas as pd
import pytest
from extracting import database, summarized, with_table

from cmma.common.errors import InputError
from cmma.store.queries import column, literal
from cmma.tables.formats import frame_to_file
from cmma.tables.nested.leaves import flattened
from cmma.tables.table import Column

NAMES = {"7": "7", "7.0": "7", " 7.00 ": "7", "-7.0": "-7", "0.0": "0"}
NAMES |= {name: name for name in ("007", "1e5", "1.10", "v1.0", "1.0.0", "7.05", "10", ".0")}


@pytest.fixture
def db():
    return database()


def units():
    unit = np.arange(240)
    arm = unit % 2
    return pd.DataFrame(
        {"experiment": unit % 3, "arm": arm, "unit": unit, "gmv": 1.0 + arm + unit // 6 % 2, "mrr": unit // 6 % 5}
    )


def effects(*sources, **settings):
    return summarized(*sources, candidates=["mrr"], **settings).archive.effect("gmv").tolist()


def test_a_whole_number_is_one_name_however_it_is_written(db):
    for text, name in NAMES.items():
        cell = Column("", literal(text))
        assert db.execute(f"select {cell.as_name}, {cell.as_key}").fetchall()[0] == (name, name)


def test_a_config_may_still_write_a_whole_number_as_a_float():
    rows = pd.concat([units().assign(version=2.0), units().assign(version=3.0), units().assign(version=2.0, arm=2)])
    rows = rows.assign(unit=range(len(rows))).astype(float).astype(str)
    source = {"kind": "units", "data": rows, "control": "0.0", "ignore_arms": ["2.0"], "where": {"version": "2.0"}}
    assert effects(source, leave_out=["1.0"]) == pytest.approx([1, 1])


def test_days_whose_keys_are_floats_add_up_with_those_whose_keys_are_not(tmp_path):
    units().assign(date="2026-01-01").to_csv(tmp_path / "1.csv", index=False)
    units().astype(float).assign(date="2026-01-02").to_csv(tmp_path / "2.csv", index=False)
    source = {"kind": "units", "path": str(tmp_path), "rows": "additive", "control": "0"}
    assert effects(source) == pytest.approx([2, 2, 2])


def test_nan_in_parquet_is_an_empty_cell(db, tmp_path):
    rows = units().astype(float)
    rows.loc[0, "gmv"] = rows.loc[1, "arm"] = np.nan
    db.from_df(rows).select("coalesce(columns(*), 'nan'::double)").write_parquet(str(tmp_path / "u.parquet"))
    means = rows.fillna({"gmv": 0}).groupby(["arm", "experiment"]).gmv.mean()
    source = {"kind": "units", "path": str(tmp_path / "u.parquet"), "control": "0", "empty_cells": "zero"}
    assert effects(source) == pytest.approx((means[1.0] - means[0.0]).tolist())


@pytest.mark.parametrize(
    "text",
    [
        "2026-03-01 10:00:00.000 -0800",
        "2026-03-01 10:00:00 -08:00",
        "2026-03-01T10:00:00 -08",
        "2026-03-01 10:00 -0800",
        "2026-03-01 23:30:00.000000000 +0530",
        "2026-03-01 10:00:00 -0800 PST",
        "2026-03-01 10:00:00 GMT-0800",
        "2026-03-01 18:00:00.000 Z",
        "2026-03-01 18:00:00 UTC",
        "3/1/2026 10:00:00 AM -08:00",
        "Sun, 01 Mar 2026 10:00:00 -0800",
    ],
)
def test_an_offset_may_follow_a_space(db, text):
    assert db.execute(f"select to_time('{text}', false), has_offset('{text}')").fetchall()[0] == (
        datetime(2026, 3, 1, 18),
        True,
    )


def parameter(key, **value):
    return {"key": key, "value": {"string_value": None, "int_value": None, "double_value": None} | value}


RECORDS = [
    {
        "name": "order",
        "shop": {"revenue": 2.5, "cart": {"size": 3}, "a.b": "dotted"},
        "params": [parameter("test", string_value="e1"), parameter("arm", int_value=1)],
        "extra": '{"plan": "pro"}',
    },
    {"name": "view", "shop": None, "params": [parameter("arm", double_value=0.0)], "extra": None},
]
LEAVES = {
    "extra.plan": ["pro", None],
    "params.arm": ["1", "0"],
    "params.test": ["e1", None],
    "shop.a.b": ["dotted", None],
    "shop.cart.size": ["3", None],
    "shop.revenue": ["2.5", None],
}


@pytest.fixture(params=["jsonl", "parquet", "csv", "frame"])
def nested(request, db, tmp_path):
    path, lines = tmp_path / f"log.{request.param}", tmp_path / "log.jsonl"
    lines.write_text("".join(json.dumps(record) + "\n" for record in RECORDS))
    if request.param == "parquet":
        db.read_json(str(lines)).write_parquet(str(path))
    elif request.param == "csv":
        cells = pd.DataFrame(RECORDS).map(lambda c: c if isinstance(c, str) else json.dumps(c, indent=1), "ignore")
        cells.to_csv(path, index=False)
    elif request.param == "frame":
        path = frame_to_file(db, pd.DataFrame(RECORDS), "frame", tmp_path)
    return with_table(path)


def test_a_path_reaches_into_structs_json_and_lists_of_keys_and_values(db, nested):
    for path, cells in (LEAVES | {"params.test.string_value": ["e1", None]}).items():
        assert column(db, f"select {nested.find(path).as_name} from {nested.relation}") == cells, path
    assert nested.find("name.first") is None
    assert nested.find("nothing.at.all") is None


def test_the_leaves_are_listed_as_columns(db, nested):
    flat = flattened(db, nested)
    assert sorted(leaf.name for leaf in flat.columns) == sorted(["name", *LEAVES])
    assert flattened(db, flat) == flat


def test_a_path_reaches_into_a_map_and_a_place_in_a_list(db, tmp_path):
    db.sql("select map {'arm': 'b'} as tags, [{'price': 4}] as items").write_parquet(str(tmp_path / "m.parquet"))
    table = with_table(tmp_path / "m.parquet")
    cells = ", ".join(table.find(path).as_name for path in ("tags.arm", "items.0.price"))
    assert db.execute(f"select {cells} from {table.relation}").fetchall()[0] == ("b", "4")
    assert table.find("items.price") is None


def test_a_header_with_a_dot_wins_over_a_path(db, tmp_path):
    pd.DataFrame({"shop": ['{"revenue": 1}'], "shop.revenue": [2]}).to_csv(tmp_path / "u.csv", index=False)
    table = with_table(tmp_path / "u.csv")
    assert column(db, f"select {table.find('shop.revenue').as_name} from {table.relation}") == ["2"]


def test_nested_unit_rows_give_the_effects_of_flat_ones():
    rows = units()
    cells = pd.DataFrame({"unit": rows["unit"], "of": rows.to_dict("records")})
    columns = {name: f"of.{name}" for name in ("experiment", "arm", "gmv", "mrr")}
    source = {"kind": "units", "data": cells, "control": "0", "columns": columns}
    assert effects(source) == pytest.approx([1, 1, 1])
    with pytest.raises(InputError, match="Malformed JSON"):
        effects(source | {"data": cells.astype(str)})
