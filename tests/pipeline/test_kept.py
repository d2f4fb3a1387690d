"""With keep_vanished, an experiment whose export has gone gives the effects that it gave before."""

import duckdb
import pandas as pd
import pytest

import cmma
from cmma.cli import main
from helpers import DAY, START, as_arms, assert_close, assert_same_effects, stored_run, unit_rows, write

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
    units = unit_rows(6, 60)
    export(tmp_path / "2025", files_of, units)
    first = stored_run(configure(tmp_path, setting, "2025"))
    export(tmp_path / "2026", files_of, units[units.experiment > "e02"])
    for _ in range(2):
        assert_same_effects(stored_run(configure(tmp_path, setting, "2026")), first)


def test_an_experiment_whose_first_days_rotate_away_keeps_them(tmp_path):
    export(tmp_path / "days", days, unit_rows(6, 60))
    first = stored_run(config := configure(tmp_path, ADDITIVE, "days"))
    for day in range(3):
        (tmp_path / "days" / "e01" / f"{day}.csv").unlink()
        assert_same_effects(stored_run(config), first)
    export(tmp_path / "days", days, unit_rows(6, 60, seed=1))
    assert_same_effects(stored_run(config), cmma.analyze(config))


@pytest.mark.parametrize("kind", ["arms", "units"])
def test_early_snapshots_outlast_their_files(tmp_path, kind):
    def totals(rows):
        summary = as_arms if kind == "arms" else pd.DataFrame
        return {day: summary(rows[rows.unit % 7 <= day]).assign(snapshot=START + day * DAY) for day in range(7)}

    export(tmp_path / "days", totals, unit_rows(32, 70).query("arm != 'c'"))
    first = stored_run(config := configure(tmp_path, f'kind = "{kind}"\nrows = "cumulative"', "days"))
    assert len(first.blend.ages) > 1
    for gone in ("[0-3]", "[45]"):
        for path in tmp_path.glob(f"days/*/{gone}.csv"):
            path.unlink()
        ages = stored_run(config).blend.ages
        assert_close(*([age.model_dump(mode="json") for age in own] for own in (ages, first.blend.ages)))


def test_only_a_command_deletes_kept_experiments(tmp_path, capsys):
    export(tmp_path / "days", days, unit_rows(8, 60))
    first = stored_run(config := configure(tmp_path, ADDITIVE, "days"))
    on = config.read_text()
    for path in tmp_path.glob("days/e0[12]/*"):
        path.unlink()
    stored_run(config)
    (tmp_path / "days" / "e03" / "0.csv").unlink()
    config.write_text(on.replace("keep_vanished = true", ""))
    for _ in range(2):
        assert_same_effects(stored_run(config), cmma.analyze(config))
    assert main(["history", str(config), "--forget"]) == 0
    assert "deletes for good 2 kept experiments: e01 and e02" in capsys.readouterr().out
    config.write_text(on)
    assert_same_effects(stored_run(config), first)
    assert main(["history", str(config), "--forget", "e00", "--yes"]) == 2
    assert main(["history", str(config), "--forget", "e01", "--yes"]) == 0
    assert_same_effects(stored_run(config), first.effects_table().query("experiment != 'e01'"))
    with duckdb.connect(tmp_path / "cmma-output" / "warehouse.duckdb", read_only=True) as db:
        assert not db.sql("from arm_moments where experiment = 'e01'").fetchall()


def test_a_second_config_in_the_folder_is_refused_and_a_renamed_one_is_not(tmp_path):
    export(tmp_path / "days", days, unit_rows(6, 60))
    stored_run(config := configure(tmp_path, ADDITIVE, "days"))
    (other := tmp_path / "other.toml").write_text(config.read_text())
    with pytest.raises(cmma.InputError, match=r'keeps the experiments of cmma.toml.*output = "other-output"'):
        stored_run(other)
    config.unlink()
    assert stored_run(other).run.history
