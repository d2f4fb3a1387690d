"""`cmma init` on tables whose headers don't give their roles."""

import tomllib

import numpy as np
import pandas as pd
import pytest
from extracting import initialised

from cmma.cli import main
from helpers import as_arms, as_effects, unit_rows, write

UNITS = unit_rows(12, 60).query("arm != 'c'").drop(columns="team").reset_index(drop=True)
RNG = np.random.default_rng(0)
IS_TREATED, NUMBER = UNITS.arm == "b", UNITS.experiment.str[1:].astype(int)
# The same people take part in every experiment, in any arm.
PEOPLE = UNITS.groupby("experiment").unit.transform(lambda ids: RNG.permutation(len(ids)) + 5000)


@pytest.fixture
def init(tmp_path, monkeypatch):
    """The command itself, for what it prints."""

    def run(code=0, **tables):
        monkeypatch.chdir(tmp_path)
        for name, frame in tables.items():
            write(frame, tmp_path / "data" / f"{name}.csv")
        assert main(["init", "data", "--kpi", "gmv"]) == code

    return run


def written(folder, **tables):
    """The config that `init` writes, once it is seen to give the right effects."""
    found = initialised(folder, {f"{name}.csv": frame for name, frame in tables.items()})
    assert sorted(found.archive.effect("gmv")) == pytest.approx(sorted(as_effects(UNITS, ["gmv"]).effect))
    return tomllib.loads((folder / "cmma.toml").read_text())


def checks(folder):
    return [line.split(" =")[0] for line in (folder / "cmma.toml").read_text().splitlines() if line.endswith("# CHECK")]


def with_keys(**keys):
    return UNITS[["gmv", "mrr", "ndcg"]].assign(**keys)


@pytest.mark.parametrize(
    ("rows", "marked"),
    [
        (with_keys(study=UNITS.experiment, treat=IS_TREATED * 1), []),
        (with_keys(wave=UNITS.experiment, test=IS_TREATED * 1), []),
        (with_keys(lesson=NUMBER + 700, user_id=PEOPLE, condition=np.where(IS_TREATED, "E", "C")), []),
        (with_keys(lesson=NUMBER + 700, user_id=PEOPLE, variant=UNITS.arm).sample(frac=1, random_state=0), []),
        (with_keys(campaign="spring", wave=NUMBER, user_id=PEOPLE, variant=UNITS.arm), []),
        (with_keys(study=UNITS.experiment, w=IS_TREATED * 1, bought=RNG.random(len(UNITS)) < 0.2), ["arm"]),
        (with_keys(wave=NUMBER, variant=UNITS.arm), ["experiment"]),
        (as_arms(UNITS).replace({"arm": {"control": 0, "b": 1}}).rename(columns={"arm": "trt"}), []),
    ],
)
def test_the_experiment_and_the_arm_are_found_from_their_values(tmp_path, rows, marked):
    config = written(tmp_path, rows=rows)
    assert checks(tmp_path) == marked
    assert {"mrr", "ndcg"} <= set(config["candidates"]) <= {"mrr", "ndcg", "bought"}


def test_two_readings_that_fit_are_both_named(init, tmp_path, capsys):
    init(rows=with_keys(study=UNITS.experiment, w=IS_TREATED * 1, z=np.arange(len(UNITS)) % 2))
    assert checks(tmp_path) == ["arm"]
    assert '"z" would fit as the arm too' in capsys.readouterr().out


def test_a_reading_that_puts_most_units_in_two_arms_is_a_fault(init, capsys):
    init(code=2, rows=with_keys(user_id=PEOPLE, variant=UNITS.arm))
    assert "two arms" in capsys.readouterr().err


def test_without_an_arm_the_kpi_is_never_called_not_needed(init, capsys):
    init(code=2, rows=with_keys(study=UNITS.experiment))
    assert "found no metric. Left unused: gmv (its table has no column for the arm)" in capsys.readouterr().err


def logs():
    """Exposures and events of the same units: an order of each one's gmv, and a click for some."""
    who = "u" + UNITS.index.astype(str)
    exposures = UNITS[["experiment", "arm"]].assign(who=who, at="2026-03-01 10:00:00")
    orders = pd.DataFrame({"who": who, "at": "2026-03-01 11:00:00", "event": "order", "gmv": UNITS.gmv})
    clicks = orders[UNITS.mrr > 5].assign(event="click", gmv=np.nan, at="2026-03-01 12:00:00")
    return exposures, pd.concat([orders, clicks], ignore_index=True)


@pytest.mark.parametrize("names", [("domain_userid", "domain_userid"), ("amplitude_id", "buyer"), ("who", "who")])
def test_the_unit_is_the_id_that_the_tables_share(tmp_path, names):
    exposures, events = logs()
    events = events.assign(
        user_id="account" + (events.index % 500).astype(str), insert_id="m" + events.index.astype(str)
    )
    config = written(
        tmp_path,
        exposures=exposures.rename(columns={"who": names[0]}),
        events=events.rename(columns={"who": names[1], "at": "seen"}),
    )
    assert tuple(source["columns"]["unit"] for source in config["sources"]) == names
    assert config["sources"][1]["columns"]["event_id"] == "insert_id"


@pytest.mark.parametrize("arm_on_every_row", [False, True])
def test_one_log_gives_both_the_assignments_and_the_events(tmp_path, arm_on_every_row):
    exposures, events = logs()
    if arm_on_every_row:
        events = events.merge(exposures.drop(columns="at"))
    config = written(
        tmp_path,
        log=pd.concat([exposures.assign(event="experiment_viewed"), events]).rename(columns={"who": "user_id"}),
    )
    assert [source["kind"] for source in config["sources"]] == ["assignments", "events"]
    assert sorted(config["candidates"]) == ["click", "order"]


def test_a_path_that_matches_nothing_is_named_as_it_was_typed(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["init", "exports", "--config", "elsewhere/cmma.toml"]) == 2
    assert capsys.readouterr().err == "cmma: exports: no file matches.\n"


@pytest.mark.parametrize(("outer", "inner"), [("group", "treatment"), ("cell", "is_treated")])
def test_it_asks_where_the_arm_may_be_the_experiment(init, tmp_path, capsys, outer, inner):
    sites = UNITS[NUMBER < 6].assign(**{inner: IS_TREATED.astype(int)}).drop(columns=["arm", "unit"])
    init(2, trial=sites.rename(columns={"experiment": outer}))
    assert f'Is "{outer}" the experiment and "{inner}" its arm' in capsys.readouterr().err
    assert inner not in tomllib.loads((tmp_path / "cmma.toml").read_text())["candidates"]


@pytest.mark.parametrize("drug", ["A", "Drug X"])
def test_a_placebo_is_the_control(tmp_path, drug):
    config = written(tmp_path, trial=UNITS.replace({"arm": {"control": "Placebo", "b": drug}}))
    assert config["sources"][0]["control"] == "Placebo"
