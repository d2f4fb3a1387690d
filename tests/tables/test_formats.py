"""Files as people, Windows and spreadsheets write them give the result of a clean file, or a clear error."""

import csv
import gzip
import io
import json
import random
import unicodedata
import zipfile

import duckdb
import openpyxl
import pandas as pd
import pytest
from extracting import database, extracted, summarized, with_table

import cmma
from cmma.common import limits
from cmma.config import Source
from cmma.store.queries import column
from cmma.tables import streams
from cmma.tables.cells import settle_formats
from helpers import METRICS, as_arms, as_effects, assert_same_effects, reasons, source, unit_rows, write

ENCODINGS = {"utf-8": None, "utf-8-sig": None, "utf-16": "utf-16", "utf-16-le": "utf-16-le", "cp1252": "cp1252"}
KEYS = ["experiment", "arm", "unit"]
IDS = ["007", "7", "1e5", "100000", "NA", "café", "it's", "a,b;c"]


@pytest.fixture
def units():
    return unit_rows(experiments=4, units=40)


def archive():
    units = unit_rows(experiments=8, units=12).drop(columns="team")
    units["experiment"] = units.experiment.map(dict(zip(units.experiment.unique(), IDS, strict=True)))
    return units.assign(gmv=(units.gmv * 1000 - 19_000.25).round(2), ndcg=(units.ndcg > 8) * 1)


def messy_file(rows, path, rng, encoding="utf-8"):
    """Write `rows` in a random mix of forms."""
    comma = rng.random() < 0.4
    group = rng.choice(["", " ", "\u00a0", "." if comma else ","])
    truth = rng.choice([("0", "1"), ("false", "true"), ("FALSE", "TRUE"), ("No", "Yes")])
    money, percent = rng.choice(["{}", "${}", "{} €"]), rng.random() < 0.3
    style = rng.choice([str, str.upper, str.title, " {} ".format])

    def spell(name, value):
        if name in ("arm", "metric"):
            return rng.choice([str, str.upper, " {}".format])(value)
        if name == "ndcg":
            return truth[value]
        if not isinstance(value, float):
            return str(value)
        in_percent = percent and name == "mrr"
        text = f"{value * (100 if in_percent else 1):,.12f}".rstrip("0") + "00"
        text = text.translate({ord(","): group, ord("."): "," if comma else "."})
        return text + "%" if in_percent else money.format(text) if name == "gmv" else text

    names = rng.sample(list(rows.columns), rows.shape[1])
    table = [list(map(style, names)), *([spell(n, row[n]) for n in names] for row in rows.to_dict("records"))]
    if rng.random() < 0.3:
        table = [[str(index - 1) if index else "", *row] for index, row in enumerate(table)]
    form = rng.choice(["csv", "csv", "csv", "gz", "xlsx", "jsonl"])
    if form == "jsonl":
        text = "".join(
            json.dumps(dict(zip(table[0], row, strict=True)), ensure_ascii=False) + "\n" for row in table[1:]
        )
        return path.with_suffix(".jsonl").write_bytes(text.encode(encoding))
    if rng.random() < 0.4:
        table.insert(rng.randrange(1, len(table)), rng.choice([[], [""] * len(table[0])]))
    if rng.random() < 0.4:
        table = [["Results, week 12"], [], *table]
    if form == "xlsx":
        book = openpyxl.Workbook()
        for row in table:
            book.active.append(row)
        return book.save(path.with_suffix(".xlsx"))
    stream, delimiter, end = io.StringIO(), rng.choice(",;\t|"), rng.choice(["\n", "\r\n", "\r"])
    stream.write(f"sep={delimiter}{end}" * (rng.random() < 0.2))
    csv.writer(stream, delimiter=delimiter, lineterminator=end).writerows(table)
    data = stream.getvalue().encode(encoding)
    return path.with_suffix(f".{form}").write_bytes(gzip.compress(data) if form == "gz" else data)


def messy_shapes():
    units = archive()
    return [("units", units), ("arms", as_arms(units)), ("units", units.melt(KEYS, METRICS, "metric"))]


@pytest.mark.parametrize("seed", range(45))
def test_any_mix_of_forms_gives_one_table(tmp_path, seed):
    rng, (_, rows) = random.Random(seed), messy_shapes()[seed % 3]
    rows, encoding = rows[:: len(rows) // 40], rng.choice(list(ENCODINGS))
    names = [name for name in rows if name in ("experiment", "arm", "metric")]
    rows = rows[[*names, *(numbers := rows.columns.difference(names))]]
    messy_file(rows, tmp_path / "part", rng, encoding)

    def cells(table):
        table = settle_formats(database(), table, Source(kind="units", path="-"), list(map(table.find, numbers)))
        texts = [f"lower({table.find(name).as_name})" for name in names]
        selected = ", ".join([*texts, *(table.number(table.find(name)) for name in numbers)])
        return database().sql(f"select {selected} from {table.relation} where {texts[0]} is not null").fetchall()

    found = with_table(next(tmp_path.iterdir()), cells, set(rows), encoding=ENCODINGS[encoding])
    expected = rows.assign(experiment=rows.experiment.str.lower()).reset_index(drop=True)
    found = pd.DataFrame(found, columns=rows.columns)
    pd.testing.assert_frame_equal(found, expected, check_dtype=False, rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize("seed", range(3))
def test_files_in_several_forms_give_one_result(tmp_path, seed):
    rng, units, (kind, rows) = random.Random(seed), archive(), messy_shapes()[seed]
    for part in range(3):
        messy_file(rows[part::3], tmp_path / f"part{part}", rng)
    result = summarized(source(kind, tmp_path))
    assert result.excluded == []
    found = result.effects_table()
    assert_same_effects(
        result,
        as_effects(units).assign(
            arm=lambda e: e.experiment.str.cat(e.arm).map(
                dict(zip(found.experiment + found.arm.str.lower(), found.arm, strict=True))
            )
        ),
        rtol=1e-7,
    )


def test_a_clean_file_is_not_converted(tmp_path):
    path = tmp_path / "units.csv"
    archive().to_csv(path, index=False, encoding="utf-8-sig", lineterminator="\r\n")
    table = with_table(path)
    assert table.path == path
    assert set(column(database(), f"select {table.find('experiment').as_name} from {table.relation}")) == set(IDS)


def test_an_odd_line_and_a_sign_far_into_a_file_are_handled(units, tmp_path):
    units.loc[units.experiment == "e03", "experiment"] = "é03"
    priced = units.astype({"gmv": str})
    priced.loc[len(units) - 1, "gmv"] += " €"
    (path := tmp_path / "units.csv").write_bytes(
        priced.to_csv(index=False).replace("\ne02", "\r\ne02").encode("cp1252")
    )
    assert_same_effects(summarized(source("units", path, encoding="cp1252")), as_effects(units))


@pytest.mark.parametrize("lookalike", ["e01,b,u9,1,2,3,hello", '"e01","b","u9","1","2","3","hello"'])
def test_cells_whose_lines_look_like_rows_stay_cells(units, tmp_path, monkeypatch, lookalike):
    monkeypatch.setattr(limits, "LINE_BYTES", 2000)  # so that DuckDB divides this small file among its threads
    path = write(units.drop(columns="team").assign(comment="see:\n" + f"{lookalike}\n" * 8), tmp_path / "units.csv")
    assert_same_effects(summarized(source("units", path)), as_effects(units))


def test_a_decimal_after_50000_whole_numbers_stays_a_decimal(tmp_path):
    path = tmp_path / "units.csv"
    path.write_text("experiment,arm,gmv,mrr\n" + "e,control,0,1\n" * 50_000 + "e,b,0,1\ne,b,0.4,1\n")
    assert summarized(source("units", path), candidates=["mrr"]).effects_table().effect[0] == 0.2


def test_hive_partitions(units, tmp_path):
    for (experiment, team), rows in units.replace({"experiment": {"e01": "007"}}).groupby(["experiment", "team"]):
        write(rows.drop(columns=["experiment", "team"]), tmp_path / f"team={team}/experiment={experiment}/part.parquet")
    (tmp_path / "_SUCCESS").touch()
    result = summarized(source("units", tmp_path), covariates=["team"])
    assert_same_effects(result, as_effects(units.replace({"experiment": {"e01": "007"}})))
    assert result.covariates["team"]["007"] == "ads"


def test_a_workbook_with_typed_cells_and_several_sheets(units, tmp_path):
    path, effects = tmp_path / "book.xlsx", as_effects(units.assign(experiment=units.experiment.str[1:].astype(int)))
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"read me": ["notes"]}).to_excel(book, sheet_name="about")
        effects.to_excel(book, sheet_name="results", startrow=2, startcol=1)
        pd.DataFrame({"experiment": [1.0], "end": [pd.Timestamp("2999-01-01")]}).to_excel(book, sheet_name="tests")
    result = summarized(source("effects", path), source("experiments", path, sheet="tests"))
    assert reasons(result) == {("1", None, None): "still_running"}
    assert_same_effects(result, effects[effects.experiment != 1].astype({"experiment": str}))


@pytest.mark.parametrize(
    "text",
    [
        "2031-03-14",
        "2031/03/14",
        "14/03/2031",
        "3/14/2031",
        "14.03.2031",
        "14-03-31",
        "14 Mar 2031",
        "March 14, 2031",
        "14-Mar-31",
        "20310314",
        "2031-03-14T09:30:00Z",
        "2031-03-13 23:30:00-02:00",
        "3/14/2031 9:30 PM",
        "47921",
        "1931247000",
    ],
)
def test_dates(tmp_path, text):
    table = with_table(write(pd.DataFrame({"experiment": "e", "start": ["2040-01-01", text]}), tmp_path / "a.csv"))
    table = settle_formats(database(), table, Source(kind="experiments", path="-"), [], [table.find("start")])
    days = column(database(), f"select {table.time(table.find('start'))}::date::text from {table.relation}")
    assert days == ["2040-01-01", "2031-03-14"]


def test_what_is_ambiguous_names_the_setting_that_settles_it(tmp_path):
    path = tmp_path / "units.csv"
    rows = '"e",control,"1,000",1\ne,control,"1,000",2\ne,b,"1,234",1\ne,b,"1,234",2\n'
    path.write_text("experiment,arm,gmv,mrr\n" + rows + "late,control,1,1\nlate,b,1,2\n" * 2)
    with pytest.raises(cmma.InputError, match=r'units.csv: "1,000".*decimal = "\."'):
        summarized(source("units", path), candidates=["mrr"])
    ends = pd.DataFrame({"experiment": ["late"], "end": ["03/04/2926"]})
    with pytest.raises(cmma.InputError, match=r"03/04/2926.*date_order"):
        extracted(source("arms", as_arms(unit_rows(2, 5))), source("experiments", ends))
    for mark, effect, order, day in ((".", 234, "day-first", "2926-04-03"), (",", 0.234, "month-first", "2926-03-04")):
        sources = [source("units", path, decimal=mark), source("experiments", ends, date_order=order)]
        result = summarized(*sources, candidates=["mrr"])
        assert result.effects_table().effect[0] == pytest.approx(effect)
        assert day in result.excluded[0]["detail"]


HEADER = b"experiment,arm,gmv,mrr,ndcg\n"


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.csv", b"", "no rows"),
        ("a.csv", HEADER, "no rows"),
        ("a.csv", b"experiment,variant,gmv\ne,b,1\n", 'no column "arm".*columns = { arm'),
        ("a.csv", b"experiment,arm,gmv,mrr,ndgc\ne,b,1,1,1\n", 'no column or metric "ndcg".*Did you mean "ndgc"'),
        ("a.csv", b"experiment,arm,gmv,gmv,mrr,ndcg\ne,b,1,1,1,1\n", '2 columns are named "gmv"'),
        ("a.csv", HEADER + b"e,b,1,1,1\ne,b,1,5,1,1\n", "row 3: 6 cells"),
        ("a.csv", HEADER + b"e,b,1,1,1\ne,b,1", "row 3: 3 cells"),
        ("a.csv", HEADER + b'e,b,1,1,1\n"e,b,1,1,1\ne,b,1,1,1\n', "line 3.*unclosed quote"),
        ("a.csv", HEADER + b"e,b," + b"1" * 1_000_001, "line 2: longer than the limit"),
        ("a.csv", bytes(range(256)), "not text"),
        ("a.csv.gz", gzip.compress(HEADER + b"e,b,1,1,1\n" * 99)[:-9], "cut short"),
        ("a.parquet", b"PAR1 and no more", "can't be read"),
        ("a.xlsx", b"PK\x03\x04 and no more", "not a whole xlsx"),
        ("a.xls", b"\xd0\xcf\x11\xe0", "old or locked Excel"),
        ("a.jsonl", b'{"experiment": "e"}\n{"experiment": \n', "line 2"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_fault_in_a_whole_file_names_it(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(cmma.InputError, match=message) as error:
        summarized(source("units", tmp_path / name))
    assert name in str(error.value)


@pytest.mark.parametrize("unused", [[], ["team"]])
def test_a_damaged_page_of_parquet_names_its_file(units, tmp_path, unused):
    units = units[["experiment", "arm", "unit", *METRICS, *unused]]
    path = write(units[units.experiment < "e02"], tmp_path / "a.parquet")
    write(units[units.experiment >= "e02"], tmp_path / "b.parquet")
    at = duckdb.sql(f"select data_page_offset from parquet_metadata('{path}') where path_in_schema = 'gmv'").fetchall()
    with path.open("r+b") as stream:
        stream.seek(at[0][0])
        stream.write(b"\xff" * 20)
    with pytest.raises(cmma.InputError, match=r"a\.parquet: can't be read"):
        summarized(source("units", tmp_path))


@pytest.mark.parametrize("spare_disk", [0, 1])
def test_gzip_is_read_and_verified_with_or_without_room_to_unpack_it(units, tmp_path, monkeypatch, spare_disk):
    monkeypatch.setattr(streams, "_SPARE_DISK", spare_disk)
    path = write(units, tmp_path / "a.csv.gz")
    assert (streams.as_utf8(path, "a", None, tmp_path, is_json=False) == path) == spare_disk
    assert_same_effects(summarized(source("units", path)), as_effects(units))
    packed = path.read_bytes()
    path.write_bytes(packed[:-8] + bytes(4) + packed[-4:])
    with pytest.raises(cmma.InputError, match="gzip file is damaged"):
        summarized(source("units", path))


def test_a_file_that_lacks_a_column_of_its_fellows(units, tmp_path):
    write(units[:120], tmp_path / "a.csv")
    write(units[120:].drop(columns="ndcg"), tmp_path / "b.csv")
    with pytest.raises(cmma.InputError, match=r'b\.csv: there is no column "ndcg"'):
        summarized(source("units", tmp_path))


def test_limits(units, tmp_path, monkeypatch):
    with pytest.raises(cmma.InputError, match="51 candidates; the limit is 50"):
        summarized(source("units", units), candidates=[f"m{index}" for index in range(51)])
    many = pd.DataFrame({"experiment": range(20_001)}).merge(
        pd.DataFrame({"metric": METRICS, "effect": 1}), how="cross"
    )
    with pytest.raises(cmma.InputError, match="20,001 trials; the limit is 20,000"):
        summarized(source("effects", many))
    with pytest.raises(cmma.InputError, match="501 levels; the limit is 500"):
        summarized(
            source("effects", many[:1503].assign(team=lambda r: "t" + r.experiment.astype(str))), covariates=["team"]
        )
    monkeypatch.setattr(limits, "WORKBOOK_BYTES", 1000)
    with zipfile.ZipFile(tmp_path / "big.xlsx", "w", zipfile.ZIP_DEFLATED) as book:
        book.writestr("xl/sheet.xml", " " * 1001)
    with pytest.raises(cmma.InputError, match="unpacks to 1,001 bytes"):
        summarized(source("units", tmp_path / "big.xlsx"))


def test_an_accent_is_the_same_in_either_of_its_forms(units):
    mixed = units.assign(
        arm=units.arm.mask(units.arm == "b", units.unit.mod(2).map({0: "caf\u00e9s", 1: "cafe\u0301s"}))
    )
    expected = as_effects(units.replace({"arm": {"b": "caf\u00e9s"}}))
    assert_same_effects(summarized(source("units", mixed)), expected)


def test_the_quick_ways_to_tidy_an_id_agree_with_unicodedata(tmp_path):
    letters = [chr(code) for code in range(1, 0x10000) if not 0xD800 <= code < 0xE000]
    rng, odd = random.Random(0), " \t\n\r\xa0\ufeff\u2003a7é\u0301и\u0306か\u3099가\u11a8用"
    ids = [first + letter for letter in letters for first in ("", "e", "и", "か", "가")]
    ids += ["".join(rng.choices(odd, k=rng.randrange(5))) for _ in range(20_000)]
    with database().cursor() as db:
        db.register("ids", pd.DataFrame({"id": ids}))
        found = db.execute("select id, to_unit_id(id), to_id(id) from ids").fetchall()
    known = {text for text in ids if all(unicodedata.ucd_3_2_0.category(letter) != "Cn" for letter in text)}
    for text, quick, plain in found:
        assert quick == plain, ascii(text)
        if text in known:  # Python and DuckDB know different versions of Unicode
            assert quick == (unicodedata.normalize("NFC", text.strip(" \t\xa0\ufeff")) or None), ascii(text)


def test_full_width_characters_and_a_full_stop_change_no_number_metric_or_control(units, tmp_path):
    def widen(cell):
        return "".join(chr(ord(character) + 0xFEE0) for character in str(cell))

    arms = as_arms(units).astype(object)
    arms.loc[::5, "mean"] = arms["mean"][::5].map(widen)
    arms.loc[::7, "metric"] = arms["metric"][::7].str.upper().map(widen)
    arms.loc[1::7, "metric"] += "."
    for experiment, label in (("e01", "Control."), ("e02", widen("control"))):
        arms.loc[(arms.experiment == experiment) & (arms.arm == "control"), "arm"] = label
    assert_same_effects(summarized(source("arms", write(arms, tmp_path / "arms.csv"))), as_effects(units))
