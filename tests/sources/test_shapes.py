"""Results in each usual shape give the effects of their clean form, or stop with the line that settles it."""

import numpy as np
import pandas as pd
import pytest
from extracting import effects_in, initialised, shared_out, summarized

import cmma
from cmma.cli import main
from helpers import (
    METRICS,
    analyze,
    as_arms,
    as_comparisons,
    as_effects,
    assert_same_effects,
    effects_of,
    note,
    reasons,
    source,
    unit_rows,
    write,
)

Z = 1.959963984540054


@pytest.fixture
def units():
    return unit_rows(experiments=12, units=60).drop(columns="team")


def user_days(units):
    """Two units in three have their values spread over two days."""
    twice = units[units.unit % 3 > 0]
    halves = [
        twice.assign(date=day, **(twice[METRICS] * share)) for day, share in [("2026-01-01", 0.7), ("2026-01-02", 0.3)]
    ]
    return pd.concat([units[units.unit % 3 == 0].assign(date="2026-01-01"), *halves])


def daily_arms(units):
    day = np.array([1, 1, 1, 1, 2, 3, 3, 3, 4, 5])[units.unit % 10]
    return pd.concat(as_arms(rows).assign(date=f"2026-01-0{number}") for number, rows in units.groupby(day))


def wide(frame, names):
    table = frame.pivot(index=["experiment", "arm"], columns="metric", values=list(names))
    return table.set_axis([names[figure].format(metric) for figure, metric in table], axis=1).reset_index()


def wide_arms(units):
    arms = as_arms(units)
    return wide(arms.assign(sd=arms.variance**0.5), {"mean": "{}_mean", "sd": "{}_std"}).assign(n=60)


def with_interval(lower, upper, z=Z):
    def shape(units):
        rows = as_effects(units)
        return rows.assign(**{lower: rows.effect - z * rows.se, upper: rows.effect + z * rows.se}).drop(columns="se")

    return shape


def with_segments(units):
    parts = {"all": units, "ios": units[units.unit % 2 == 0], "web": units[units.unit % 2 == 1]}
    return pd.concat(as_arms(rows).assign(segment=name) for name, rows in parts.items())


def with_arm(label, rows):
    return lambda units: as_arms(pd.concat([units, rows(units).assign(arm=label)]))


def camel_case(units):
    sides = {"control": "Control", "treatment": "Treatment"}
    figures = {"n": "Count", "mean": "Mean", "variance": "Variance"}
    names = {f"{a}_{b}": sides[b] + figures[a] for a in figures for b in sides}
    return as_comparisons(units).rename(columns=names | {"experiment": "ExperimentId"}).assign(Aggregation="Sum")


def by_experiment(units):
    return {f"{name}.csv": rows.drop(columns="experiment") for name, rows in units.groupby("experiment")}


def spark_folder(units):
    parts = {f"part-{index:03}.csv": rows for index, (_, rows) in enumerate(units.groupby("experiment"))}
    teams = units[["experiment"]].drop_duplicates().assign(team=list("abab"))
    return parts | {"part-099.csv": units[:0], "_temporary/0/part-001.csv": units[:100], "experiments.csv": teams}


# The shapes of a group go into one folder, each with experiments of its own.
GROUPS = {
    "user-days": [user_days],
    "sessions under another name": [lambda u: user_days(u).drop(columns="date").rename(columns={"unit": "who"})],
    "daily increments": [daily_arms],
    "wide tables, and CamelCase": [
        wide_arms,
        lambda u: wide(as_effects(u), {"effect": "{}_effect", "se": "{}_se"}),
        camel_case,
    ],
    "the spreads of broom, statsmodels, metafor and R": [
        with_interval("conf.low", "conf.high"),
        with_interval("[0.025", "0.975]"),
        with_interval("ci90_lower", "ci90_upper", 1.6448536269514722),
        lambda u: as_effects(u).eval("vi = se ** 2").drop(columns="se").rename(columns={"effect": "yi"}),
        lambda u: as_effects(u).rename(columns={"effect": "Estimate", "se": "Std. Error"}),
    ],
    "rows that are no arms": [
        with_segments,
        with_arm("$multiple", lambda u: u[::7]),
        with_arm("__multiple__", lambda u: u[::7]),
        with_arm("Total", lambda u: u),
        with_arm("everyone", lambda u: u),
    ],
}


def assert_init_reads(folder, tables, expected):
    found = initialised(folder, tables)
    assert set(found.config.candidates) == {"mrr", "ndcg"}
    assert_same_effects(found, expected, rtol=1e-7)


@pytest.mark.parametrize("group", GROUPS)
def test_init_reads_each_shape_with_no_edit(tmp_path, group):
    shares = shared_out(GROUPS[group], experiments=12, units=60)
    tables = {f"export{index}.csv": shape(units) for index, (shape, units) in enumerate(shares)}
    assert_init_reads(tmp_path, tables, effects_in(shares))


@pytest.mark.parametrize("layout", [by_experiment, spark_folder])
def test_init_reads_a_folder_of_parts(units, tmp_path, layout):
    units = units[units.experiment < "e04"]
    assert_init_reads(tmp_path, layout(units), as_effects(units))


@pytest.mark.parametrize(
    ("kind", "shape", "settings", "words"),
    [
        ("units", user_days, {}, 'user-days.*rows = "additive"'),
        ("arms", daily_arms, {"columns": {"snapshot": "date"}}, 'not cumulative.*rows = "additive"'),
        ("units", lambda u: wide(as_arms(u), {"mean": "{}"}).assign(users=60), {}, "summaries of arms"),
        ("arms", lambda u: with_segments(u).query("segment != 'all'"), {}, 'differ in "segment".*where = '),
        ("effects", lambda u: as_effects(u).rename(columns={"se": "sigma"}), {}, 'se = "sigma"'),
        ("arms", lambda u: pd.concat([as_arms(u), as_arms(u).iloc[:, :3].assign(covariance=1)]), {}, "other_metric"),
    ],
)
def test_what_is_ambiguous_stops_with_its_mend(units, kind, shape, settings, words):
    with pytest.raises(cmma.InputError, match=words):
        summarized(source(kind, shape(units), **settings))


def test_visitors_and_conversions_are_a_zero_or_one_metric(units, tmp_path):
    did = units.assign(**(units[METRICS] > units[METRICS].mean()).astype(int))
    days = did.groupby(["experiment", "arm", (did.unit % 2 + 1).rename("day")])
    totals = days[METRICS].sum().assign(visitors=days.size()).reset_index()
    totals["visitors"] = totals.visitors.astype(int)
    rows = source("arms", totals, rows="additive")
    assert_same_effects(summarized(rows), as_effects(did))
    whole = totals.groupby(["experiment", "arm"], as_index=False)[[*METRICS, "visitors"]].sum()
    assert_same_effects(initialised(tmp_path, {"export.csv": whole}), as_effects(did))


def test_where_ignore_arms_and_exclude(units, tmp_path):
    write(pd.concat([units.assign(country="DE"), units.assign(country="fr", gmv=0)]), tmp_path / "new" / "a.csv")
    write(units.assign(country="de"), tmp_path / "old" / "a.csv")
    result = summarized(source("units", tmp_path, where={"country": ["de"]}, ignore_arms=["C"], exclude=["**/old/*"]))
    assert_same_effects(result, as_effects(units[units.arm != "c"]))
    counts = [note(result, reason).count for reason in ("row_not_selected", "arm_ignored", "file_passed_over")]
    assert counts == [len(units), 3, 1]


def test_one_arm_under_two_labels_is_one_trial(units, tmp_path):
    units = units[units.arm != "c"]
    early = as_arms(units[units.unit % 2 == 0]).assign(snapshot=1).replace({"arm": {"b": "new checkout"}})
    assert_same_effects(
        summarized(source("arms", pd.concat([early, as_arms(units).assign(snapshot=2)]))), as_effects(units)
    )
    write(units[units.unit % 2 == 0], tmp_path / "a.csv")
    write(units[units.unit % 2 == 1].replace({"arm": {"b": "Variant B"}}), tmp_path / "b.csv")
    found = effects_of(summarized(source("units", tmp_path)))
    np.testing.assert_allclose(found, as_effects(units).sort_values(["experiment", "metric"])[["effect", "se"]])


def test_repeated_downloads_count_once_at_their_latest(units, tmp_path):
    write(as_arms(units[(units.unit % 2 == 0) & (units.experiment < "e04")]), tmp_path / "monday.csv")
    write(as_arms(units), tmp_path / "friday.csv")
    assert_same_effects(summarized(source("arms", tmp_path)), as_effects(units))


def test_percentages_are_read_on_the_relative_scale(units):
    rows = as_effects(units)
    level = rows.metric.map({"gmv": 20, "mrr": 5, "ndcg": 8})
    shares = rows.assign(**{name: (100 * rows[name] / level).map("{:.10f}%".format) for name in ("effect", "se")})
    result = analyze(source("effects", shares))
    absolute = analyze(source("effects", rows), baselines={"gmv": 20, "mrr": 5, "ndcg": 8})
    assert result.scale == "relative"
    assert result.candidates["mrr"].lift.estimate == pytest.approx(absolute.candidates["mrr"].lift.estimate, rel=1e-6)


def test_a_standard_error_given_as_a_standard_deviation_is_noticed():
    units, rng = unit_rows(experiments=30, units=60), np.random.default_rng(1)
    arms = as_arms(units.assign(**{name: rng.normal(9, 2, len(units)) for name in METRICS}))
    rows = arms.assign(sd=(arms.variance / arms.n) ** 0.5).drop(columns="variance")
    with pytest.raises(cmma.InputError, match=r'columns = { se = "sd" }'):
        summarized(source("arms", rows))
    assert analyze(source("arms", rows, columns={"se": "sd"})).verdict.status == "none"


def test_a_bad_spread_excludes_its_trial_and_is_quoted():
    (_, units), (_, others) = shared_out(["lost to rounding", "negative"])
    arms = as_arms(units.assign(gmv=units.gmv + 1e9 * (units.experiment == "e01")))
    sums = arms.eval("sum = n * mean").eval("sum_squares = (n - 1) * variance + n * mean ** 2")
    effects = as_effects(others)
    effects.loc[0, "se"] = -0.125
    result = summarized(source("arms", sums.drop(columns=["mean", "variance"])), source("effects", effects))
    assert reasons(result) == {("e01", "b", "gmv"): "variance_lost", ("e02", "b", "gmv"): "negative_variance"}
    assert any('"-0.125" is a negative standard error' in row["detail"] for row in result.excluded)


def test_a_metric_in_cents_in_some_experiments_is_noticed(units):
    cents = units.assign(gmv=units.gmv * np.where(units.experiment.isin(["e01", "e02"]), 100, 1))
    assert note(summarized(source("arms", as_arms(cents))), "unit_differs").count == 2
    assert set(reasons(summarized(source("effects", as_effects(cents)))).values()) == {"unit_differs"}


def test_a_candidate_that_loses_every_trial_is_the_cause(units):
    rows = as_effects(units)
    rows.loc[rows.metric == "mrr", "se"] *= -1
    with pytest.raises(cmma.InputError, match=r"no trial is left for any candidate.*negative_variance"):
        summarized(source("effects", rows), candidates=["mrr"])


def test_merged_cells_as_pandas_writes_them(tmp_path):
    (_, long), (_, stacked) = shares = shared_out(["long", "stacked"], experiments=4)
    as_arms(long).set_index(["experiment", "arm", "metric"]).to_excel(tmp_path / "a.xlsx")
    stacked.groupby(["experiment", "arm"])[METRICS].agg(["count", "mean", "std"]).to_excel(tmp_path / "b.xlsx")
    assert_same_effects(summarized(source("arms", tmp_path)), effects_in(shares))


def test_init_says_how_it_read_one_experiment(units, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    write(units[units.experiment == "e01"].drop(columns="experiment").assign(note="x"), tmp_path / "checkout.csv")
    assert main(["init", "checkout.csv"]) == 0
    shown = capsys.readouterr().out
    for words in ("a row is one unit", "The control is control", "Unused: note (text)", "(checkout)", "needs many"):
        assert words in shown
