"""The study's scenarios on clean archives: the paper's own, and those that test the corrected estimator."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.random import Generator

from cmma.common.errors import NotEstimableError
from cmma.common.terms import powers
from cmma.simulation import worlds
from cmma.simulation.arms import KPI, negate, to_archive, to_arms
from cmma.simulation.scenarios.measures import (
    Mean,
    Measures,
    Ratio,
    Scenario,
    Target,
    scenario,
    score,
    screen_and_assess,
    screen_and_decide,
)
from cmma.stats.archive import Archive
from cmma.stats.estimators.comparison import compare_estimators
from cmma.stats.estimators.corrected import fit_corrected
from cmma.stats.estimators.degree import fit_curve
from cmma.stats.estimators.fit import ALPHA, combine
from cmma.stats.estimators.paper import fit_paper
from cmma.stats.estimators.relevance import gate
from cmma.stats.screen.screening import screen
from cmma.stats.verdict.candidate import assess

World = Callable[[Generator], Archive]

UNITS = (200, 500, 1000)
VIOLATIONS: tuple[worlds.Violation, ...] = ("None", "A2", "A3", "A4")
CURVES = {"4m": (4.0,), "4m + 2m²": (4.0, 2.0), "4m + 5m³": (4.0, 0.0, 5.0)}


def _slopes(archive: Archive, truth: float) -> Measures:
    """As in the product, the corrected fit is of the screened trials, and only where the relevance test passes."""
    trials, one = archive.trials(["m"]), np.ones(1)
    measures = score("paper", combine(fit_paper(trials), one), truth) | {"refused": 1.0}
    screened = screen(archive).archive
    if gate(screened, "m").passed:
        with suppress(NotEstimableError):
            measures |= score("corrected", combine(fit_corrected(screened.trials(["m"])), one), truth) | {
                "refused": 0.0
            }
    return measures


def _paper(units: int, violation: worlds.Violation, rng: Generator) -> Measures:
    arms, arms_each, kind = worlds.paper_arms(rng, units, violation=violation)
    archive = to_archive(arms, arms_each, kind)
    measures = _slopes(archive, worlds.PAPER_SLOPE)
    if violation == "None":
        for name, estimate in compare_estimators(archive.trials(["m"]), to_arms(arms, arms_each)).items():
            measures |= score(name, estimate, worlds.PAPER_SLOPE)
    return measures


def _curve(coef: Sequence[float], rng: Generator) -> Measures:
    archive = to_archive(*worlds.paper_arms(rng, 1000, trials=100, coef=coef, degree=3))
    trials = archive.trials(powers("m", 3))
    screened = screen(archive).archive
    corrected = assess(screened, "m", gate(screened, "m")).responses[0].curve
    measures: Measures = {}
    for name, curve, estimator, own in (
        ("paper", fit_curve(trials, fit_paper), fit_paper, archive),
        ("corrected", corrected, fit_corrected, screened),
    ):
        rejected = {test.first for test in curve.tests if test.p_value < ALPHA}
        right = curve.fit.degree == len(coef)
        measures |= {f"{name} rejects {first}": first in rejected for first in (1, 2, 3)}
        measures[f"{name} right degree"] = right
        with suppress(NotEstimableError):
            fit = curve.fit if right else estimator(own.trials(powers("m", len(coef))))
            measures |= {f"{name} coef {power}": value for power, value in enumerate(fit.coef, 1)}
    return measures


def _slope(world: World, truth: float, rng: Generator) -> Measures:
    return _slopes(world(rng), truth)


def _lift(rng: Generator) -> Measures:
    archive, truth = worlds.mostly_zero(rng)
    responses = screen_and_assess(archive, "m").responses
    return score("lift", responses[0].benefit, truth) if responses else {"lift coverage": False}


def _relevance(world: World, rng: Generator) -> Measures:
    return {"passes": gate(screen(world(rng)).archive, "m").passed}


def _verdict(world: World, cause: str | None, rng: Generator) -> Measures:
    decision = screen_and_decide(world(rng))[1]
    winner = decision.contenders[0] if decision.status == "winner" else None
    lift = decision.slopes.lift([winner]) if winner and decision.slopes else None
    return {
        "cause wins": winner == cause and lift is not None and lift.value > 0,
        "another wins": winner not in (None, cause),
        "tie": decision.status == "tie",
        "none": decision.status == "none",
    }


def _negated(metric: str, shift: float, rng: Generator) -> Archive:
    return negate(worlds.two_causes(rng, correlation=0.7, slopes=(1, 0)), metric, shift=shift)


def _below_zero(rng: Generator) -> Archive:
    archive = worlds.two_causes(rng, correlation=0.7, slopes=(1, 0))
    baselines = {name: level - 20 for name, level in archive.baselines.items()}
    return replace(archive, baselines=baselines, levels={name: level - 20 for name, level in archive.levels.items()})


def paper_name(units: int, violation: str) -> str:
    return f"the paper's, N = {units:,}" + ("" if violation == "None" else f", {violation} violated")


def _coverage(low: float, high: float = np.inf) -> Target:
    return Target("corrected coverage", "coverage", low, high)


def _slope_scenario(name: str, *targets: Target, **options: float) -> Scenario:
    world = partial(worlds.one_candidate, **options)  # type: ignore[arg-type]
    return Scenario(name, partial(_slope, world, options["slope"]), targets)


def _verdict_scenario(name: str, world: World, cause: str | None, *targets: Target) -> Scenario:
    return Scenario(name, partial(_verdict, world, cause), targets, share=0.5)


_UNBIASED = (Target(Mean("corrected bias"), "bias", -0.01, 0.01), _coverage(0.93, 0.98))
_WINS = (Target("cause wins", "the cause wins, lift above 0", 0.9), Target("another wins", "another wins", high=0.03))
_TIE, _NONE, _COVERS = Target("tie", "tie", 0.9), Target("none", "none", 0.93), _coverage(0.92, 0.98)
_PASSES = Target("passes", "relevance passes", high=0.02)
_UNMOVED = {
    "200 units an arm": partial(worlds.unmoved, units=200),
    "5 units an arm": partial(worlds.unmoved, units=5),
    "shared controls": partial(worlds.unmoved, units=50, most_treatments=5),
    "98% zeros": partial(worlds.unmoved, units=500, active=0.02),
}
_FOUR = partial(worlds.four_candidates, degree=3)
_AS_IN_ASOS = {"experiments": 99, "f": 25, "slope": 0.3, "heavy_tails": True}

SCENARIOS = (
    *(
        Scenario(paper_name(n, violation), partial(_paper, n, violation), _UNBIASED if violation == "None" else ())
        for violation in VIOLATIONS
        for n in UNITS
    ),
    _slope_scenario(
        "99 trials, standard errors spread as in ASOS, heavy tails, F ≈ 25",
        _coverage(0.93, 0.98),
        Target(Ratio("corrected", ("paper",), rmse=True), "RMSE over the paper's", high=1 / 3),
        se_spread=1.25,
        direct=0.2,
        **_AS_IN_ASOS,
    ),
    _slope_scenario(
        "190 weak trials (F ≈ 2), slope 0",
        Target("corrected significant", "significant", high=0.07),
        experiments=190,
        f=2,
        slope=0,
        direct=0,
    ),
    _slope_scenario("20 trials", _COVERS, experiments=20, f=25, slope=0.3),
    _slope_scenario("2–5 arms share a control", _COVERS, experiments=40, f=10, slope=0.3, most_treatments=5),
    Scenario("units in 40 experiments at once", partial(_slope, worlds.overlapping, 1.0), (_COVERS,)),
    _slope_scenario("direct effects grow with the trial's effect", _coverage(0.9), growing=True, **_AS_IN_ASOS),
    Scenario("mostly-zero, skewed, curved", _lift, (Target("lift coverage", "coverage of the lift", 0.9),)),
    *(
        scenario(_curve, f"the curve {name}", coef, Target("corrected right degree", "right degree", 0.88))
        for name, coef in CURVES.items()
    ),
    *(scenario(_relevance, f"nothing moves the candidate, {name}", world, _PASSES) for name, world in _UNMOVED.items()),
    _verdict_scenario("cause, bystander, decoy, unmoved: straight", partial(_FOUR, coef=(2,)), "cause", *_WINS),
    _verdict_scenario("cause, bystander, decoy, unmoved: curved", partial(_FOUR, coef=(5, -0.5)), "cause", *_WINS),
    _verdict_scenario("two equally good causes", partial(worlds.two_causes, correlation=0), None, _TIE),
    _verdict_scenario("two causes that correlate 0.98", partial(worlds.two_causes, correlation=0.98), None, _TIE),
    _verdict_scenario("two causes that correlate 0.999", partial(worlds.two_causes, correlation=0.999), None, _TIE),
    _verdict_scenario("nothing causes the KPI", partial(_FOUR, coef=(0,)), None, _NONE),
    _verdict_scenario("a lower-is-better cause", partial(_negated, "a", 20), "a", *_WINS),
    _verdict_scenario("a lower-is-better KPI", partial(_negated, KPI, 20), "a", *_WINS),
    _verdict_scenario("negative baselines", _below_zero, "a", *_WINS),
)
