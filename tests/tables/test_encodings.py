"""Text is UTF-8 or in its source's `encoding`. Anything else stops the run with the file and the line to add."""

import gzip
import json

import pandas as pd
import pytest
from extracting import database, extracted, with_table

import cmma
from cmma.cli import main
from cmma.config import load_config
from cmma.tables.formats import check_text
from helpers import as_arms, source, unit_rows, write

NAMES = {
    "cp1252": "crème €",
    "cp1251": "Новая",
    "gbk": "新版本",
    "shift_jis": "新しい",
    "utf-16": "é",
    "utf-16-le": "e",
}
FORMS = {
    "a.csv": lambda rows: rows.to_csv(index=False),
    "a.csv.gz": lambda rows: rows.to_csv(index=False),
    "titled.csv": lambda rows: "Results\n" + rows.to_csv(index=False),
    "a.jsonl": lambda rows: rows.to_json(orient="records", lines=True, force_ascii=False),
    "a.json": lambda rows: rows.to_json(orient="records", force_ascii=False),
}


def names_in(table):
    sql = f"select max({table.find('arm').as_name}), {check_text(table)} from {table.relation}"
    return database().execute(sql).fetchall()[0][0]


def saved(path, name, encoding):
    """The name stands in the last row, past what is read to find the header."""
    rows = pd.DataFrame({"experiment": "an experiment", "arm": ["a"] * 1000 + [name]})
    data = FORMS[path.name](rows).encode(encoding)
    path.write_bytes(gzip.compress(data) if path.suffix == ".gz" else data)
    return path


@pytest.mark.parametrize("form", FORMS)
def test_another_encoding_is_refused_until_its_source_names_it(tmp_path, form):
    for encoding, name in NAMES.items():
        path = saved(tmp_path / form, name, encoding)
        line = "utf-16" if encoding.startswith("utf-16") else "cp1252"
        with pytest.raises(cmma.InputError, match=rf'^{form}: this is not .*UTF-8.*encoding = "{line}"'):
            with_table(path, names_in)
        assert with_table(path, names_in, encoding=encoding) == name


@pytest.mark.parametrize("form", FORMS)
def test_utf8_needs_no_setting_and_its_mark_overrules_one(tmp_path, form):
    for written, named in (("utf-8", None), ("utf-8", "UTF8"), ("utf-8-sig", None), ("utf-8-sig", "cp1252")):
        assert with_table(saved(tmp_path / form, "crème", written), names_in, encoding=named) == "crème"


def test_a_wrong_setting_is_named(tmp_path):
    with pytest.raises(cmma.InputError, match=r"a\.csv: this is not ascii text \(.* in '.*cr\\xe8me"):
        with_table(saved(tmp_path / "a.csv", "crème", "cp1252"), encoding="ascii")
    for name in ("latin-99", "base64"):
        with pytest.raises(cmma.InputError, match=f'there is no encoding "{name}"'):
            extracted(source("units", "a.csv", encoding=name))


UNITS = unit_rows(2, 20).drop(columns="team")
EXPOSED = UNITS[["experiment", "arm", "unit"]].assign(time="2026-01-01")
TABLES = {
    "units": UNITS,
    "arms": as_arms(UNITS),
    "experiments": UNITS[["experiment"]].drop_duplicates(),
    "searches": UNITS[["experiment", "unit"]].assign(search=range(len(UNITS)), position=1, relevance=1),
    "assignments": EXPOSED,
    "events": UNITS[["unit", "gmv"]].assign(time="2026-01-02"),
    "identities": UNITS[["unit"]].assign(alias=UNITS.unit + 10**6),
}
FROM_EVENTS = {"gmv": {"aggregate": "sum", "value": "gmv"}, "mrr": {"aggregate": "count"}}


@pytest.mark.parametrize("kind", TABLES)
def test_a_late_byte_in_a_column_that_is_not_used_stops_the_run(tmp_path, kind):
    rows = TABLES[kind].iloc[[*range(len(TABLES[kind])), *[0] * 60]]
    rows.assign(remark=["x" * 400] * (len(rows) - 1) + ["é"]).to_csv(tmp_path / "a.csv", index=False, encoding="cp1252")
    is_joined = kind in ("assignments", "events", "identities")
    others = {name: TABLES[name] for name in (("assignments", "events") if is_joined else ("units",))}
    sources = [source(*both) for both in (others | {kind: tmp_path / "a.csv"}).items()]
    with pytest.raises(cmma.InputError, match=r'a\.csv: this is not UTF-8 text.*encoding = "cp1252"'):
        extracted(*sources, candidates=["mrr"], metrics=FROM_EVENTS if is_joined else {})


def test_growthbooks_json(tmp_path):
    arms = [{"variationName": name, "users": 9, "analyses": [{"mean": 1, "stddev": 1}]} for name in ("a", "crème")]
    metrics = [{"metricId": name, "variations": arms} for name in ("gmv", "mrr", "ndcg")]
    text = json.dumps({"experimentId": "e", "results": [{"metrics": metrics}]}, ensure_ascii=False)
    (path := tmp_path / "a.json").write_text(text, encoding="cp1252")
    with pytest.raises(cmma.InputError, match=r"a\.json: this is not UTF-8"):
        extracted(source("growthbook", path))
    found = extracted(source("growthbook", path, encoding="cp1252"), tables=["arm_moments"])
    assert set(found.arm_moments.arm) == {"a", "crème"}


def test_init_is_told_the_encoding(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    as_arms(UNITS).replace({"arm": {"b": "Новая"}}).to_csv("a.csv", index=False, encoding="cp1251")
    assert main(["init", "a.csv"]) == 2
    assert "--encoding" in capsys.readouterr().err
    assert main(["init", "a.csv", "--encoding", "cp1251"]) == 0
    assert "Новая" in capsys.readouterr().out
    assert load_config("cmma.toml").sources[0].encoding == "cp1251"


def test_the_config_and_a_teams_suite_are_utf8(tmp_path):
    write(as_arms(UNITS), tmp_path / "a.csv")
    text = 'kpi = "gmv"\ncandidates = ["mrr"]\nquality.suite = "é.json"\nsources = [{ kind = "arms", path = "a.csv" }]'
    for encoding in ("cp1252", "utf-16"):
        (config := tmp_path / "cmma.toml").write_text(text, encoding=encoding)
        with pytest.raises(cmma.InputError, match=r"cmma\.toml: this is not UTF-8 text"):
            load_config(config)
    config.write_text(text, encoding="utf-8-sig")
    (tmp_path / "é.json").write_text('{"expectations": []}', encoding="utf-16")
    with pytest.raises(cmma.InputError, match=r"é\.json: this is not UTF-8 text"):
        cmma.analyze(config)
