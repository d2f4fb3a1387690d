"""The study's scenarios on rough archives, in which the estimator also races three published ones."""

from dataclasses import replace
from functools import partial

from numpy.random import Generator

from cmma.simulation import rivals
from cmma.simulation.rough_worlds import Drawn, World
from cmma.simulation.scenarios.measures import Measures, Ratio, Target, judge, scenario, score
from cmma.stats.screen.scale import relative, usable_levels
from cmma.stats.screen.screening import Screening, screen
from cmma.stats.verdict.candidate import lift_interval, weights_for_lift
from cmma.stats.verdict.decision import fit_and_decide

RIVALS = {"RAPS": rivals.raps, "Weighted median": rivals.weighted_median, "Total covariance": rivals.total_covariance}


def _judge(screening: Screening, truth: Drawn) -> Measures:
    archive = screening.archive
    assessments, decision = fit_and_decide(archive, screening.model)
    measures = judge(decision, truth.lifts)
    if lift := truth.lifts.get("cause"):
        measures["lift coverage"] = False  # unless it has a lift
        cause = assessments[archive.candidates.index("cause")]
        if cause.responses:
            low, high = lift_interval(cause, screening.other_scale)
            measures |= score("lift", cause.responses[0].benefit, lift) | {"lift coverage": low <= lift <= high}
        if len(truth.lifts) > 1:
            held = decision.held_fixed("cause")
            measures |= score("held", held[0], lift) if held else {"held coverage": False}
    return measures


def _race(truth: Drawn) -> Measures:
    """Each rival is told the cause and the right scale."""
    archive = relative(truth.archive, usable_levels(truth.archive)) if truth.is_relative else truth.archive
    trials, weight = archive.trials(["cause"]), weights_for_lift(archive, "cause", 1)[0]
    return {
        f"{name} squared error": (weight * slope(trials.effects, trials.noise) - truth.lifts["cause"]) ** 2
        for name, slope in RIVALS.items()
    }


def _replicate(world: World, rng: Generator, *, compare: bool = True) -> Measures:
    """With `compare`, the same archive is also analysed unscreened, and by the rivals."""
    truth = world.draw(rng)
    screening = screen(truth.archive)
    measures = _judge(screening, truth) | {"set aside": float(screening.discordant.mean())}
    if not compare:
        return measures
    plain = screen(replace(truth.archive, family=None), "absolute", robust=False)
    measures |= {f"unscreened {name}": value for name, value in _judge(plain, truth).items()}
    return (measures | _race(truth)) if len(truth.lifts) == 1 else measures


def _target(measure: str, label: str, **bounds: float) -> Target:
    return Target(measure, label, unscreened=f"unscreened {measure}", **bounds)


def _wrong(most: float) -> Target:
    return _target("wrong", "wrong", high=most)


def _races(most: float) -> Target:
    return Target(Ratio("lift", tuple(RIVALS), rmse=True), "RMSE over the best rival's", high=most)


_scenario = partial(scenario, _replicate, share=0.5)
_CLEAN = (
    _target("cause wins", "the cause wins", low=0.95),
    _target("lift coverage", "coverage", low=0.92, high=0.98),
    Target("set aside", "trials set aside", high=0.01),
    _races(1.1),
)
_HOLDS = (
    _wrong(0.02),
    _target("cause wins", "the cause wins", low=0.9),
    _target("lift coverage", "coverage", low=0.92),
)
_ROUGH = (*_HOLDS, _races(1.1))
_NONE = _target("none", "none", low=0.93)

_AS_IN_ASOS, _MORE_UNEVEN = World(level_spread=1.0, ratio_spread=0.17), World(level_spread=1.5, ratio_spread=0.4)
_WEAK = World(effect=0.0012, own=0.001, direct=0.0004)
# Shared noise misleads most where it is a large part of what is measured.
_NO_CAUSE, _WEAK_NO_CAUSE = World(elasticity=0), replace(_WEAK, elasticity=0)
_MIXTURE = replace(_AS_IN_ASOS, logging=0.02, outages=0.02, discounts=0.03, growth=0.15, heavy_direct=True)

SCENARIOS = (
    _scenario("clean", World(), *_CLEAN),
    _scenario("one cause among 15 that move together", World(bystanders=13), *_CLEAN),
    _scenario("logging changes in 3%", World(logging=0.03), *_ROUGH),
    _scenario("outages in 3%", World(outages=0.03), *_ROUGH),
    _scenario("outages in 3%, near the true slope", World(outages=0.03, elasticity=0.9), *_ROUGH),
    _scenario("discounts in 8%", World(discounts=0.08), *_ROUGH),
    _scenario("levels as in ASOS, proportional effects", _AS_IN_ASOS, *_ROUGH),
    _scenario("levels as in ASOS, additive effects", replace(_AS_IN_ASOS, additive=True), *_ROUGH),
    _scenario("more uneven levels, proportional effects", _MORE_UNEVEN, *_ROUGH),
    _scenario("more uneven levels, additive effects", replace(_MORE_UNEVEN, additive=True), *_ROUGH),
    _scenario("heavy-tailed direct effects that grow", World(growth=0.25, heavy_direct=True), *_HOLDS, _races(1)),
    _scenario("weak trials", _WEAK, *_ROUGH),
    _scenario("a mixture of faults and uneven levels", _MIXTURE, *_ROUGH),
    _scenario("that mixture, 30 trials", replace(_MIXTURE, trials=30), _HOLDS[0], _HOLDS[2]),
    _scenario("that mixture, 30 trials, additive", replace(_MIXTURE, trials=30, additive=True), _HOLDS[0], _HOLDS[2]),
    _scenario("that mixture, 2,000 trials", replace(_MIXTURE, trials=2000), *_ROUGH, share=0.1),
    _scenario("no cause; outages in 3%", replace(_NO_CAUSE, outages=0.03), _NONE),
    _scenario("no cause; variances are half the truth", replace(_WEAK_NO_CAUSE, stated_variance=0.5), _wrong(0.1)),
    _scenario("no cause; kept if the KPI is significant", replace(_NO_CAUSE, kept_if="kpi"), _wrong(0.1)),
    _scenario(
        "no cause; weak trials, kept if the KPI is significant", replace(_WEAK_NO_CAUSE, kept_if="kpi"), _wrong(0.1)
    ),
    _scenario("no cause; kept if the KPI rose significantly", replace(_WEAK_NO_CAUSE, kept_if="kpi up"), _wrong(0.1)),
    _scenario("no cause; kept if any metric is significant", replace(_WEAK_NO_CAUSE, kept_if="any"), _wrong(0.1)),
    _scenario("no cause; 30 ideas, each run six times", replace(_NO_CAUSE, trials=180, reruns=6, direct=0.002), _NONE),
    _scenario(
        "two causes that move together",
        World(second_cause=0.4),
        Target("held coverage", "coverage, held fixed", 0.9, unscreened="unscreened lift coverage"),
    ),
    _scenario("a noisy cause with a precise follower", World(cause_noise=6, own=0.0005), _wrong(0.03), _races(1.1)),
    _scenario("a candidate that the KPI causes", World(consequence=True, direct=0.002), _wrong(0.6), _races(1.1)),
)
