"""S3, against a moto server on loopback."""

import fsspec
import pytest
from extracting import extracted, summarized
from s3 import SECRET, serving_s3

import cmma
from cmma.cli import main
from cmma.common.errors import PassingError
from helpers import as_effects, assert_same_effects, note, source, stored_run, unit_rows

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("buckets")]
UNITS = unit_rows(experiments=4, units=30)


@pytest.fixture(scope="module")
def bucket():
    """Four experiments in key=value folders, of which half are listed after a page of other objects."""
    with serving_s3() as store, pytest.MonkeyPatch.context() as patch:
        patch.setenv("MOTO_S3_DEFAULT_MAX_KEYS", "10")
        for name, rows in UNITS.groupby("experiment"):
            store.put(f"exports/experiment={name}/part-0.csv", rows.drop(columns="experiment").to_csv(index=False))
        for number in range(10):
            store.put(f"exports/experiment=e01/_temporary/{number}.csv", "x")
        yield store


@pytest.fixture
def store(bucket):
    bucket.requests.clear()
    yield bucket
    bucket.spoils = None


def test_a_folder_is_listed_page_by_page_and_only_what_changed_is_read_again(store, tmp_path, monkeypatch):
    def downloads():
        found = [line for line in store.requests if line.startswith("GET /lab/exports/")]
        store.requests.clear()
        return len(found)

    monkeypatch.chdir(tmp_path)
    assert main(["init", "s3://lab/exports", "--kpi", "gmv"]) == 0
    store.requests.clear()
    first = stored_run("cmma.toml")
    assert any("continuation-token" in line for line in store.requests)
    assert (downloads(), note(first, "file_passed_over").count, first.quality.kept) == (4, 10, 5)
    store.put("exports/experiment=e03/part-0.csv", UNITS[UNITS.experiment == "e03"][::-1].to_csv(index=False))
    assert_same_effects(stored_run("cmma.toml"), first)
    assert downloads() == 1
    assert not any(SECRET.encode() in path.read_bytes() for path in tmp_path.rglob("*") if path.is_file())


def test_a_glob_and_a_connection_that_drops(store):
    store.spoils = lambda line: (
        "e02/part" in line and sum("e02/part" in seen for seen in store.requests) < 3 and "hang up"
    )
    result = summarized(source("units", "s3://lab/exports/*=e0[1-2]/*.csv"))
    assert_same_effects(result, as_effects(UNITS[UNITS.experiment.between("e01", "e02")]))


@pytest.mark.parametrize(
    ("how", "kind", "words"),
    [("403 Forbidden", cmma.InputError, "denied"), ("hang up", PassingError, "does not answer")],
)
def test_a_listing_that_fails_on_its_second_page_stops_the_run(store, how, kind, words):
    store.spoils = lambda line: "continuation-token" in line and how
    with pytest.raises(kind, match=words) as error:
        summarized(source("units", "s3://lab/exports"))
    assert SECRET not in f"{error.value} {error.value.__context__}"


@pytest.mark.parametrize(
    "path", ["s3://id:s3cret@lab/a.csv", "s3://lab/a.csv?X-Amz-Signature=s3cret", "https://lab.example/s3cret"]
)
def test_credentials_do_not_belong_in_a_path(path):
    with pytest.raises(cmma.InputError, match="does not belong") as error:
        summarized(source("units", path))
    assert "s3cret" not in str(error.value)


def test_an_object_that_is_not_utf8_is_named(store):
    fsspec.filesystem("s3").pipe("lab/old/a.csv", UNITS.assign(team="é").to_csv(index=False).encode("cp1252"))
    with pytest.raises(cmma.InputError, match=r'^s3://lab/old/a\.csv: this is not UTF-8.*encoding = "cp1252"'):
        extracted(source("units", "s3://lab/old"))
