"""Lake tables, whose folders hold more than their rows, and stores that answer in their own way."""

import json
import shutil
import sys
from pathlib import Path
from types import SimpleNamespace

import duckdb
import fsspec
import numpy as np
import pandas as pd
import pytest
from deltalake import DeltaTable, write_deltalake
from extracting import config_of, summarized
from fsspec.implementations.local import LocalFileSystem

from cmma.common.errors import InputError
from cmma.config import load_config
from cmma.store.output import Output
from cmma.tables import buckets
from cmma.tables.files import list_files

UNIT = np.arange(120)
DAY = pd.DataFrame(
    {
        "experiment": [f"e {unit % 3}/x" for unit in UNIT],
        "arm": np.where(UNIT % 2, "b", "control"),
        "unit": UNIT,
        "gmv": 1.0 + UNIT % 2 + UNIT // 6 % 2,
        "mrr": UNIT // 6 % 5,
    }
)


def effects(path, **settings):
    source = {"kind": "units", "path": str(path), "rows": "additive", **settings}
    return summarized(source, candidates=["mrr"]).archive.effect("gmv").tolist()


def rows_in(path):
    """How many rows the files that are listed for a path have."""
    config = config_of({"kind": "units", "path": str(path)})
    paths = [str(file.path) for file in list_files(config.sources[0], config).files]
    return len(duckdb.read_parquet(paths))


@pytest.fixture
def lake(tmp_path):
    """Two days, each with an effect of 1, after an overwrite and a compaction."""
    for mode in ("append", "overwrite", "append"):
        write_deltalake(tmp_path / "lake", duckdb.from_df(DAY), mode=mode, partition_by=["experiment"])
    table = DeltaTable(tmp_path / "lake")
    table.create_checkpoint()
    table.optimize.compact()
    return tmp_path / "lake"


def commit(lake, *actions):
    version = DeltaTable(lake).version() + 1
    (lake / "_delta_log" / f"{version:020}.json").write_text("\n".join(map(json.dumps, actions)))


def protocol(*features):
    versions = {"minReaderVersion": 3, "minWriterVersion": 7}
    return {"protocol": versions | {"readerFeatures": features, "writerFeatures": features}}


def last_action(lake, kind):
    lines = (line for path in sorted(lake.glob("_delta_log/*.json")) for line in path.read_text().splitlines())
    return [action[kind] for action in map(json.loads, lines) if kind in action][-1]


def test_only_a_delta_tables_current_files_are_read(lake):
    assert effects(lake) == pytest.approx([2] * 3)
    assert [rows_in(lake / pattern) for pattern in ("..", "**/*.parquet", "experiment=e%200*/*")] == [240, 240, 80]


def test_a_column_that_was_added_later_is_empty_in_older_files(tmp_path):
    write_deltalake(tmp_path / "lake", duckdb.from_df(DAY.drop(columns="mrr")))
    later = DAY.assign(experiment="new " + DAY.experiment)
    write_deltalake(tmp_path / "lake", duckdb.from_df(later), mode="append", schema_mode="merge")
    found = summarized({"kind": "units", "path": str(tmp_path / "lake")}, candidates=["mrr"])
    assert found.archive.effect("gmv").tolist() == pytest.approx([1] * 6)
    assert [(row["metric"], row["reason"]) for row in found.excluded] == [("mrr", "missing_metric")] * 3


def test_summaries_without_an_experiment_are_counted_and_left_out(tmp_path):
    rows = pd.DataFrame({"experiment": ["a", "a", "b", "b", None], "metric": ["gmv", "mrr"] * 2 + ["gmv"]})
    write_deltalake(tmp_path, duckdb.from_df(rows.assign(effect=1.0, se=0.5)), partition_by=["experiment"])
    got = summarized({"kind": "effects", "path": str(tmp_path)}, candidates=["mrr"])
    assert got.archive.effect("gmv").tolist() == [1, 1]
    assert [note.count for note in got.notes("row_without_id")] == [1]


def test_deletion_vectors_are_refused_once_they_are_used(lake):
    commit(lake, protocol("deletionVectors"))
    assert rows_in(lake) == 240
    vector = {"storageType": "u", "pathOrInlineDv": "vBn[lx{q8@P<9BNH/isA", "sizeInBytes": 36, "cardinality": 2}
    added = last_action(lake, "add")
    removed = {"path": added["path"], "dataChange": True}
    commit(lake, {"remove": removed}, {"add": added | {"deletionVector": vector | {"offset": 1}}})
    with pytest.raises(InputError, match=r"deletion vectors.*PURGE"):
        rows_in(lake)


def test_column_mapping_is_refused(lake):
    metadata = last_action(lake, "metaData")
    schema = json.loads(metadata["schemaString"])
    for place, field in enumerate(schema["fields"], 1):
        field["metadata"] = {"delta.columnMapping.id": place, "delta.columnMapping.physicalName": field["name"]}
    settings = {"delta.columnMapping.mode": "name", "delta.columnMapping.maxColumnId": "5"}
    metadata |= {"schemaString": json.dumps(schema), "configuration": settings}
    commit(lake, protocol("columnMapping"), {"metaData": metadata})
    with pytest.raises(InputError, match="column mapping"):
        rows_in(lake)


def test_a_delta_table_that_lacks_a_file_or_the_extra_is_refused(lake, monkeypatch):
    Path(DeltaTable(lake).file_uris()[0]).unlink()
    with pytest.raises(InputError, match=r"the Delta log names part-.*not found"):
        rows_in(lake)
    monkeypatch.setitem(sys.modules, "deltalake", None)
    with pytest.raises(InputError, match=r"\[delta\]"):
        rows_in(lake)


@pytest.mark.parametrize("pattern", ["", "data/*.parquet", "data"])
@pytest.mark.parametrize(("name", "marker"), [("Iceberg", "metadata/v1.metadata.json"), ("Hudi", ".hoodie/x")])
def test_other_lake_tables_are_refused_by_name(tmp_path, name, marker, pattern):
    for file in (marker, "data/0.parquet"):
        (tmp_path / file).parent.mkdir()
        duckdb.from_df(DAY).write_parquet(str(tmp_path / file))
    with pytest.raises(InputError, match=f"Apache {name} table"):
        rows_in(tmp_path / pattern)


@pytest.fixture
def azure(tmp_path, monkeypatch):
    """A stand-in for adlfs, with `tmp_path` as the container az://lab. Gives the options of each opening."""
    openings = []

    class Store(LocalFileSystem):
        def find(self, path, **options):
            return [path] if self.isfile(path) else super().find(path, **options)

    def url_to_fs(url, **options):
        openings.append(options)
        return Store(), url.replace("az://lab", str(tmp_path))

    monkeypatch.setattr(fsspec.core, "url_to_fs", url_to_fs)
    monkeypatch.delenv("AZURE_STORAGE_ANON", raising=False)
    return openings


def test_one_file_in_azure_is_read_with_credentials(tmp_path, azure):
    DAY.to_csv(tmp_path / "day.csv", index=False)
    assert effects("az://lab/day.csv") == pytest.approx([1] * 3)
    assert {options["anon"] for options in azure} == {False}


def test_a_delta_table_in_a_bucket_is_read_from_its_log(lake, azure):
    assert effects("az://lab/lake") == pytest.approx([2] * 3)
    config = config_of({"kind": "units", "path": "az://lab/lake/*/*.parquet"})
    listed = {file.label.rpartition("/")[2] for file in list_files(config.sources[0], config).files}
    assert listed == {Path(uri).name for uri in DeltaTable(lake).file_uris()}


def test_a_download_that_would_fill_the_disk_is_not_started(tmp_path, azure, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda path: SimpleNamespace(free=10**9))
    with pytest.raises(InputError, match=r"900 MB.*`spill`"):
        buckets.download("az://lab/day.csv", f"{9 * 10**8}:tag", tmp_path / "copy")
    assert not azure


def test_the_latest_link_moves_where_one_link_cannot_replace_another(tmp_path, monkeypatch):
    def as_on_windows(draft, target, replace=Path.replace):
        if target.is_symlink():
            raise PermissionError(5, "Access is denied")
        return replace(draft, target)

    sources = [{"kind": "units", "path": "-"}]
    output = Output(load_config({"kpi": "gmv", "candidates": ["mrr"], "output": str(tmp_path), "sources": sources}))
    monkeypatch.setattr(Path, "replace", as_on_windows)
    for run in "abc":
        output.write_run(run, {"name": run})
        output.point_latest_at(run)
        assert (output.latest / "name").read_text() == run
