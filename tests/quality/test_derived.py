"""Ratios and CUPED, against tea-tasting and against the delta method on unit rows."""

import re

import numpy as np
import pandas as pd
import pytest
import tea_tasting as tt
from looks import summarized

import cmma
from cmma.cli import main
from cmma.config import load_config
from cmma.pipeline.stages import open_analysis
from cmma.quality.derived import apply_step
from cmma.store.queries import inline, materialise, query, scalar
from helpers import (
    DEFINED,
    analyze,
    as_arms,
    assert_same_effects,
    effects_of,
    note,
    plain_join,
    raw_tables,
    reasons,
    source,
    write,
)

CTR = {"ctr": {"ratio": ["clicks", "views"]}}


def shoppers(experiments=6, size=1500, views_move=0.0):
    """gmv has a correlation of 0.7 with its own history."""
    rng, count = np.random.default_rng(0), experiments * size
    units = pd.DataFrame(
        {"experiment": np.arange(count) // size, "unit": range(count), "arm": rng.choice(["control", "b"], count)}
    )
    keen, treated = rng.normal(size=count), units.arm == "b"
    for suffix, moved in (("", treated), ("_before", 0)):
        units[f"views{suffix}"] = 1 + rng.poisson(np.exp(2 + 0.4 * keen + views_move * moved))
        units[f"clicks{suffix}"] = rng.binomial(units[f"views{suffix}"], 1 / (1 + np.exp(1 - keen - 0.1 * moved)))
        units[f"gmv{suffix}"] = 20 + 0.7**0.5 * keen + 0.3**0.5 * rng.normal(size=count) + 0.1 * moved
    return units.astype({"experiment": str})


def by_tea_tasting(units, **metrics):
    rows = []
    for experiment, own in units.groupby("experiment"):
        found = tt.Experiment(metrics, variant="arm").analyze(own.reset_index(drop=True), control="control")
        rows += [
            (experiment, "b", name, one.effect_size, one.effect_size / one.statistic) for name, one in found.items()
        ]
    return pd.DataFrame(rows, columns=["experiment", "arm", "metric", "effect", "se"])


def test_means_ratios_and_cuped_are_those_of_tea_tasting():
    units = shoppers()
    metrics = CTR | {"gmv": {"adjust_by": "gmv_before"}}
    result = summarized(source("units", units), candidates=["ctr", "clicks"], metrics=metrics, max_degree=1)
    theirs = by_tea_tasting(
        units, gmv=tt.Mean("gmv", "gmv_before"), ctr=tt.RatioOfMeans("clicks", "views"), clicks=tt.Mean("clicks")
    )
    assert_same_effects(result, theirs, rtol=1e-8)
    assert note(result, "adjusted").share == pytest.approx(0.49, abs=0.03)
    assert result.baselines["gmv"] == summarized(source("units", units), candidates=["clicks"]).baselines["gmv"]


def test_an_adjusted_ratio_is_that_of_tea_tasting():
    units = shoppers()
    metrics = {"ctr": CTR["ctr"] | {"adjust_by": "old_ctr"}, "old_ctr": {"ratio": ["clicks_before", "views_before"]}}
    result = summarized(source("units", units), kpi="ctr", candidates=["gmv"], metrics=metrics, max_degree=1)
    theirs = by_tea_tasting(
        units, ctr=tt.RatioOfMeans("clicks", "views", "clicks_before", "views_before"), gmv=tt.Mean("gmv")
    )
    # It linearises the pooled arms to find theta, and we pool the linearised arms.
    found, expected = effects_of(result), theirs.set_index(["experiment", "arm", "metric"]).sort_index()
    np.testing.assert_allclose(found.se, expected.se, rtol=1e-3)
    assert ((found.effect - expected.effect).abs() < 0.02 * expected.se).all()


def test_cuped_from_events_looks_back_from_each_exposure():
    raw, defined = raw_tables(), {name: DEFINED[name] for name in ("gmv", "clicks")}
    sources = [source(kind, rows) for kind, rows in zip(["assignments", "events", "experiments"], raw, strict=True)]
    result = summarized(
        *sources, candidates=["clicks"], max_degree=1, metrics=defined | {"gmv": defined["gmv"] | {"adjust_days": 4}}
    )
    units = plain_join(*raw, defined).assign(before=plain_join(*raw, defined, before=4).gmv)
    assert_same_effects(
        result, by_tea_tasting(units, gmv=tt.Mean("gmv", "before"), clicks=tt.Mean("clicks")), rtol=1e-8
    )


def test_covariances_with_other_metrics_are_kept():
    """Each is the covariance of the linearised values, which only unit rows can show."""
    units = shoppers(1)
    units.loc[::3, "arm"] = "c"
    settings = {"kpi": "gmv", "candidates": ["ctr", "clicks"], "metrics": CTR | {"gmv": {"adjust_by": "gmv_before"}}}
    with open_analysis(load_config(settings | {"sources": [source("units", units)]})) as analysis:
        analysis.read()
        rows = analysis.db.sql(
            "select metric, other_metric, covariance_treatment from kept_moments where arm = 'b'"
        ).fetchall()
    arm, theta = units[units.arm == "b"], units.gmv.cov(units.gmv_before) / units.gmv_before.var()
    linear = {f"clicks{f'^{power}' if power > 1 else ''}": arm.clicks**power for power in (1, 2, 3)}
    linear["ctr"] = (arm.clicks - arm.clicks.sum() / arm.views.sum() * arm.views) / arm.views.mean()
    linear["gmv"] = arm.gmv - theta * arm.gmv_before
    assert {("ctr", "gmv"), ("clicks", "ctr"), ("clicks^3", "gmv")} < {row[:2] for row in rows}
    for first, second, covariance in rows:
        assert covariance == pytest.approx(linear[first].cov(linear[second]), rel=1e-8), (first, second)


def test_a_unit_without_a_history_counts_as_zero_and_an_experiment_without_stays_plain():
    units = shoppers()
    units.loc[(units.unit % 9 == 0) | (units.experiment == "2"), "gmv_before"] = np.nan
    result = summarized(
        source("units", units), candidates=["clicks"], metrics={"gmv": {"adjust_by": "gmv_before"}}, max_degree=1
    )
    assert_same_effects(
        result, by_tea_tasting(units.fillna(0), gmv=tt.Mean("gmv", "gmv_before"), clicks=tt.Mean("clicks")), rtol=1e-7
    )
    assert "unadjusted in 1 trial" in note(result, "adjusted").message


@pytest.mark.parametrize("constant", [["gmv_before"], ["gmv_before", "clicks_before"]])
def test_each_metric_says_whether_it_could_be_adjusted(constant):
    units = shoppers().assign(**dict.fromkeys(constant, 1.0))
    metrics = {name: {"adjust_by": f"{name}_before"} for name in ("gmv", "clicks")}
    result = summarized(source("units", units), candidates=["clicks"], metrics=metrics, max_degree=1)
    found = {(one.metric, one.reason, one.count) for one in result.quality.notes if one.reason.endswith("adjusted")}
    assert found == {(name, "not_adjusted" if f"{name}_before" in constant else "adjusted", 6) for name in metrics}


@pytest.mark.parametrize("move", [0, -0.1])
def test_the_report_warns_where_experiments_move_the_denominator(move):
    result = analyze(source("units", shoppers(views_move=move)), candidates=["ctr"], metrics=CTR)
    assert any("the denominator of ctr" in text for text in result.caveats) == bool(move)


def test_a_ratio_needs_a_covariance_and_a_denominator():
    units = shoppers()
    with pytest.raises(cmma.InputError, match="no covariance of its two parts"):
        summarized(source("arms", as_arms(units, ["gmv", "clicks", "views"])), candidates=["ctr"], metrics=CTR)
    units.loc[units.experiment == "1", "views"] = 0
    assert reasons(summarized(source("units", units), candidates=["ctr"], metrics=CTR)) == {
        ("1", "b", "ctr"): "undefined_ratio"
    }


@pytest.mark.slow
def test_the_ratios_of_eppo_and_posthog(tmp_path, monkeypatch):
    units = shoppers(views_move=-0.1)
    expected = by_tea_tasting(units, gmv=tt.Mean("gmv"), ctr=tt.RatioOfMeans("clicks", "views"))
    keys = units[["experiment"]].assign(Subject=units.unit, Variant=units.arm)
    rows = pd.concat(
        [
            keys.assign(Metric_name="gmv", Numerator=units.gmv),
            keys.assign(Metric_name="ctr", Numerator=units.clicks, Denominator=units.views),
        ]
    )
    monkeypatch.chdir(tmp_path)
    assert main(["init", str(write(rows, tmp_path / "eppo.csv"))]) == 0
    assert_same_effects(cmma.analyze(), expected, rtol=1e-8)
    top, bottom = rows.Numerator, rows.Denominator
    sums = {"n": 1, "sum": top, "sum_squares": top**2, "denominator_sum": bottom, "denominator_sum_squares": bottom**2}
    posthog = (
        pd.DataFrame(sums | {"numerator_denominator_sum_product": top * bottom})
        .groupby([rows.experiment.to_numpy(), rows.Variant.to_numpy(), rows.Metric_name.to_numpy()])
        .sum(min_count=1)
    )
    result = summarized(
        source("arms", posthog.rename_axis(["experiment", "arm", "metric"]).reset_index()), candidates=["ctr"]
    )
    assert_same_effects(result, expected, rtol=1e-8)
    assert note(result, "denominator_moves").metric == "ctr"


@pytest.mark.parametrize(
    ("metrics", "words"),
    [
        ({"mrr": {"ratio": ["mrr", "views"]}}, "defined by itself"),
        ({"mrr": {"aggregate": "sum"}}, "needs value"),
        ({"mrr": {"aggregate": "count"}}, 'source of the kind "events"'),
        ({"gmv": {"adjust_by": "mrr"}}, "measured in the experiment"),
        ({"gnv": {"adjust_by": "before"}}, 'unknown name "gnv"'),
        ({"mrr": {"ratio": ["a", "b"], "adjust_days": 7}}, "not made from events"),
    ],
)
def test_a_faulty_definition_is_named(metrics, words):
    with pytest.raises(cmma.InputError, match=words):
        summarized(source("units", "units.csv"), metrics=metrics)


def test_no_query_pairs_every_term_of_an_arm_with_every_other():
    """Most pairs of powers are not stored. To form them all takes several times the memory and the time."""
    names = ["gmv", *(f"c{index}" for index in range(12))]
    metrics = {metric: {"adjust_by": f"{metric}_before"} for metric in names}
    config = load_config({"kpi": "gmv", "candidates": names[1:], "metrics": metrics, "sources": [source("units", "u")]})
    (step,) = config.recipe.steps
    with open_analysis(config) as analysis:
        db, arms = analysis.db, "(select range::int as trial, range as experiment, 0 as look from range(60))"
        trial_arms = materialise(
            db,
            f"""(select trial, side, pairs.*, 50.0 as n, random() as mean, 1 + random() as covariance,
                0 as concentration, false as conflicts, null::text as fault, fault as detail, fault as file,
                fault as other_file
            from {arms}, unnest(['control', 'treatment']) as sides (side),
                {inline(config.recipe.pairs, metric="text", other_metric="text")} as pairs)""",
        )
        own = f"(select *, 'final' as status, covariance as variance from {trial_arms} where metric = other_metric)"
        inputs = {
            "trial_terms": materialise(db, own),
            "jacobian": apply_step(db, step, trial_arms, arms)[1],
            "pairs": materialise(db, inline(step.pairs, metric="text", other_metric="text")),
        }
        read = scalar(db, f"select count(*) from {trial_arms}")
        for name in ("derived_moments", "checked_covariances"):
            sql = query(f"validate/{name}", trial_arms=trial_arms, **inputs)
            plan = db.execute(f"explain (analyze, format json) {sql}").fetchall()[0][1]
            assert read / 4 < max(map(int, re.findall(r'"intermediate_rows": ?(\d+)', plan))) < 2 * read, name
