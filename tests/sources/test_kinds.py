"""Each kind of source gives the effects that pandas computes from the unit rows."""

import itertools

import duckdb
import numpy as np
import pandas as pd
import pytest

import cmma
from cmma.sources.units import batches, repeats
from cmma.store.queries import query
from helpers import (
    BASE,
    METRICS,
    analyze,
    as_arms,
    as_comparisons,
    as_effects,
    assert_close,
    assert_same_effects,
    effects_of,
    findings,
    note,
    reasons,
    source,
    unit_rows,
    write,
)

SHAPES = {"units": lambda units: units, "arms": as_arms, "comparisons": as_comparisons, "effects": as_effects}


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
@pytest.mark.parametrize("kind", SHAPES)
def test_every_kind_gives_the_same_effects_and_paper_fit(units, tmp_path, kind, suffix):
    result = analyze(source(kind, write(SHAPES[kind](units), tmp_path / f"data.{suffix}")), max_degree=1)
    expected = as_effects(units)
    assert_same_effects(result, expected)
    wide = expected.pivot(index=["experiment", "arm"], columns="metric", values="effect")
    assert result.candidates["mrr"].paper.coef == pytest.approx([np.polyfit(wide.mrr, wide.gmv, 1)[0]])


@pytest.mark.parametrize("spread", ["sd", "se", "sums"])
def test_arms_may_give_their_spread_in_other_ways(units, spread):
    arms = as_arms(units)
    extra = {
        "sd": {"sd": arms.variance**0.5},
        "se": {"se": (arms.variance / arms.n) ** 0.5},
        "sums": {
            "sum": arms.n * arms["mean"],
            "sum_squares": (arms.n - 1) * arms.variance + arms.n * arms["mean"] ** 2,
        },
    }[spread]
    given = arms.drop(columns=["variance", *["mean"] * (spread == "sums")]).assign(**extra)
    assert_same_effects(analyze(source("arms", given)), as_effects(units))


def test_effects_are_on_powers_not_powers_of_effects(units, clean):
    powers = units.assign(**{f"{m}^{p}": units[m] ** p for m in ("mrr", "ndcg") for p in (2, 3)})
    assert_same_effects(clean, as_effects(powers, [c for c in powers if c[:3] in ("gmv", "mrr", "ndc")]))


@pytest.mark.slow
def test_powers_without_covariances_get_the_papers_fit_only(units):
    units = units.assign(gmv=units.gmv + units.mrr**2, **{"mrr^2": units.mrr**2})
    candidate = analyze(source("arms", as_arms(units, [*METRICS, "mrr^2"]))).candidates["mrr"]
    assert (candidate.paper.degree, candidate.corrected.degree) == (2, 1)


@pytest.mark.parametrize("kind", ["arms", "comparisons", "effects"])
@pytest.mark.slow
def test_summaries_with_covariances_fit_as_unit_rows_do(units, kind):
    rows = [
        (*key, first, second, arm[first].cov(arm[second]), len(arm))
        for key, arm in units.groupby(["experiment", "arm"])
        for first, second in itertools.combinations(METRICS, 2)
    ]
    given = pd.DataFrame(rows, columns=["experiment", "arm", "metric", "other_metric", "covariance", "size"])
    if kind != "arms":
        control = given[given.arm == "control"].drop(columns="arm")
        keys = ["experiment", "metric", "other_metric", "size"]
        given = given[given.arm != "control"].merge(control, on=keys, suffixes=("_treatment", "_control"))
    if kind == "effects":
        given["covariance"] = (given.covariance_treatment + given.covariance_control) / given["size"]
    result = analyze(source(kind, SHAPES[kind](units)), source(kind, given))
    expected = analyze(source("units", units), max_degree=1)
    assert_close(
        result.to_dict()["candidates"]["mrr"]["corrected"]["ci"],
        expected.to_dict()["candidates"]["mrr"]["corrected"]["ci"],
    )
    assert not any("lack covariances" in warning for warning in result.warnings)


@pytest.mark.slow
def test_several_sources_at_once(units, tmp_path):
    part = units.experiment.str[1:].astype(int) % 4
    sources = [source(kind, shape(units[part == i])) for i, (kind, shape) in enumerate(SHAPES.items())]
    teams = write(units[["experiment", "team"]].drop_duplicates(), tmp_path / "experiments.csv")
    result = analyze(*sources, source("experiments", teams), covariates=["team"], max_degree=1)
    assert_same_effects(result, as_effects(units))
    assert (result.excluded, result.verdict.north_star) == ([], "mrr")


def test_metrics_may_come_from_different_sources(units):
    result = analyze(
        source("units", units.drop(columns="ndcg")), source("arms", as_arms(units, ["ndcg"])), max_degree=1
    )
    assert_same_effects(result, as_effects(units))


@pytest.mark.parametrize("most_rows", [10**6, 700, 200])
def test_an_experiment_may_span_files_of_any_format(units, clean, tmp_path, monkeypatch, most_rows):
    monkeypatch.setattr(batches, "MOST_ROWS", most_rows)
    monkeypatch.setattr(repeats, "MOST_ROWS", most_rows)
    monkeypatch.setattr("cmma.sources.units.source.ROWS_A_MOMENT", 0)
    units = units[units.experiment < "e06"]
    repeated = units[units.experiment == "e03"][:1]
    shuffled = units.sample(frac=1, random_state=0)
    for index, name in enumerate(["a.csv", "b.parquet", "c[1].csv"]):
        write(pd.concat([shuffled[index::3], *[repeated] * (index == 1)]), tmp_path / name)
    result = analyze(source("units", tmp_path / "*"), max_degree=1)
    assert_same_effects(result, as_effects(units.drop(repeated.index)))
    assert note(result, "unit_repeated").count == 1


@pytest.mark.parametrize("id_types", [["int64"], ["int32", "int64"], ["int64", "str"]])
def test_repeats_are_found_in_late_files(units, tmp_path, id_types):
    units = units[units.experiment < "e06"]
    repeated = units[units.unit == 7]
    for (name, rows), id_type in zip(units.groupby("experiment"), itertools.cycle(id_types)):
        write(rows.astype({"unit": id_type}), tmp_path / f"{name}.parquet")
        write(repeated[repeated.experiment == name].astype({"unit": id_type}), tmp_path / f"late-{name}.parquet")
    result = analyze(source("units", tmp_path / "*"), max_degree=1)
    assert_same_effects(result, as_effects(units.drop(repeated.index)))
    assert note(result, "unit_repeated").count == 6


def test_skipping_zeros_changes_no_moment():
    units = unit_rows()
    units.loc[(units.unit % 10 > 0) | ((units.experiment == "e01") & (units.arm == "b")), METRICS] = 0
    units.loc[1, "ndcg"] = np.nan
    result = analyze(source("units", units, empty_cells="zero"), max_degree=1)
    assert_same_effects(result, as_effects(units.fillna(0)))
    assert note(result, "empty_cells_zero").count == 1


@pytest.mark.parametrize("style", [{}, {"float_format": "%.17f", "sep": ";", "decimal": ","}])
def test_zeros_in_text_are_skipped_however_each_file_writes_them(tmp_path, style):
    units = unit_rows()
    units.loc[units.unit % 10 > 0, METRICS] = 0
    units[::2].to_csv(tmp_path / "a.csv", index=False, **style)
    units[1::2].to_csv(tmp_path / "b.csv", index=False, **style | {"float_format": "%.16e"})
    assert_same_effects(analyze(source("units", tmp_path), max_degree=1), as_effects(units))


def test_skipping_zeros_leaves_out_repeated_units_too():
    units = unit_rows()
    units.loc[units.unit % 10 > 0, METRICS] = 0
    assert_same_effects(analyze(source("units", units), max_degree=1), as_effects(units))
    twice, moved = units[units.unit.isin([3, 10])], units[units.unit == 20]
    rows = pd.concat([units, twice.assign(arm="Control "), moved.assign(arm="b")])
    result = analyze(source("units", rows), max_degree=1)
    assert_same_effects(result, as_effects(units.drop([*twice.index, *moved.index])))


def test_long_and_wide_files_of_one_experiment_share_the_search_for_repeats(tmp_path):
    units = unit_rows()
    units.loc[units.unit % 10 > 0, METRICS] = 0
    twice = units[units.unit.isin([10, 21])]
    long = pd.concat([units[units.unit % 2 == 0], twice[twice.unit == 21]])
    long = long.melt(["experiment", "arm", "unit"], METRICS, var_name="metric")
    write(pd.concat([long, long[(long.unit == 10) & (long.metric == "mrr")]]), tmp_path / "long.csv")
    write(units[units.unit % 2 == 1], tmp_path / "wide.parquet")
    result = analyze(source("units", tmp_path), max_degree=1)
    assert_same_effects(result, as_effects(units.drop(twice.index)))
    assert note(result, "unit_repeated").count == len(twice)


def test_moments_hold_at_an_offset_of_1e9(units):
    shifted = units.assign(gmv=units.gmv + 1e9)
    assert_same_effects(
        analyze(source("units", shifted), max_degree=1), as_effects(shifted.assign(gmv=shifted.gmv - 1e9)), rtol=1e-5
    )


@pytest.mark.slow
def test_unit_rows_in_long_form(units, clean):
    long = units.melt(["experiment", "arm", "unit", "team"], METRICS, "metric").sample(frac=1, random_state=0)
    assert_close(findings(analyze(source("units", long), covariates=["team"])), findings(clean))
    twice = analyze(source("units", pd.concat([long, long[:1]])))
    assert note(twice, "unit_repeated").count == 1


@pytest.mark.parametrize("kind", ["arms", "comparisons"])
@pytest.mark.parametrize("stamps", [(9, 10), ("2026-01-31", "2026-02-01"), ("31/01/2026", "01/02/2026")])
def test_each_trials_latest_snapshot_is_used(units, kind, stamps):
    early, late = units[units.unit % 2 == 0], units[(units.experiment != "e00") | (units.arm != "c")]
    rows = pd.concat(
        [SHAPES[kind](part).assign(snapshot=stamp) for part, stamp in ((late, stamps[1]), (early, stamps[0]))]
    )
    stopped_early = as_effects(early).query("experiment == 'e00' and arm == 'c'")
    assert_same_effects(analyze(source(kind, rows)), pd.concat([as_effects(late), stopped_early]))


@pytest.mark.parametrize("kind", ["units", "arms"])
@pytest.mark.parametrize(
    ("column", "first", "last"),
    [
        ("snapshot", "2026-02-01", 20260301),
        ("date", "2026-02-01", 46082),  # a spreadsheet's 1 March
        ("as_of", 20260201, 46082.5),
        ("date", 1769904000000, "1 Mar 2026"),  # Unix time in thousandths
        ("time_since_start", 43200, 86400),  # seconds, of which only the first could be a spreadsheet's day
    ],
)
def test_snapshots_are_in_order_however_each_file_writes_them(units, tmp_path, kind, column, first, last):
    units = units[units.experiment < "e04"]
    early = units[units.unit % 2 == 0].assign(gmv=0.5 * units.gmv)
    write(SHAPES[kind](early).assign(**{column: first}), tmp_path / "b.csv")
    write(SHAPES[kind](units).assign(**{column: last}), tmp_path / "a.parquet")
    settings = {"rows": "cumulative"} if kind == "units" else {}
    result = analyze(source(kind, tmp_path, columns={"snapshot": column}, **settings), max_degree=1)
    assert_same_effects(result, as_effects(units))


@pytest.mark.slow
def test_control_labels(units):
    renamed = units.assign(
        arm=units.arm.mask(units.arm == "control", units.experiment.map({"e01": "A", "e02": "old"}).fillna("Base"))
    )
    named = source("experiments", pd.DataFrame({"experiment": ["e02"], "control": ["old"]}))
    assert_same_effects(
        analyze(source("units", renamed, control=["base", "a"]), named, max_degree=1), as_effects(units)
    )
    assert reasons(analyze(source("units", units, control=["control", "c"])))["e00", None, None] == "ambiguous_control"


def test_columns_map_roles_metrics_and_covariates(units, clean):
    names = {"experiment": "test id", "arm": 'the "variant"', "gmv": "o'rev; --", "team": "owner"}
    assert_same_effects(
        analyze(source("units", units.rename(columns=names), columns=names), covariates=["team"]), clean
    )


def test_files_with_the_same_covariate_cells_each_read_them_by_their_own_marks(units, tmp_path):
    expected = {}
    for number, (name, rows) in enumerate(units[units.experiment < "e08"].groupby("experiment")):
        budget, has_commas = ["1.250", "2.500"][number % 2], number % 4 > 1
        marks = {"sep": ";", "decimal": ","} if has_commas else {}
        rows.assign(budget=budget).to_csv(tmp_path / f"{name}.csv", index=False, **marks)
        expected[name] = float(budget) * (1000 if has_commas else 1)
    assert analyze(source("units", tmp_path), covariates=["budget"]).covariates["budget"] == pytest.approx(expected)


def test_a_dataframe_may_be_given_alone(units, clean):
    result = cmma.analyze(units.set_index(["experiment", "arm"]), kind="units", covariates=["team"], **BASE)
    assert_close(findings(result), findings(clean))


@pytest.mark.parametrize("cap", [22, {"quantile": 0.9}])
def test_caps(units, cap):
    bound = cap if cap == 22 else units.groupby("experiment").gmv.transform("quantile", 0.9)
    result = analyze(source("units", units), caps={"gmv": cap}, max_degree=1)
    assert_same_effects(result, as_effects(units.assign(gmv=units.gmv.clip(upper=bound))))
    assert any("gmv is capped at" in caveat for caveat in result.caveats)


@pytest.mark.slow
def test_a_handful_of_units_that_dominate_are_reported_unless_capped():
    units = unit_rows(experiments=8, units=400)
    assert not analyze(source("units", units)).quality.notes
    units.loc[units[units.experiment == "e03"].index[:3], "gmv"] = 5000
    assert "gmv in 1 experiment (e03)" in note(analyze(source("units", units)), "heavy_tails").message
    assert not analyze(source("units", units), caps={"gmv": 30}).quality.notes


def test_effects_sql_runs_by_itself():
    with duckdb.connect() as db:
        db.execute(query("store/schema"))
        db.execute("insert into kept_moments values ('e', 'b', 'gmv', 'gmv', 100, 25, 10, 12, 900, 400, null, null)")
        assert db.execute(query("summarize/effects")).fetchall() == [("e", "b", "gmv", 2, 5)]


def test_effects_without_an_arm_column(units):
    effects = as_effects(units).query("arm == 'b'").drop(columns="arm")
    assert set(effects_of(analyze(source("effects", effects))).index.get_level_values("arm")) == {"treatment"}
