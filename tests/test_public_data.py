"""Real data with outside answers: R's `lm` on ASOS, and a slope that is known to be 1."""

import shutil

import pandas as pd
import pytest

import cmma
from cmma.cli import main
from cmma.config import load_config
from cmma.pipeline.stages import open_analysis
from helpers import ROOT, analyze, public_data, source

R_FITS = {"1": (140.58155, 10.108724), "2": (56.200707, 3.0017696), "3": (22.345460, 0.7681110)}


@pytest.fixture
def asos(tmp_path):
    shutil.copy(public_data("asos.csv"), tmp_path)
    return shutil.copy(ROOT / "examples" / "asos" / "cmma.toml", tmp_path)


def test_asos_through_the_flow(asos, tmp_path, connected, capsys):
    assert main(["run", asos]) == 0
    result = cmma.load_result(tmp_path / "cmma-output" / "latest")
    excluded = {("3b4300", "1"), ("3b4300", "2"), ("3b4300", "3"), ("cf1b96", "1"), ("df31d1", "1")}
    assert {(row["experiment"], row["arm"]) for row in result.excluded} == excluded
    shown = capsys.readouterr().out
    assert all(f"{experiment}/{arm}" in shown for experiment, arm in excluded)
    for name, (slope, se) in R_FITS.items():
        candidate = result.candidates[name]
        assert candidate.trials == 94
        assert (*candidate.paper.coef, *candidate.paper.se) == pytest.approx((slope, se), rel=1e-6)
        assert candidate.lift.ci[0] < 0.1 < candidate.lift.ci[1]
    assert (result.verdict.north_star, result.candidates["1"].route) == ("3", "unclear")
    assert len(result.discordant) <= 1
    assert "058875" in {row["experiment"] for row in result.effects}


@pytest.mark.slow
def test_init_needs_only_the_kpi_on_asos(asos, tmp_path):
    config = tmp_path / "guessed.toml"
    assert main(["init", str(tmp_path / "asos.csv"), "--kpi", "4", "--config", str(config)]) == 0
    with open_analysis(load_config(config)) as guessed, open_analysis(load_config(asos)) as written:
        found, expected = (
            analysis.read()[2].effects.set_index(["experiment", "arm", "metric"]).sort_index()
            for analysis in (guessed, written)
        )
    pd.testing.assert_frame_equal(found, expected, rtol=1e-9, atol=1e-11)


def test_bmi_holds_the_true_slope_where_the_paper_misses_it():
    result = analyze(
        source("effects", public_data("bmi.csv")),
        kpi="bmi_second_half",
        candidates=["bmi_first_half"],
        noise_correlation=0,
    )
    candidate = result.candidates["bmi_first_half"]
    ((low, high),) = candidate.corrected.ci
    assert low < 1 < high < low + 0.1
    assert candidate.paper.coef[0] == pytest.approx(0.912, abs=5e-4)
    assert candidate.paper.ci[0][1] < 1


@pytest.mark.parametrize("others", ["", "l_hdl_c l_hdl_p m_hdl_c m_hdl_p s_hdl_p s_hdl_tg"])
def test_ldl_is_a_contender_for_coronary_disease(others):
    candidates = ["ldl", "hdl", "tg", *others.split()]
    lower = ["cad", *(name for name in candidates if name.endswith(("ldl", "tg")))]
    result = analyze(
        source("effects", public_data("lipids.csv")), kpi="cad", candidates=candidates, lower_is_better=lower
    )
    assert "ldl" in result.verdict.contenders
    assert result.drivers[0].metrics == ["ldl"]
    assert len(result.discordant) < 6


@pytest.mark.slow
@pytest.mark.parametrize("lower", [["CAD"], ["CAD", "*LDL*", "ApoB"]])
def test_no_near_copy_of_ldl_is_called_protective(lower):
    result = analyze(source("effects", public_data("lipids32.csv")), kpi="CAD", candidates=["*"], lower_is_better=lower)
    ldl = {name for name in result.candidates if ("LDL" in name and "VLDL" not in name) or name == "ApoB"} - {"LDL_D"}
    slopes = dict(zip(result.slopes.terms, result.slopes.coef, strict=True))
    assert ldl & set(result.drivers[0].metrics)
    assert all(slopes[name] > 0 for driver in result.drivers for name in ldl & set(driver.metrics))
    assert all(slopes[name] > 0 for name in ldl if result.candidates[name].probability > 0.5)
