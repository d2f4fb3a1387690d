"""With keep_vanished, an experiment whose export has gone gives the effects that it gave before."""

import shutil

import duckdb
import numpy as np
import pytest

import cmma
from helpers import as_arms, assert_same_effects, stored_run, unit_rows, write

pytestmark = pytest.mark.slow


def days(rows):
    parts = (as_arms(part).assign(snapshot=day) for day, part in rows.groupby(rows.unit % 3 + 1))
    return dict(enumerate(parts))


def downloads(rows):
    return {"early": as_arms(rows[rows.unit % 2 == 0]), "late": as_arms(rows)}


def renamed_arm(rows):
    is_late = rows.unit % 2 == 0
    return {"early": rows[~is_late], "late": rows[is_late].replace({"arm": {"b": "Variant B"}})}


def configure(folder, setting, path):
    (config := folder / "cmma.toml").write_text(
        f'kpi = "gmv"\ncandidates = ["mrr"]\nmax_degree = 1\nkeep_vanished = true\n'
        f'[[sources]]\npath = "{path}"\n{setting}'
    )
    return config


def export(folder, files_of, units):
    for name, rows in units.groupby("experiment"):
        for part, frame in files_of(rows).items():
            write(frame, folder / name / f"{part}.csv")


ADDITIVE = 'kind = "arms"\nrows = "additive"'


@pytest.mark.parametrize(
    ("files_of", "setting"),
    [(days, ADDITIVE), (downloads, 'kind = "arms"\nrows = "cumulative"'), (renamed_arm, 'kind = "units"')],
)
def test_an_experiment_in_several_parts_stays_whole(files_of, setting, tmp_path):
    units = unit_rows(10)
    export(tmp_path / "2025", files_of, units)
    first = stored_run(configure(tmp_path, setting, "2025"))
    export(tmp_path / "2026", files_of, units[units.experiment > "e02"])
    for _ in range(2):
        assert_same_effects(stored_run(configure(tmp_path, setting, "2026")), first)


def test_an_experiment_whose_first_days_rotate_away_keeps_them(tmp_path):
    export(tmp_path / "days", days, unit_rows(10))
    first = stored_run(config := configure(tmp_path, ADDITIVE, "days"))
    for day in range(3):
        (tmp_path / "days" / "e01" / f"{day}.csv").unlink()
        assert_same_effects(stored_run(config), first)
    export(tmp_path / "days", days, unit_rows(10, seed=1))
    assert_same_effects(stored_run(config), cmma.analyze(config))


def test_days_that_an_earlier_release_kept_are_added_up(tmp_path):
    export(tmp_path / "days", days, unit_rows(10))
    first = stored_run(config := configure(tmp_path, ADDITIVE, "days/*/*.csv"))
    shutil.rmtree(tmp_path / "days" / "e01")
    with duckdb.connect(tmp_path / "cmma-output" / "warehouse.duckdb") as db:
        db.execute("update arm_moments set source = 'kept' where experiment = 'e01'")
    assert_same_effects(stored_run(config), first)


def test_an_experiment_that_was_stored_as_a_decimal_and_loses_a_file_stays_whole(tmp_path):
    units = unit_rows(10).assign(experiment=lambda rows: rows.experiment.str[-1])
    export(tmp_path / "units", lambda rows: dict(list(rows.groupby(np.arange(len(rows)) % 2))), units)
    first = stored_run(config := configure(tmp_path, 'kind = "units"', "units"))
    (tmp_path / "units" / "7" / "1.csv").unlink()
    with duckdb.connect(tmp_path / "cmma-output" / "warehouse.duckdb") as db:
        for table in ("arm_moments", "file_arms"):
            db.execute(f"update {table} set experiment = '7.0' where experiment = '7'")
        db.execute("update source_files set stamp = 'older'")
    assert_same_effects(stored_run(config), first)
