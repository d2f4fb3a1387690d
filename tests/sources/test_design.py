"""Unit rows whose arms are not comparable as they stand: changed splits, clusters, and arms outside the test."""

import sqlite3

import duckdb
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from looks import kept_and_early
from reading import Read

from cmma.common.errors import InputError
from cmma.config import load_config
from cmma.pipeline.stages import open_analysis
from cmma.sources.context import Hooks
from cmma.sources.design.clusters import groupings
from cmma.sources.design.outside import outside_labels
from cmma.sources.design.periods import find_periods
from helpers import stored_run

# Each arm's weight in the first and in the second week.
SPLITS = {
    "steady": {"control": (1, 1), "b": (1, 1)},
    "up": {"control": (9, 1), "b": (1, 1)},
    "down": {"control": (1, 9), "b": (1, 1)},
    "swapped": {"control": (3, 7), "b": (7, 3)},
    "closed": {"control": (1, 1), "b": (1, 1), "c": (1, 0)},
    "late": {"control": (1, 1), "b": (1, 1), "c": (0, 1)},
}


def world(rng, name, split="steady", draws=2800, size=1):
    """An A/A test in which later units buy less. `size` is the mean number of units in a cluster."""
    day = rng.integers(0, 14, draws)
    weights = np.array(list(SPLITS.get(split, SPLITS["up"]).values()), float).T[day // 7]
    if split == "gradual":
        weights = np.column_stack([0.75 - day / 52, 0.25 + day / 52])
    arm = (rng.random(draws)[:, None] * weights.sum(axis=1, keepdims=True) > weights.cumsum(axis=1)).sum(axis=1)
    draw = np.repeat(np.arange(draws), 1 + rng.poisson(size - 1, draws))
    level = (rng.normal(0, 3, draws) + 14 - day)[draw]
    return pd.DataFrame(
        {
            "experiment": name,
            "arm": np.array(["control", "b", "c"])[arm[draw]],
            "unit": np.arange(len(draw)),
            "company": draw,
            "exposure": pd.Timestamp("2026-03-01") + pd.to_timedelta(day[draw], "D"),
            "gmv": 10 + level + rng.normal(0, 2, len(draw)),
            "clicks": rng.poisson(np.exp(level / 10)) + 1.0,
        }
    )


def stepped(rows):
    """The same rows, with each week's exposures on one day, so that the periods are known."""
    return rows.assign(
        exposure=rows["exposure"].where(rows["exposure"] < "2026-03-08", pd.Timestamp("2026-03-08"))
    ).assign(exposure=lambda rows: rows["exposure"].where(rows["exposure"] == "2026-03-08", pd.Timestamp("2026-03-01")))


def run(*sources, **settings):
    """What was read, and the final and the early moments, with each effect and its variance."""
    config = load_config({"kpi": "gmv", "candidates": ["clicks"], **settings, "sources": list(sources)})
    with open_analysis(config) as analysis:
        validation = analysis.validate(analysis.extract(Hooks()))
        tables = kept_and_early(analysis, validation)
    for table in tables:
        table["effect"] = table["mean_treatment"] - table["mean_control"]
        sizes = table.groupby([key for key in ("age_bucket", "experiment", "arm") if key in table])
        table["variance"] = sum(
            table[f"covariance_{side}"] / sizes[f"n_{side}"].transform("max") for side in ("control", "treatment")
        )
    kept = tables[0].set_index(["experiment", "arm", "metric", "other_metric"])
    return Read(config, validation, None), kept, tables[1]


def units(rows, tmp_path, place="csv", /, **settings):
    path = tmp_path / f"units.{place}"
    if place == "csv":
        rows.to_csv(path, index=False)
    elif place == "duckdb":
        with duckdb.connect(path) as db:
            db.register("frame", rows)
            db.execute("create table units as from frame")
        settings["table"] = "units"
    else:
        db = sqlite3.connect(path)
        rows.to_sql("units", db, index=False)
        db.close()
        return {"kind": "units", "url_env": "DESIGN_URL", "table": "units", **settings}
    return {"kind": "units", "path": str(path), **settings}


@pytest.fixture(autouse=True)
def _sqlite_url(tmp_path, monkeypatch):
    monkeypatch.setenv("DESIGN_URL", f"sqlite:///{tmp_path}/units.sqlite")


def expected(rows, arm, first="gmv", second="gmv", by="unit"):
    """The effect on `first`, and its covariance with that on `second`, within days and with errors `by` a column."""
    weights, effects, covariances = [], [], []
    for _, day in rows.groupby("exposure"):
        sides = [day[day["arm"] == name] for name in (arm, "control")]
        if all(map(len, sides)):
            weights.append(1 / sum(1 / len(side) for side in sides))
            effects.append(sides[0][first].mean() - sides[1][first].mean())
            totals = [[(s[m] - s[m].mean()).groupby(s[by]).sum() / len(s) for m in (first, second)] for s in sides]
            covariances.append(sum(len(x) * x.cov(y) for x, y in totals))
    shares = np.array(weights) / sum(weights)
    return pytest.approx([shares @ effects, shares**2 @ covariances])


def figures(kept, experiment, arm, first="gmv", second="gmv"):
    return [
        kept.loc[(experiment, arm, first, first), "effect"],
        kept.loc[(experiment, arm, *sorted([first, second])), "variance"],
    ]


@pytest.mark.parametrize("place", ["csv", "duckdb", "sqlite"])
def test_arms_are_compared_within_periods(tmp_path, place):
    rng = np.random.default_rng(1)
    worlds = {split: stepped(world(rng, split, split)).drop(columns="company") for split in SPLITS}
    plans = pd.DataFrame({"experiment": list(SPLITS), "planned_split": "even"})
    source = units(pd.concat(worlds.values()), tmp_path, place)
    read, kept, _ = run(source, {"kind": "experiments", "data": plans})
    assert not read.reasons
    for split, rows in worlds.items():
        rows = rows.assign(**{"clicks^2": rows["clicks"] ** 2}, **({"exposure": 0} if split == "steady" else {}))
        for arm in set(rows["arm"]) - {"control"}:
            for pair in (("gmv", "gmv"), ("clicks^2", "gmv")):
                assert figures(kept, split, arm, *pair) == expected(rows, arm, *pair)
    fit = smf.ols("gmv ~ I(1 * (arm == 'b')) + C(exposure)", worlds["up"]).fit()
    assert figures(kept, "up", "b")[0] == pytest.approx(fit.params.iloc[-1])
    assert read.notes("split_changed")[0].count == 5
    idle = [("closed", "2026-03-08"), ("late", "2026-03-01")]
    alone = sum(((worlds[name]["exposure"] == day) & (worlds[name]["arm"] == "control")).sum() for name, day in idle)
    assert read.notes("no_comparison")[0].count == alone


def test_a_number_is_a_day_of_exposure_only_if_mapped(tmp_path):
    rows = stepped(world(np.random.default_rng(1), "e", "up"))
    rows["exposure"] = rows["exposure"].dt.day
    _, kept, _ = run(units(rows, tmp_path))
    assert figures(kept, "e", "b") == expected(rows.assign(exposure=0), "b")
    _, kept, _ = run(units(rows, tmp_path, columns={"exposure": "exposure"}))
    assert figures(kept, "e", "b") == expected(rows, "b")


@pytest.mark.slow
def test_periods_and_clusters_are_carried_from_week_to_week(tmp_path):
    rng = np.random.default_rng(12)
    worlds = {name: stepped(world(rng, name, "up", 400, 3)) for name in ("gone", "same")}
    for name, rows in worlds.items():
        rows.to_csv(tmp_path / f"{name}.csv", index=False)
    config = tmp_path / "cmma.toml"
    config.write_text(
        'kpi = "gmv"\ncandidates = ["clicks"]\nkeep_vanished = true\n'
        '[[sources]]\nkind = "units"\npath = "*.csv"\ncolumns = { cluster = "company" }\n'
    )
    stored_run(config)
    (tmp_path / "gone.csv").unlink()
    result = stored_run(config)
    assert result.run.files_read == 0
    effects = {row["experiment"]: [row["effect"], row["se"] ** 2] for row in result.effects if row["metric"] == "gmv"}
    assert effects == {name: expected(rows, "b", by="company") for name, rows in worlds.items()}


def test_a_loss_of_units_is_no_ramp(tmp_path):
    rng = np.random.default_rng(2)
    worlds = []
    for name, split, week in [("first", "steady", 0), ("second", "steady", 1), ("ramp", "up", 1)]:
        rows = world(rng, name, split, 12_000)
        is_hit = (rows["arm"] == "b") & ((rows["exposure"] >= "2026-03-08") == week)
        worlds.append(rows[~is_hit | (rng.random(len(rows)) > 0.3)])
    worlds += [world(rng, "overall", "up"), world(rng, "apart", "late").query("arm == 'c' or exposure < '2026-03-08'")]
    plans = pd.DataFrame({"experiment": ["first", "second", "ramp", "overall"], "planned_split": [0.5, 0.5, 0.5, 0.3]})
    rows = pd.concat(worlds).rename(columns={"exposure": "first_exposed_at"})
    read, _, _ = run(units(rows, tmp_path), {"kind": "experiments", "data": plans})
    assert read.reasons == {(name, "b", None): "sample_ratio_mismatch" for name in ("first", "second", "ramp")} | {
        ("apart", "c", metric): "too_few_units" for metric in ("gmv", "clicks")
    }


@pytest.mark.parametrize("place", ["csv", "duckdb", "sqlite"])
def test_errors_are_by_cluster(tmp_path, place):
    rng = np.random.default_rng(3)
    plain, ramp = world(rng, "plain", draws=60, size=40), stepped(world(rng, "ramp", "up", 400, 5))
    plain = plain[(plain["arm"] == "b") | (plain["unit"] % 2 == 0)]  # the units are uneven, and the clusters are not
    alone = world(rng, "alone").assign(company=lambda rows: rows["unit"] % 50)
    rows = pd.concat([plain, ramp, alone], ignore_index=True)
    rows.loc[0, "arm"] = {"b": "control", "control": "b"}[rows.loc[0, "arm"]]
    rows["company"] = rows["company"].mask((rows["experiment"] == "plain") & (rows["unit"] % 200 == 100))
    plans = {"kind": "experiments", "data": pd.DataFrame({"experiment": ["plain", "ramp"], "planned_split": 0.5})}
    read, kept, _ = run(units(rows, tmp_path, place, columns={"cluster": "company"}), plans)
    assert not read.reasons
    plain = plain[plain["company"] > 0].assign(exposure=0)
    plain["company"] = plain["company"].mask(plain["unit"] % 200 == 100, -1 - plain["unit"])
    for name, part, by in (
        ("plain", plain, "company"),
        ("ramp", ramp, "company"),
        ("alone", alone.assign(exposure=0), "unit"),
    ):
        part = part.assign(**{"clicks^2": part["clicks"] ** 2})
        for pair in (("gmv", "gmv"), ("clicks^2", "gmv")):
            assert figures(kept, name, "b", *pair) == expected(part, "b", *pair, by=by)
    assert [read.notes(reason)[0].count for reason in ("cluster_in_two_arms", "not_clustered")] == [1, 1]


def test_ratios_and_cuped_have_errors_by_cluster(tmp_path):
    rng = np.random.default_rng(4)
    rows = world(rng, "e", draws=80, size=12).drop(columns="exposure")
    rows["before"] = rows["gmv"] + rng.normal(0, 6, len(rows))
    metrics = {"value": {"ratio": ["gmv", "clicks"]}, "gmv": {"adjust_by": "before"}}
    _, kept, _ = run(units(rows, tmp_path, columns={"cluster": "company"}), candidates=["value"], metrics=metrics)
    means = rows.groupby("arm")[["gmv", "clicks"]].transform("mean")
    ratio = means["gmv"] / means["clicks"]
    rows = rows.assign(exposure=0, value=ratio + (rows["gmv"] - ratio * rows["clicks"]) / means["clicks"])
    assert figures(kept, "e", "b", "value", "value") == expected(rows, "b", "value", "value", by="company")
    gaps = rows.groupby("arm")[["gmv", "before"]].mean().diff(-1).iloc[0]
    theta = (gaps["gmv"] - figures(kept, "e", "b")[0]) / gaps["before"]
    adjusted = rows.assign(gmv=rows["gmv"] - theta * rows["before"])
    assert figures(kept, "e", "b") == expected(adjusted, "b", by="company")
    fit = smf.ols("gmv ~ arm", adjusted).fit(cov_type="cluster", cov_kwds={"groups": rows["company"]})
    assert figures(kept, "e", "b")[1] == pytest.approx(fit.bse.iloc[1] ** 2, rel=0.03)


@pytest.mark.parametrize("shape", ["additive", "cumulative", "long"])
def test_user_days_give_periods_and_snapshots(tmp_path, shape):
    rows = stepped(world(np.random.default_rng(5), "e", "up", 500, 3))
    days = pd.concat([rows.assign(date=rows["exposure"]), rows.assign(date=pd.Timestamp("2026-03-21"))])
    days = days.drop(columns="exposure")
    if shape == "long":
        days = days.melt(["experiment", "arm", "unit", "company", "date"], var_name="metric")
    settings = {"rows": shape.replace("long", "additive"), "columns": {"cluster": "company", "snapshot": "date"}}
    _, kept, early = run(units(days, tmp_path, **settings))
    whole = rows.assign(gmv=rows["gmv"] * (1 if shape == "cumulative" else 2))
    assert figures(kept, "e", "b") == expected(whole, "b", by="company")
    early = early.query("metric == 'gmv' and other_metric == 'gmv'").drop_duplicates("age").set_index("age")
    assert early.loc[8, ["effect", "variance"]].tolist() == expected(rows, "b", by="company")


@pytest.mark.parametrize(
    ("place", "size", "settings"), [("csv", 2, {}), ("csv", 90, {"rows": "whole"}), ("sqlite", 9, {})]
)
def test_a_clustered_column_is_asked_about(tmp_path, place, size, settings):
    rows = world(np.random.default_rng(6), "e", draws=1800 // size, size=size)
    source = units(rows.assign(variant_name=rows["arm"], country=rows["unit"] % 9), tmp_path, place, **settings)
    with pytest.raises(InputError, match=r'clustered randomisation.*cluster = "company".*cluster = "unit"'):
        run(source)
    _, kept, _ = run(source | {"columns": {"cluster": "unit"}})
    if size == 2:
        assert figures(kept, "e", "b") == expected(rows.assign(exposure=0), "b")


def test_stray_units_do_not_hide_clusters(tmp_path):
    rows = world(np.random.default_rng(6), "e", draws=20, size=200)
    rows["arm"] = rows["arm"].mask(rows["unit"] % 50 == 0, rows["arm"].map({"b": "control", "control": "b"}))
    with pytest.raises(InputError, match="clustered randomisation"):
        run(units(rows, tmp_path))
    read, kept, _ = run(units(rows, tmp_path, columns={"cluster": "company"}))
    assert kept.empty
    assert set(read.reasons.values()) == {"too_few_units"}
    assert read.notes("many_in_two_arms")


def test_a_column_named_cluster_counts_only_within_arms(tmp_path):
    rng = np.random.default_rng(7)
    within, across, arms = (
        world(rng, name, draws=60, size=8).assign(exposure=0) for name in ("within", "across", "arms")
    )
    rows = [
        within.assign(cluster=within["company"]),
        across.assign(cluster=across["unit"] % 5),
        arms.assign(cluster=arms["arm"]),
    ]
    read, kept, _ = run(units(pd.concat(rows).drop(columns=["company", "exposure"]), tmp_path))
    for part, by in ((within, "company"), (across, "unit"), (arms, "unit")):
        assert figures(kept, part["experiment"][0], "b") == expected(part, "b", by=by)
    assert read.notes("clustered_by_name")[0].count == 1


@pytest.mark.parametrize(("place", "label"), [("csv", "False"), ("duckdb", "$multiple"), ("csv", "holdout")])
def test_rows_outside_the_test_cost_no_unit(tmp_path, place, label):
    rows = world(np.random.default_rng(8), "e").drop(columns="company")
    before = rows[::3].assign(arm=label, gmv=0.0, exposure=pd.Timestamp("2026-02-27"))
    source = units(pd.concat([before, before, rows]), tmp_path, place, ignore_arms=["holdout"])
    read, kept, _ = run(source)
    assert set(kept.index.unique("arm")) == {"b"}
    assert figures(kept, "e", "b") == expected(rows.assign(exposure=0), "b")
    assert not read.notes("unit_in_two_arms")


@pytest.mark.parametrize(
    ("labels", "control", "outside"),
    [
        ("control test false null", "control", "false null"),
        ("true false", "false", ""),
        ("true false undefined", "false", "undefined"),
        ("control true false", "control", ""),
        ("false a b", "false", ""),
        ("control false", "control", ""),
        ("control off none", "control", ""),
    ],
)
def test_labels_outside_the_test(labels, control, outside):
    assert outside_labels(labels.split(), [control]) == set(outside.split())


def test_a_partition_without_an_arm_is_counted(tmp_path):
    rows = world(np.random.default_rng(9), "e", draws=100)
    for arm, part in [*rows.groupby("arm"), ("__HIVE_DEFAULT_PARTITION__", rows[:3])]:
        (tmp_path / f"arm={arm}").mkdir()
        part.drop(columns="arm").to_csv(tmp_path / f"arm={arm}" / "part.csv", index=False)
    read, kept, _ = run({"kind": "units", "path": str(tmp_path)})
    assert figures(kept, "e", "b") == expected(rows.assign(exposure=0), "b")
    assert read.notes("row_without_id")[0].count == 3


def test_chance_makes_neither_periods_nor_clusters():
    rng = np.random.default_rng(10)
    steady = (rng.multinomial(rng.poisson(rate, 28), [0.6, 0.3, 0.1]) for rate in [3, 30, 3000, 3e6] * 500)
    cut = [[len(find_periods(1.0 * counts, only_certain=flag)) > 1 for flag in (True, False)] for counts in steady]
    assert (np.mean(cut, axis=0) <= [0.002, 0.06]).all()
    rows = pd.DataFrame({"experiment": np.arange(200_000) // 400, "arm": rng.random(200_000) < 0.2})
    rows = rows.assign(**{f"of{values}": rng.integers(0, values, len(rows)) for values in (3, 50, 500, 5000)})
    with duckdb.connect() as db:
        db.register("units", rows)
        by_column = groupings(lambda sql: db.execute(sql).df(), "from units", rows.columns[2:], has_unit=False)
    assert not any(grouping.is_within_arms for grouping in by_column.values())
    paused = np.array([[500.0, 500]] * 6 + [[1000, 0]] + [[500, 500]] * 6)
    assert find_periods(paused) == [0, 6, 7]


def significant_share(tmp_path, split, experiments, draws, size, seed):
    rng = np.random.default_rng(seed)
    rows = pd.concat(world(rng, f"e{index}", split, draws, size) for index in range(experiments))
    _, kept, _ = run(
        {"kind": "units", "data": rows, "columns": {"cluster": "company" if size > 1 else "unit"}}, max_degree=1
    )
    kpi = kept.xs(("gmv", "gmv"), level=["metric", "other_metric"])
    return (kpi["effect"].abs() > 1.96 * np.sqrt(kpi["variance"])).mean()


@pytest.mark.parametrize(
    ("split", "draws", "size"), [("up", 500, 1), ("gradual", 600, 1), ("closed", 500, 1), ("steady", 80, 6)]
)
def test_a_a_tests_are_significant_one_time_in_twenty(tmp_path, split, draws, size):
    assert 0.03 <= significant_share(tmp_path, split, 400, draws, size, seed=11) <= 0.07


@pytest.mark.parametrize(
    ("name", "form", "place"),
    [
        ("date", lambda days: days, "duckdb"),
        ("date", lambda days: days, "sqlite"),
        ("first_seen", lambda days: days.dt.strftime("%d/%m/%Y"), "csv"),
        ("joined", lambda days: days + pd.Timedelta(hours=5), "csv"),
        ("day", lambda days: days.dt.day, "csv"),
    ],
)
def test_an_unused_column_of_days_that_shows_a_ramp_is_asked_about(tmp_path, name, form, place):
    rng = np.random.default_rng(12)
    rows = pd.concat(world(rng, f"e{index}", split) for index, split in enumerate(["steady", "steady", "up"]))
    rows = rows.assign(**{name: form(rows["exposure"])}).drop(columns=["exposure", "company"])
    with pytest.raises(InputError, match=f'e2 changes with "{name}".*exposure = "{name}".*split_checked'):
        run(source := units(rows, tmp_path, place))
    assert abs(run(source | {"columns": {"exposure": name}})[1].loc[("e2", "b", "gmv", "gmv"), "effect"]) < 0.6
    assert not run(source | {"split_checked": True})[0].reasons
    assert not run(source | {"where": {"experiment": ["e0", "e1"]}})[0].reasons


@pytest.mark.parametrize("undated", ["at random", "the first week"])
def test_units_without_a_day_are_left_out_of_a_ramp(tmp_path, undated):
    rows = stepped(world(np.random.default_rng(13), "e", "up")).drop(columns="company")
    lacks = rows["unit"] % 3 == 0 if undated == "at random" else rows["exposure"] < "2026-03-08"
    read, kept, _ = run(units(rows.assign(exposure=rows["exposure"].mask(lacks)), tmp_path))
    assert figures(kept, "e", "b") == expected(rows[~lacks], "b")
    assert read.notes("unit_without_day")[0].count == lacks.sum()
