"""Verdicts, their invariances, and degenerate input, through `cmma.analyze`."""

import json

import numpy as np
import pytest

from cmma.report.files import run_files
from cmma.report.model import Report
from helpers import analyze, as_arms, as_effects, source, unit_rows


def lifts(result):
    return {name: (c.lift.estimate, *c.lift.ci) for name, c in result.candidates.items()}


def moved(units, seed, sd=0.8):
    """An effect for each treatment arm, by unit."""
    arm = units.groupby(["experiment", "arm"]).ngroup()
    return np.random.default_rng(seed).normal(0, sd, arm.max() + 1)[arm] * (units.arm != "control")


def test_the_cause_wins_and_explains_the_bystander_away(clean):
    assert (clean.verdict.status, clean.verdict.north_star, clean.verdict.contenders) == ("winner", "mrr", ["mrr"])
    low, high = clean.candidates["mrr"].lift.ci
    assert low < 0.1 * 3 * 5 / 20 < high
    assert clean.candidates["ndcg"].outcome == "explained_away"
    assert "mrr" in clean.candidates["ndcg"].explanation


@pytest.mark.parametrize("metric", ["gmv", "mrr"])
@pytest.mark.parametrize("factor", [1e-6, 1e6])
def test_rescaling_changes_no_verdict_or_lift(units, clean, metric, factor):
    units[metric] *= factor
    result = analyze(source("units", units), covariates=["team"])
    assert result.verdict.explanation == clean.verdict.explanation
    for name, lift in lifts(clean).items():
        assert lifts(result)[name] == pytest.approx(lift, rel=1e-6)


def test_reordering_changes_no_verdict_or_lift(units, clean):
    result = analyze(
        source("units", units.sample(frac=1, random_state=1)), covariates=["team"], candidates=["ndcg", "mrr"]
    )
    assert result.verdict == clean.verdict
    for name, lift in lifts(clean).items():
        assert lifts(result)[name] == pytest.approx(lift, rel=1e-8)


@pytest.mark.parametrize("metric", ["gmv", "mrr"])
def test_a_shift_of_1e9_changes_no_slope(units, clean, metric):
    units[metric] += 1e9
    found, expected = analyze(source("units", units), covariates=["team"]).candidates["mrr"], clean.candidates["mrr"]
    assert found.corrected.coef == pytest.approx(expected.corrected.coef, rel=1e-6)
    assert found.corrected.se == pytest.approx(expected.corrected.se, rel=1e-5)
    assert found.paper.coef == pytest.approx(expected.paper.coef, rel=1e-6)


@pytest.mark.parametrize("shape", [lambda units: units, as_arms])
@pytest.mark.parametrize(("metric", "words"), [("mrr", "cutting it 10% raises"), ("gmv", "improving it 10% lowers")])
def test_a_negated_metric_with_lower_is_better_has_the_same_lift(units, shape, metric, words):
    kind = "arms" if shape is as_arms else "units"
    plain = analyze(source(kind, shape(units)))
    flipped = analyze(source(kind, shape(units.assign(**{metric: -units[metric]}))), lower_is_better=[metric])
    assert lifts(flipped)["mrr"] == pytest.approx(lifts(plain)["mrr"], rel=1e-6)
    assert words in flipped.verdict.explanation


def test_a_harmful_metric_cannot_win_or_lend_its_effect_to_a_bystander(units):
    result = analyze(source("units", units.assign(mrr=10 - units.mrr)), covariates=["team"])
    assert result.verdict.status == "none"
    assert [result.candidates[name].outcome for name in ("mrr", "ndcg")] == ["harmful", "explained_away"]


@pytest.mark.slow
def test_a_bystander_of_two_causes_does_not_win():
    units = unit_rows(experiments=80)
    rng = np.random.default_rng(0)
    units["other"] = 5 + moved(units, 1) + rng.normal(size=len(units))
    units["gmv"] += 3 * units.other
    units["ndcg"] = 20 + units.mrr + units.other + moved(units, 2, 0.5) + rng.normal(size=len(units))
    result = analyze(source("units", units), candidates=["mrr", "other", "ndcg"], covariates=["team"])
    assert result.candidates["ndcg"].lift.estimate > 2 * result.candidates["mrr"].lift.estimate
    assert sorted(driver.metrics for driver in result.drivers) == [["mrr"], ["other"]]
    assert result.candidates["ndcg"].outcome == "explained_away"


def test_of_two_causes_the_clearly_larger_lift_wins():
    units = unit_rows(experiments=120)
    units["ndcg"] = 2 + moved(units, 1) + np.random.default_rng(0).normal(size=len(units))
    result = analyze(source("units", units.assign(gmv=units.gmv + 2 * units.ndcg)), covariates=["team"])
    assert (result.verdict.north_star, result.candidates["ndcg"].outcome) == ("mrr", "smaller_lift")


@pytest.mark.slow
def test_shared_noise_makes_no_cause_where_the_correlation_is_unknown():
    units = unit_rows(experiments=150, units=40)
    keen = np.random.default_rng(0).normal(size=(2, len(units)))
    units = units.assign(mrr=5 + keen[0] + moved(units, 1, 0.35), gmv=5 + 0.9 * keen[0] + 0.44 * keen[1])
    arms = source("arms", as_arms(units))
    unknown = analyze(arms, candidates=["mrr"])
    assert (unknown.verdict.status, unknown.verdict.north_star) == ("none", None)
    assert "a row for each user" in unknown.verdict.explanation
    at = {rho: analyze(arms, candidates=["mrr"], noise_correlation=rho) for rho in (0, 0.9)}
    assert [result.verdict.status for result in at.values()] == ["winner", "none"]
    (estimate, low, high), at_0 = lifts(unknown)["mrr"], lifts(at[0])["mrr"]
    assert (estimate, high) == pytest.approx((at_0[0], at_0[2]))
    assert low < 0 < at_0[1]
    assert analyze(source("units", units), candidates=["mrr"]).verdict.status == "none"


def test_without_standard_errors_the_papers_fit_decides_under_a_warning(units):
    result = analyze(source("effects", as_effects(units).drop(columns="se")), baselines={"gmv": 20, "mrr": 5})
    winner = result.candidates["mrr"]
    assert (result.estimator, result.verdict.north_star, winner.corrected) == ("paper", "mrr", None)
    assert winner.lift.estimate == pytest.approx(0.1 * winner.paper.coef[0] * 5 / 20)
    assert "no standard errors" in result.warnings[0]
    assert 'class="alert">The sources give no standard errors' in run_files(Report(result))["report.html"]


def test_without_baselines_there_is_a_verdict_but_no_lift(units):
    result = analyze(source("effects", as_effects(units)))
    assert (result.verdict.north_star, result.candidates["mrr"].lift) == ("mrr", None)
    assert "[baselines]" in result.candidates["mrr"].lift_reason


def test_a_given_baseline_replaces_the_observed_one(units, clean):
    result = analyze(source("units", units), covariates=["team"], baselines={"mrr": 2 * clean.baselines["mrr"]})
    assert result.candidates["mrr"].lift.estimate == pytest.approx(2 * clean.candidates["mrr"].lift.estimate)
    assert result.baselines["mrr^2"] == pytest.approx(4 * clean.baselines["mrr^2"])


DEGENERATE = {
    "too few experiments": (lambda u: u[u.experiment < "e04"], "mrr", "corrected_reason", "too few experiments"),
    "one experiment": (lambda u: u[u.experiment == "e01"], "mrr", "paper_reason", "too few experiments"),
    "constant": (lambda u: u.assign(ndcg=0.1), "ndcg", "corrected_reason", "do not vary"),
    "all zero": (lambda u: u.assign(ndcg=0), "ndcg", "paper_reason", "do not vary"),
    "never measured": (lambda u: u.assign(ndcg=np.nan), "ndcg", "corrected_reason", "too few experiments: 0"),
    "the KPI again": (lambda u: u.assign(ndcg=u.gmv), "ndcg", "corrected_reason", "KPI under another name"),
    "the KPI in cents": (lambda u: u.assign(ndcg=100 * u.gmv), "ndcg", "corrected_reason", "KPI under another name"),
    "a constant KPI": (lambda u: u.assign(gmv=7), "mrr", "corrected_reason", "no experiment changes the KPI"),
    "a zero baseline": (
        lambda u: u.assign(gmv=u.gmv - u.gmv[u.arm == "control"].mean()),
        "mrr",
        "lift_reason",
        "baseline of gmv is zero",
    ),
    "a team for each experiment": (lambda u: u.assign(team=u.experiment), "mrr", "corrected_reason", "too few"),
}


@pytest.mark.parametrize("case", DEGENERATE)
def test_degenerate_input_gets_a_reason(units, case):
    change, name, field, words = DEGENERATE[case]
    result = analyze(source("units", change(units)), covariates=["team"])
    assert words in getattr(result.candidates[name], field)
    assert result.candidates[name].lift is None
    if name == "ndcg":
        assert result.verdict.north_star == "mrr"
    json.loads(run_files(Report(result))["result.json"], parse_constant=pytest.fail)


def test_a_zero_one_metric_is_linear(units):
    candidate = analyze(source("units", units.assign(mrr=units.mrr > 5))).candidates["mrr"]
    assert [test.powers for fit in (candidate.corrected, candidate.paper) for test in fit.wald] == [[1], [1]]


@pytest.mark.parametrize("factor", [1, 100])
def test_two_copies_of_a_candidate_tie(units, factor):
    result = analyze(source("units", units.assign(ndcg=factor * units.mrr)))
    assert (result.verdict.status, set(result.verdict.contenders)) == ("tie", {"mrr", "ndcg"})
    assert "as one" in result.verdict.explanation


def test_collinear_covariates_change_nothing(units, clean):
    units = units.assign(group=units.team.str.upper(), is_ads=(units.team == "ads") * 1.0, always="x")
    result = analyze(source("units", units), covariates=["team", "group", "is_ads", "always"])
    assert lifts(result)["mrr"] == pytest.approx(lifts(clean)["mrr"])


@pytest.mark.slow
def test_a_team_with_one_experiment_adds_nothing_and_breaks_nothing(units):
    units.loc[units.experiment == "e05", "team"] = "alone"
    with_it, without = (
        analyze(source("units", units), covariates=["team"], leave_out=left).candidates["mrr"].corrected
        for left in ([], ["e05"])
    )
    assert with_it.coef == pytest.approx(without.coef, rel=1e-6)
    assert with_it.se == pytest.approx(without.se, rel=0.01)  # the jackknife's factor counts it
