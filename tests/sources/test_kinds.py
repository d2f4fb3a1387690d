"""Each kind of source gives the effects that pandas computes from the unit rows."""

import itertools

import numpy as np
import pandas as pd
import pytest
from extracting import effects_in, extracted, shared_out, summarized

import cmma
from cmma.sources.units import batches, repeats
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


@pytest.fixture
def units():
    return unit_rows(experiments=6, units=60)


def test_every_kind_and_format_at_once(tmp_path):
    shares = shared_out(list(itertools.product(SHAPES, ["csv", "parquet"])), experiments=3, units=150)
    for (kind, suffix), units in shares:
        for name, rows in SHAPES[kind](units).groupby("experiment"):
            write(rows, tmp_path / kind / f"{name}.{suffix}")
    sources = [source(kind, tmp_path / kind) for kind in SHAPES]
    teams = write(unit_rows()[["experiment", "team"]].drop_duplicates(), tmp_path / "experiments.csv")
    result = analyze(*sources, source("experiments", teams), covariates=["team"], max_degree=1)
    assert_same_effects(result, effects_in(shares))
    assert (result.excluded, result.verdict.north_star) == ([], "mrr")


def test_the_papers_fit_is_that_of_the_effects(units):
    wide = as_effects(units).pivot(index=["experiment", "arm"], columns="metric", values="effect")
    paper = analyze(source("effects", as_effects(units))).candidates["mrr"].paper
    assert paper.coef == pytest.approx([np.polyfit(wide.mrr, wide.gmv, 1)[0]])


def test_arms_may_give_their_spread_in_other_ways():
    shares = shared_out([["mean", "sd"], ["mean", "se"], ["sum", "sum_squares"]])
    figures = """sd = variance ** 0.5
        se = sd / n ** 0.5
        sum = n * mean
        sum_squares = (n - 1) * variance + n * mean ** 2"""
    given = [as_arms(units).eval(figures)[["experiment", "arm", "metric", "n", *names]] for names, units in shares]
    assert_same_effects(summarized(*(source("arms", rows) for rows in given)), effects_in(shares))


def test_effects_are_on_powers_not_powers_of_effects(clean):
    units = unit_rows()
    powers = units.assign(**{f"{m}^{p}": units[m] ** p for m in ("mrr", "ndcg") for p in (2, 3)})
    assert_same_effects(clean, as_effects(powers, [c for c in powers if c[:3] in ("gmv", "mrr", "ndc")]))


def test_powers_without_covariances_get_the_papers_fit_only():
    units = unit_rows()
    units = units.assign(gmv=units.gmv + units.mrr**2, **{"mrr^2": units.mrr**2})
    candidate = analyze(source("arms", as_arms(units, [*METRICS, "mrr^2"]))).candidates["mrr"]
    assert (candidate.paper.degree, candidate.corrected.degree) == (2, 1)


def with_covariances(kind, units):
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
    return source(kind, SHAPES[kind](units)), source(kind, given)


def test_summaries_with_covariances_fit_as_unit_rows_do():
    shares = shared_out(["arms", "comparisons", "effects"], experiments=8, units=150)
    result = analyze(*(own for kind, units in shares for own in with_covariances(kind, units)))
    expected = analyze(source("units", unit_rows()), max_degree=1)
    assert_close(*(found.to_dict()["candidates"]["mrr"]["corrected"]["ci"] for found in (result, expected)))
    assert not any("lack covariances" in warning for warning in result.warnings)


def test_metrics_may_come_from_different_sources(units):
    result = summarized(source("units", units.drop(columns="ndcg")), source("arms", as_arms(units, ["ndcg"])))
    assert_same_effects(result, as_effects(units))


@pytest.mark.parametrize("most_rows", [10**6, 280, 80])
def test_an_experiment_may_span_files_of_any_format(units, tmp_path, monkeypatch, most_rows):
    monkeypatch.setattr(batches, "MOST_ROWS", most_rows)
    monkeypatch.setattr(repeats, "MOST_ROWS", most_rows)
    monkeypatch.setattr("cmma.sources.units.source.ROWS_A_MOMENT", 0)
    repeated = units[units.experiment == "e03"][:1]
    shuffled = units.sample(frac=1, random_state=0)
    for index, name in enumerate(["a.csv", "b.parquet", "c[1].csv"]):
        write(pd.concat([shuffled[index::3], *[repeated] * (index == 1)]), tmp_path / name)
    result = summarized(source("units", tmp_path / "*"))
    assert_same_effects(result, as_effects(units.drop(repeated.index)))
    assert note(result, "unit_repeated").count == 1


def test_repeats_are_found_in_late_files(tmp_path):
    shares = shared_out([("int64",), ("int32", "int64"), ("int64", "str")])
    for id_types, units in shares:
        for (name, rows), id_type in zip(units.groupby("experiment"), itertools.cycle(id_types)):
            write(rows.astype({"unit": id_type}), tmp_path / "-".join(id_types) / f"{name}.parquet")
            write(
                rows[rows.unit == 7].astype({"unit": id_type}), tmp_path / "-".join(id_types) / f"late-{name}.parquet"
            )
    result = summarized(*(source("units", folder) for folder in tmp_path.iterdir()))
    assert_same_effects(result, effects_in((case, units[units.unit != 7]) for case, units in shares))
    assert note(result, "unit_repeated").count == 6


def test_skipping_zeros_changes_no_moment():
    units = unit_rows(experiments=4)
    units.loc[(units.unit % 10 > 0) | ((units.experiment == "e01") & (units.arm == "b")), METRICS] = 0
    units.loc[1, "ndcg"] = np.nan
    result = summarized(source("units", units, empty_cells="zero"))
    assert_same_effects(result, as_effects(units.fillna(0)))
    assert note(result, "empty_cells_zero").count == 1


@pytest.mark.parametrize("style", [{}, {"float_format": "%.17f", "sep": ";", "decimal": ","}])
def test_zeros_in_text_are_skipped_however_each_file_writes_them(tmp_path, style):
    units = unit_rows(experiments=4)
    units.loc[units.unit % 10 > 0, METRICS] = 0
    units[::2].to_csv(tmp_path / "a.csv", index=False, **style)
    units[1::2].to_csv(tmp_path / "b.csv", index=False, **style | {"float_format": "%.16e"})
    assert_same_effects(summarized(source("units", tmp_path)), as_effects(units))


def test_skipping_zeros_leaves_out_repeated_units_too():
    units = unit_rows(experiments=4)
    units.loc[units.unit % 10 > 0, METRICS] = 0
    assert_same_effects(summarized(source("units", units)), as_effects(units))
    twice, moved = units[units.unit.isin([3, 10])], units[units.unit == 20]
    rows = pd.concat([units, twice.assign(arm="Control "), moved.assign(arm="b")])
    result = summarized(source("units", rows))
    assert_same_effects(result, as_effects(units.drop([*twice.index, *moved.index])))


def test_long_and_wide_files_of_one_experiment_share_the_search_for_repeats(tmp_path):
    units = unit_rows(experiments=4)
    units.loc[units.unit % 10 > 0, METRICS] = 0
    twice = units[units.unit.isin([10, 21])]
    long = pd.concat([units[units.unit % 2 == 0], twice[twice.unit == 21]])
    long = long.melt(["experiment", "arm", "unit"], METRICS, var_name="metric")
    write(pd.concat([long, long[(long.unit == 10) & (long.metric == "mrr")]]), tmp_path / "long.csv")
    write(units[units.unit % 2 == 1], tmp_path / "wide.parquet")
    result = summarized(source("units", tmp_path))
    assert_same_effects(result, as_effects(units.drop(twice.index)))
    assert note(result, "unit_repeated").count == len(twice)


def test_moments_hold_at_an_offset_of_1e9(units):
    shifted = units.assign(gmv=units.gmv + 1e9)
    assert_same_effects(
        summarized(source("units", shifted)), as_effects(shifted.assign(gmv=shifted.gmv - 1e9)), rtol=1e-5
    )


def test_unit_rows_in_long_form(clean):
    long = unit_rows().melt(["experiment", "arm", "unit", "team"], METRICS, "metric").sample(frac=1, random_state=0)
    assert_close(findings(analyze(source("units", long), covariates=["team"])), findings(clean))


def test_each_trials_latest_snapshot_is_used():
    stamps = [(9, 10), ("2026-01-31", "2026-02-01"), ("31/01/2026", "01/02/2026")]
    sources, expected = [], []
    for (kind, (first, last)), units in shared_out(list(itertools.product(["arms", "comparisons"], stamps)), 4):
        early, late = units[units.unit % 2 == 0], units[units.arm != "c"]
        rows = [SHAPES[kind](part).assign(snapshot=stamp) for part, stamp in ((late, last), (early, first))]
        sources.append(source(kind, pd.concat(rows)))
        expected += [as_effects(late), as_effects(early).query("arm == 'c'")]
    assert_same_effects(summarized(*sources), pd.concat(expected))


STAMPS = [
    ("snapshot", "2026-02-01", 20260301),
    ("date", "2026-02-01", 46082),  # a spreadsheet's 1 March
    ("as_of", 20260201, 46082.5),
    ("date", 1769904000000, "1 Mar 2026"),  # Unix time in thousandths
    ("time_since_start", 43200, 86400),  # seconds, of which only the first could be a spreadsheet's day
]


@pytest.mark.parametrize(("kind", "settings"), [("units", {"rows": "cumulative"}), ("arms", {})])
def test_snapshots_are_in_order_however_each_file_writes_them(tmp_path, kind, settings):
    shares = shared_out(STAMPS, experiments=1)
    for (column, first, last), units in shares:
        early = units[units.unit % 2 == 0].assign(gmv=0.5 * units.gmv)
        write(SHAPES[kind](early).assign(**{column: first}), tmp_path / column / f"{first}b.csv")
        write(SHAPES[kind](units).assign(**{column: last}), tmp_path / column / f"{first}a.parquet")
    sources = [source(kind, folder, columns={"snapshot": folder.name}, **settings) for folder in tmp_path.iterdir()]
    assert_same_effects(summarized(*sources), effects_in(shares))


def test_control_labels(units):
    renamed = units.assign(
        arm=units.arm.mask(units.arm == "control", units.experiment.map({"e01": "A", "e02": "old"}).fillna("Base"))
    )
    named = source("experiments", pd.DataFrame({"experiment": ["e02"], "control": ["old"]}))
    assert_same_effects(summarized(source("units", renamed, control=["base", "a"]), named), as_effects(units))
    assert (
        reasons(summarized(source("units", units, control=["control", "c"])))["e00", None, None] == "ambiguous_control"
    )


def test_columns_map_roles_metrics_and_covariates(units):
    names = {"experiment": "test id", "arm": 'the "variant"', "gmv": "o'rev; --", "team": "owner"}
    assert_same_effects(
        summarized(source("units", units.rename(columns=names), columns=names), covariates=["team"]), as_effects(units)
    )


def test_files_with_the_same_covariate_cells_each_read_them_by_their_own_marks(tmp_path):
    expected = {}
    for number, (name, rows) in enumerate(unit_rows(8, 20).groupby("experiment")):
        budget, has_commas = ["1.250", "2.500"][number % 2], number % 4 > 1
        marks = {"sep": ";", "decimal": ","} if has_commas else {}
        rows.assign(budget=budget).to_csv(tmp_path / f"{name}.csv", index=False, **marks)
        expected[name] = float(budget) * (1000 if has_commas else 1)
    facts = extracted(source("units", tmp_path), covariates=["budget"], tables=["experiment_facts"]).experiment_facts
    assert dict(zip(facts.experiment, facts.number, strict=True)) == pytest.approx(expected)


def test_a_dataframe_may_be_given_alone(clean):
    result = cmma.analyze(unit_rows().set_index(["experiment", "arm"]), kind="units", covariates=["team"], **BASE)
    assert_close(findings(result), findings(clean))


@pytest.mark.parametrize("cap", [22, {"quantile": 0.9}])
def test_caps(units, cap):
    bound = cap if cap == 22 else units.groupby("experiment").gmv.transform("quantile", 0.9)
    result = analyze(source("units", units), caps={"gmv": cap}, max_degree=1)
    assert_same_effects(result, as_effects(units.assign(gmv=units.gmv.clip(upper=bound))))
    assert any("gmv is capped at" in caveat for caveat in result.caveats)


def test_a_handful_of_units_that_dominate_are_reported_unless_capped():
    units = unit_rows(experiments=8, units=400)
    assert not summarized(source("units", units)).quality.notes
    units.loc[units[units.experiment == "e03"].index[:3], "gmv"] = 5000
    assert "gmv in 1 experiment (e03)" in note(summarized(source("units", units)), "heavy_tails").message
    assert not summarized(source("units", units), caps={"gmv": 30}).quality.notes


def test_effects_without_an_arm_column(units):
    effects = as_effects(units).query("arm == 'b'").drop(columns="arm")
    assert set(effects_of(summarized(source("effects", effects))).index.get_level_values("arm")) == {"treatment"}
