"""With keep_vanished, an experiment whose export has gone gives the effects that it gave before."""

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
