"""Forecasts of running tests, against known truths and formulas worked by hand."""

import json
import shutil
from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import cmma
from cmma.cli import main
from cmma.report.html import render_html
from cmma.report.markdown import render_markdown
from cmma.report.model import Report
from cmma.report.sections import forecasts as forecast_sections
from cmma.stats.forecast.ageing import Ageing
from cmma.stats.forecast.blend import DIRECT_VARIANCES, SIZES, BlendFit
from cmma.stats.forecast.posterior import predict
from helpers import (
    ROOT,
    analyze,
    as_arms,
    as_effects,
    assert_close,
    effects_of,
    project,
    source,
    stored_run,
    unit_rows,
    write,
)

SOON, PAST = (str(date.today() + timedelta(days=days)) for days in (9, -9))


def running(name, moved, direct=0.0, size=150, treated=None):
    """A test like those of `unit_rows`, with a noisier KPI. Its true effect on gmv is 3 * moved + direct."""
    rng = np.random.default_rng(list(name.encode()))
    is_b = np.arange(size + (treated or size)) >= size
    keen, own, noise = rng.normal(size=(3, len(is_b)))
    mrr = 5 + moved * is_b + keen
    gmv = 5 + 3 * mrr + (0.3 + direct) * is_b + keen + 20 * noise
    columns = {"unit": range(len(is_b)), "team": "ads", "gmv": gmv, "mrr": mrr, "ndcg": 4 + 0.8 * mrr + own}
    return pd.DataFrame({"experiment": name, "arm": np.where(is_b, "b", "control"), **columns})


def dates(units, end=SOON):
    names = units[["experiment"]].drop_duplicates()
    return names.assign(end=np.where(names.experiment.str.startswith("e"), PAST, end), planned_split="even")


@pytest.fixture(scope="module")
def archive():
    tests = [
        running("good", 0.7),
        running("bad", -0.7),
        running("lopsided", 0.7, treated=300),
        running("jump", 25, direct=-75),
        running("gamed", 0.9, direct=-14),
        running("young", 0.7).assign(gmv=np.nan),
        running("partial", 0.7).assign(ndcg=np.nan),
    ]
    return pd.concat([unit_rows(), *tests], ignore_index=True)


@pytest.fixture(scope="module")
def result(archive):
    return analyze(source("units", archive), source("experiments", dates(archive)), covariates=["team"])


def by_name(result):
    return {one.experiment: one for one in result.forecasts}


def test_running_tests_get_a_forecast_and_a_decision(result):
    found = by_name(result)
    assert {name for name, one in found.items() if one.ship} == {"good", "young", "partial"}
    for name, truth in {"good": 2.4, "bad": -1.8, "young": 2.4, "partial": 2.4}.items():
        assert found[name].ci[0] < truth < found[name].ci[1]
    assert np.ptp(found["good"].ci) < np.ptp(found["good"].measured.ci) / 4
    assert found["young"].measured is None
    assert result.to_dict()["forecasts"][0].keys() >= {"experiment", "arm", "estimate", "ci", "ship"}


def test_a_fault_gives_its_reason_and_a_strange_test_is_not_shipped_on_its_candidates(result):
    found = by_name(result)
    assert (found["lopsided"].reason, found["lopsided"].estimate) == ("sample_ratio_mismatch", None)
    assert (found["jump"].flag, found["gamed"].flag) == ("unusual", "contradicted")
    assert found["gamed"].ci[0] < 3 * 0.9 + 0.3 - 14 < found["gamed"].ci[1]
    assert found["jump"].ci[0] < 0.3 < found["jump"].ci[1] < 10
    assert result.forecast({"mrr": 25}, {"mrr": 0.1}).decision == "wait"


def test_a_forecast_has_no_jump_and_ends_at_a_huge_measured_effect(result):
    measured = np.arange(0, 12, 0.1)
    found = [result.forecast({"gmv": gmv, "mrr": 0}, {"gmv": 1, "mrr": 0.05}) for gmv in measured]
    steps = np.diff([one.estimate for one in found])
    assert 0 < steps.min() <= steps.max() < 0.4
    assert np.abs(np.diff(steps)).max() < 0.06
    assert (
        [one.ship for one in found] == [one.chance_of_harm < 0.025 for one in found] == [one.ci[0] > 0 for one in found]
    )
    assert {one.flag for one in found} == {None, "contradicted"}
    for gmv in (50, -5000):
        assert result.forecast({"gmv": gmv, "mrr": 0}, {"gmv": 1, "mrr": 0.05}).estimate == pytest.approx(gmv, abs=0.3)


def test_a_past_test_gets_the_same_effect_as_a_forecast_of_it(clean):
    effects = effects_of(clean)
    for row in clean.corrected_effects:
        own = effects.loc[row["experiment"], row["arm"]].loc[["gmv", "mrr", "ndcg"]]
        team = clean.covariates["team"][row["experiment"]]
        forecast = clean.forecast(own.effect, own.se, area=team)
        assert forecast.estimate == pytest.approx(row["effect"], abs=row["se"])


def test_running_tests_touch_neither_the_verdict_nor_the_blend(result, clean):
    for key in ("verdict", "candidates", "blend", "effects", "baselines"):
        assert_close(result.to_dict()[key], clean.to_dict()[key])
    assert {row["reason"] for row in result.excluded} == {"still_running"}
    of_trials = [[check for check in own.quality.checks if check.suite != "experiments"] for own in (result, clean)]
    assert of_trials[0] == of_trials[1]


def test_the_posterior_is_that_of_a_mixture_of_normals_worked_by_hand():
    """Each component's joint normal is conditioned directly, for a young test that lacks a candidate."""
    rng, size = np.random.default_rng(0), 4
    spread, noise, novelty = (root @ root.T for root in rng.normal(size=(3, size, size)))
    coef, mean, effects = rng.normal(size=size), rng.normal(size=size), np.array([6, 1, np.nan, -2])
    ageing = Ageing(age=7, offset=rng.normal(size=size), slopes=np.diag([1.2, 0.7, 1, 1.5]), novelty=novelty / 9)
    chances = rng.dirichlet(np.ones(len(SIZES) * len(DIRECT_VARIANCES))).reshape(len(SIZES), -1)
    fixed = {"doubt": np.zeros((size, size)), "is_linked": True, "reach": 9, "chances": chances}
    blend = BlendFit(coef=coef, mean=mean, covariance=spread, noise=noise, **fixed)
    seen, through, centre, parts = [0, 1, 3], np.vstack([coef[1:], np.eye(3)]), np.append(coef[0], mean[1:]), []
    for (row, column), chance in np.ndenumerate(chances):
        prior = SIZES[row] * through @ spread[1:, 1:] @ through.T
        prior[0, 0] += DIRECT_VARIANCES[column] * blend.units[0] ** 2
        total = (ageing.slopes @ prior @ ageing.slopes.T + ageing.novelty + noise)[np.ix_(seen, seen)]
        gap, cross = (effects - ageing.offset - ageing.slopes @ centre)[seen], (ageing.slopes @ prior[0])[seen]
        gain, density = np.linalg.solve(total, cross), stats.multivariate_normal(cov=total).pdf(gap)
        parts.append((chance * density, centre[0] + gain @ gap, (prior[0, 0] - gain @ cross) ** 0.5))
    weights, means, sds = np.array(parts).T
    found = predict(blend, effects[None], noise[None], ageing=ageing)
    assert found.estimate == pytest.approx(np.average(means, weights=weights), rel=1e-5)
    for value, chance in zip((0, *found.interval), (found.chance_below(0), 0.025, 0.975), strict=True):
        assert np.average(stats.norm.cdf(value, means, sds), weights=weights) == pytest.approx(chance, rel=1e-4)


def test_a_stored_result_forecasts_one_test_as_the_flow_does(result, archive, tmp_path):
    (tmp_path / "result.json").write_text(result.to_json())
    stored, arms = (
        cmma.load_result(tmp_path),
        archive[archive.experiment == "good"].groupby("arm")[["gmv", "mrr", "ndcg"]],
    )
    effects, noise = arms.mean().loc["b"] - arms.mean().loc["control"], sum(own.cov() / len(own) for _, own in arms)
    found = stored.forecast(effects, noise, levels=arms.mean().loc["control"].to_dict(), area="ads")
    assert (found.estimate, found.ship) == (pytest.approx(by_name(result)["good"].estimate), True)
    assert stored.forecast({"mrr": 0.5}, {"mrr": 0.1}).estimate == pytest.approx(1.8, abs=0.4)
    assert not stored.forecast({"mrr": 0.5}, {"mrr": 0.1}, z=6).ship
    for arguments, words in [
        (({"mr": 1}, {"mr": 1}), '"mrr"'),
        (({"mrr": 1}, {"mrr": -1}), "above 0"),
        (({"mrr": 1}, {}), "standard error"),
        (({"gmv": 5}, 4), "standard error"),
        (([0.6, 0.1], [0.6, 0.1]), "effects must map"),
        (({"mrr": "high"}, {"mrr": 1}), "effects must map"),
    ]:
        with pytest.raises(cmma.InputError, match=words):
            stored.forecast(*arguments)
    for name, value in [
        ("z", -1.96),
        ("z", "2"),
        ("z", np.nan),
        ("levels", {"gmv": np.nan}),
        ("levels", 3),
        ("age", 0),
    ]:
        with pytest.raises(cmma.InputError, match=f"{name} must"):
            stored.forecast({"mrr": 0.5}, {"mrr": 0.1}, **{name: value})
    assert stored.forecast(effects, noise, levels=arms.mean().loc["control"], area="ads") == found
    assert stored.forecast({"gmv": np.nan, "mrr": 0.5}, {"gmv": 1, "mrr": 0.1}).reason == "missing_value"


def test_a_result_of_release_0_1_0_asks_for_another_run():
    with pytest.raises(cmma.InputError, match="Run the analysis again"):
        cmma.load_result(ROOT / "tests" / "stored" / "0.1.0").forecast({"mrr": 1}, {"mrr": 1})


def test_with_no_link_the_forecast_rests_on_the_kpi(archive):
    rng = np.random.default_rng(0)
    arm = archive.groupby(["experiment", "arm"]).ngroup()
    unlinked = archive.assign(gmv=20 + rng.normal(size=arm.max() + 1)[arm] + rng.normal(size=len(arm)))
    found = analyze(source("units", unlinked), source("experiments", dates(archive)))
    assert not found.blend.fits[0].is_linked
    assert not found.forecast({"gmv": 0, "mrr": 1}, {"gmv": 0.1, "mrr": 0.1}).ship
    assert found.forecast({"gmv": 1, "mrr": -1}, {"gmv": 0.1, "mrr": 0.1}).estimate == pytest.approx(1, abs=0.05)


@pytest.mark.slow
def test_lower_is_better_and_sources_without_covariances(archive, result):
    sound = archive[~archive.experiment.isin(["young", "partial", "lopsided"])]
    for rows in (
        source("arms", as_arms(sound.assign(gmv=100 - sound.gmv))),
        source("effects", as_effects(sound.assign(gmv=-sound.gmv))),
    ):
        found = by_name(analyze(rows, source("experiments", dates(sound)), lower_is_better=["gmv"]))
        assert [name for name, one in found.items() if one.ship] == ["good"]
        assert found["good"].estimate == pytest.approx(-by_name(result)["good"].estimate, abs=0.3)


def test_on_the_relative_scale_a_forecast_is_in_the_tests_own_units(archive):
    twice = running("good", 0.7).assign(experiment="twice", gmv=lambda rows: 2 * rows.gmv)
    units = pd.concat([archive, twice])
    found = by_name(analyze(source("units", units), source("experiments", dates(units)), scale="relative"))
    assert found["twice"].estimate == pytest.approx(2 * found["good"].estimate)


def test_the_report_says_what_a_forecast_is(result):
    page = render_html(Report(result))
    for words in (
        "good/b",
        "a bystander may carry weight",
        "however often you look",
        "age is not allowed for",
        "alone would need",
    ):
        assert words in page
    # No fixed formula gives the decisions, so the report shows no candidate's weight.
    section = render_markdown(*forecast_sections.blend(result))
    assert "No fixed formula" in section
    assert not any(name in section for name in result.candidates)


@pytest.mark.slow
def test_the_track_record_judges_a_forecast_on_the_units_that_came_later(tmp_path, capsys):
    whole = running("good", 0.7, size=600)
    early, later = whole[whole.unit % 4 == 0], whole[whole.unit % 4 > 0]
    units = pd.concat([unit_rows(), early])
    config = project(tmp_path, early, "max_degree = 1", tail='[[sources]]\nkind = "experiments"\npath = "tests.csv"')
    write(unit_rows(), tmp_path / "units" / "past.parquet")
    write(dates(units), tmp_path / "tests.csv")
    (first,) = stored_run(config).forecasts
    assert main(["forecast", str(config), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)[0]["estimate"] == first.estimate
    write(whole, tmp_path / "units" / "good.parquet")
    write(dates(units, PAST), tmp_path / "tests.csv")
    (track,) = stored_run(config).track_record
    alone = as_effects(later, ["gmv"]).iloc[0]
    assert track.forecast == first
    assert track.later.estimate == pytest.approx(alone.effect, abs=0.25 * alone.se)
    assert np.ptp(track.later.ci) / 3.92 == pytest.approx(alone.se, rel=0.1)
    latest = tmp_path / "cmma-output" / "latest"
    assert "Later units" in (latest / "report.html").read_text()
    write(dates(units), tmp_path / "tests.csv")
    (extended,) = stored_run(config).track_record
    assert (extended.forecast, extended.final, extended.agrees) == (first, None, None)
    shutil.copy(ROOT / "tests" / "stored" / "0.1.0" / "result.json", latest)
    assert main(["forecast", str(config)]) == 2
