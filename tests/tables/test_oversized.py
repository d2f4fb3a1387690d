"""JSON and workbooks that are too deep or too large to be tables."""

import gzip
import json
import zipfile

import openpyxl
import pytest
from extracting import extracted

from cmma.common import limits
from cmma.common.errors import InputError
from cmma.tables.nested.documents import as_json_lines


def refused(path, kind, message):
    with pytest.raises(InputError, match=message):
        extracted({"kind": kind, "path": str(path)}, candidates=["mrr"])


@pytest.mark.parametrize("kind", ["growthbook", "arms"])
@pytest.mark.parametrize("depth", [700, 200_000])
def test_deep_json_is_refused(tmp_path, kind, depth):
    (tmp_path / "n.json").write_text("[" * depth + "]" * depth)
    refused(tmp_path / "n.json", kind, r"n\.json: ")


def test_a_deep_line_is_refused(tmp_path):
    (tmp_path / "n.jsonl").write_text('{"a":' * 100_000 + "1" + "}" * 100_000)
    refused(tmp_path / "n.jsonl", "arms", r"n\.jsonl: ")


@pytest.mark.parametrize(("kind", "record"), [("growthbook", b"{},"), ("arms", b"{},"), ("units", b"{}\n")])
def test_json_that_unpacks_hugely_is_refused(tmp_path, kind, record):
    (tmp_path / "n.json.gz").write_bytes(gzip.compress(record * 1_000_000) * 5)
    refused(tmp_path / "n.json.gz", kind, "unpacks to over")


def test_a_document_over_the_limit_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "JSON_BYTES", 10)
    (tmp_path / "n.json").write_text('{"experimentResults": []}')
    refused(tmp_path / "n.json", "growthbook", "over the limit of 10 bytes")


@pytest.mark.parametrize("indent", [None, 2])
def test_an_array_is_read_through_a_window(tmp_path, monkeypatch, indent):
    monkeypatch.setattr(limits, "LINE_BYTES", 70)
    records = [{"unit": unit, "name": "],[" * (unit % 7)} for unit in range(200)]
    (path := tmp_path / "a.json").write_text(text := json.dumps(records, indent=indent))
    assert list(map(json.loads, as_json_lines(path, "a", tmp_path).read_text().splitlines())) == records
    for damaged in (text[:-1], text[:-9], text + "[]", text.replace("},", "}", 1)):
        path.write_text(damaged)
        with pytest.raises(InputError, match="not valid JSON"):
            as_json_lines(path, "a", tmp_path)


@pytest.mark.parametrize("length", [limits.LINE_BYTES + 1, 5 * limits.LINE_BYTES])
def test_a_huge_cell_in_a_workbook_is_refused(tmp_path, length):
    book = openpyxl.Workbook()
    for row in (["experiment", "arm", "gmv"], ["e1", "HUGE", 1]):
        book.active.append(row)
    book.save(tmp_path / "small.xlsx")
    with zipfile.ZipFile(tmp_path / "small.xlsx") as small, zipfile.ZipFile(tmp_path / "huge.xlsx", "w") as huge:
        for name in small.namelist():
            huge.writestr(name, small.read(name).replace(b"HUGE", b"x" * length))
    refused(tmp_path / "huge.xlsx", "units", "longer than the limit")
