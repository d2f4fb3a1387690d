"""Small files of summaries are read together, and each must give what it gives alone."""

import pandas as pd
import pytest

from cmma.common.errors import InputError
from cmma.config import load_config
from cmma.pipeline.stages import open_analysis
from cmma.sources.context import Hooks
from cmma.sources.summaries import read as files
from cmma.store.warehouse import READ_TABLES
from helpers import BASE, as_arms, as_effects, unit_rows, write

UNITS = unit_rows(units=20)
SHAPES = {"arms": as_arms, "effects": as_effects}


def extracted(folder, kind):
    """The workspace's tables, or the error."""
    config = load_config(
        {
            **BASE,
            "covariates": ["team"],
            "sources": [{"kind": kind, "path": str(folder), "spread_checked": kind != "effects"}],
        }
    )
    with open_analysis(config) as analysis:
        try:
            analysis.extract(Hooks())
        except InputError as error:
            return str(error)
        return {table: repr(analysis.db.execute(f"from {table} order by all").fetchall()) for table in READ_TABLES}


def write_uneven_files(folder, kind):
    """Each habit is shared by three files, among others of the same layout."""
    rows = SHAPES[kind](UNITS).assign(team="ads", snapshot="2026-03-14")
    figure, spread = ("mean", "variance") if kind == "arms" else ("effect", "se")
    for number, (name, own) in enumerate(rows.groupby("experiment")):
        habit, path = number % 8, folder / f"{name}.csv"
        if habit == 1:
            fractions = list(own.select_dtypes(float))
            own[fractions] = own[fractions].map(lambda value: f"{value:.5f}".replace(".", ","))
        elif habit == 2:
            own["snapshot"] = ["14/03/2026", "03/14/2026"][number > 9]
        elif habit == 3:
            own[figure] = ["oops" if row == number // 8 else value for row, value in enumerate(own[figure])]
        elif habit == 4:
            own, path = own.drop(columns="experiment"), path.with_suffix(".parquet" if number > 4 else ".csv")
        elif habit == 5:
            own = pd.concat([own, own[:1].assign(**{figure: 9.0}), own[:1].assign(arm=None)])
        elif habit == 6:
            own[[figure, spread]] = own[[figure, spread]].map("{:.3f}%".format)
        elif habit == 7:
            own = own.assign(experiment="e00", snapshot=f"2026-02-{number:02}")
        write(own, path)
    write(rows[:0], folder / "empty.csv")


@pytest.mark.parametrize("kind", SHAPES)
def test_files_read_together_give_what_they_give_alone(tmp_path, monkeypatch, kind):
    write_uneven_files(tmp_path, kind)
    alone, read_table = [], files.read_rows
    monkeypatch.setattr(files, "read_rows", lambda *given: (alone.append(not given[1].stacked), read_table(*given))[1])
    together = extracted(tmp_path, kind)
    assert isinstance(together, dict), together
    assert sum(alone) <= 10
    assert "e11.csv, row 3, column" in together["given_effects" if kind == "effects" else "arm_moments"]
    monkeypatch.setattr(files, "_SMALL_BYTES", 0)
    assert together == extracted(tmp_path, kind)


def test_an_error_among_like_files_names_its_own(tmp_path):
    for name, rows in (
        as_arms(UNITS).query("experiment < 'e10'").assign(team="ads", snapshot="14/03/2026").groupby("experiment")
    ):
        write(rows.assign(snapshot="04/03/2026") if name in ("e05", "e09") else rows, tmp_path / f"{name}.csv")
    assert 'e05.csv: the date "04/03/2026" could be' in extracted(tmp_path, "arms")
