"""The study's scenarios on metric stores: drivers, their probabilities and lifts, unlisted causes and drift."""

from dataclasses import replace

import numpy as np
from numpy.random import Generator

from cmma.simulation.scenarios.measures import Measures, Scenario, Target, judge, scenario, screen_and_decide
from cmma.simulation.store_worlds import Families, Store

# The edges of the bins in which probabilities are set beside the truth.
CALIBRATION_EDGES = (0, 0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 1)
_SURE = CALIBRATION_EDGES[-2]
# The share of the candidates in the last bin that have to be causes.
SURE_CAUSES = 0.85


def _replicate(world: Store, rng: Generator) -> Measures:
    truth = world.draw(rng)
    screening, decision = screen_and_decide(truth.archive)
    # A cause that has stopped working is none.
    lifts = {name: lift for name, lift in truth.lifts.items() if name in truth.archive.candidates and not world.stopped}
    chances = {name: screening.probability(name) or 0 for name in truth.archive.candidates}
    measures = judge(decision, lifts) | {
        "harmful": any(decision.standings[name].outcome == "harmful" for name in lifts),
        "own drivers": all((name,) in [driver.metrics for driver in decision.drivers] for name in lifts),
        "one driver": len(decision.drivers) == 1 and "cause" in decision.drivers[0].metrics,
        "another is sure": any(chance > _SURE for name, chance in chances.items() if name not in lifts),
        "unlisted": bool(screening.model and screening.model.posterior.unlisted),
        "drift": bool(screening.drifts),
    }
    if lifts:
        measures["cause is sure"] = float(np.mean([chances[name] > _SURE for name in lifts]))
    covered = [
        driver.lift.ci[0] <= sum(lifts.get(name, 0) for name in driver.metrics) <= driver.lift.ci[1]
        for driver in decision.drivers
        if driver.lift and lifts.keys() & driver.metrics
    ]
    if covered:
        measures["driver coverage"] = float(np.mean(covered))
    for name, chance in chances.items():
        bin_index = int(np.searchsorted(CALIBRATION_EDGES[1:-1], chance))
        for key, value in (("candidates", 1), ("causes", name in lifts), ("probability", chance)):
            measures[f"bin {bin_index} {key}"] = measures.get(f"bin {bin_index} {key}", 0) + value
    return measures


def _scenario(name: str, world: Store, *targets: Target) -> Scenario:
    return scenario(_replicate, name, world, *targets, share=0.1 if isinstance(world, Families) else 0.2)


def _covers(least: float = 0.9) -> Target:
    return Target("driver coverage", "coverage of drivers' lifts", least, 0.98)


def _logging(share: float, low: float, high: float, *targets: Target) -> Scenario:
    name = f"logging changes of {100 * low:g}–{high:.0%} in {share:.0%} of tests"
    return _scenario(name, Store(logging=share, logging_size=(low, high)), _WRONG, *targets)


_WRONG, _WINS = Target("wrong", "wrong", high=0.05), Target("cause wins", "the cause wins", 0.85)
_BOTH, _NONE = Target("own drivers", "both are drivers", 0.9), Target("none", "none", 0.93)
_SURE_OF = (
    Target("cause is sure", "a cause is over 0.9", 0.85),
    Target("another is sure", "another is over 0.9", high=0.05),
    _covers(),
)
_FORTY = Families(trials=300, second_cause=0.4, gaps=0.3, covariances=0)
_UNLISTED, _FOUND = Store(bystanders=4, is_listed=False), Target("unlisted", "unlisted cause", 0.8)
_WEAK = Store(effect=0.0012, own=0.001, direct=0.0004)

SCENARIOS = (
    _scenario(
        "features raise the cause and a harmful metric together",
        Store(second_cause=-0.6, together=0.8),
        _BOTH,
        _covers(),
    ),
    _scenario(
        "tests shift clicks between two causes",
        Store(second_cause=0.3, together=-0.8),
        _BOTH,
        Target("harmful", "one is harmful", high=0.01),
        _covers(),
    ),
    _scenario("only 12 of 200 tests move the cause", Store(trials=200, movers=12), _WINS, _covers()),
    _scenario("the cause is measured in the last third only", Store(measured=1 / 3), _WINS, _covers()),
    _logging(0.08, 0.01, 0.04, _covers(0.85)),
    _logging(0.08, 0.04, 0.1, _covers()),
    _scenario("no cause and no covariances, 3 candidates", Store(elasticity=0, covariances=0), _NONE),
    _scenario("no cause and no covariances, 40 candidates", replace(_FORTY, elasticity=0, second_cause=0), _NONE),
    _scenario("two causes among 40, with gaps and no covariances", _FORTY, *_SURE_OF),
    _scenario("the same with outages and logging changes", replace(_FORTY, outages=0.03, logging=0.03), *_SURE_OF),
    _scenario("three causes among 120", replace(_FORTY, candidates=120, trials=400, third_cause=0.4), *_SURE_OF),
    _scenario(
        "the cause has three near-copies", Store(copies=3), Target("one driver", "one driver holds it", 0.9), _covers()
    ),
    _scenario("the cause is not listed, and four metrics follow it", _UNLISTED, _FOUND),
    _scenario(
        "the same with the cause listed",
        Store(bystanders=4),
        Target("unlisted", "unlisted cause", high=0.05),
        Target("drift", "drift", high=0.07),
        _covers(),
    ),
    _scenario(
        "the cause stopped working for the last third", Store(stopped=1 / 3), Target("drift", "drift", 0.9), _NONE
    ),
    # Weak archives, where probabilities lie between the ends and their calibration shows.
    _scenario("weak trials, 50 of them", replace(_WEAK, trials=50), _WRONG, _covers()),
    _scenario(
        "weak trials, two causes and no covariances",
        replace(_WEAK, trials=80, second_cause=0.3, together=0.5, covariances=0),
        _WRONG,
        _covers(),
    ),
    _scenario("weak trials, no cause and no covariances", replace(_WEAK, elasticity=0, covariances=0), _NONE),
    _scenario("weak trials, two causes among 40", replace(_FORTY, trials=120, effect=0.0015, own=0.001), _WRONG),
    # Other sizes and shares of each fault.
    _logging(0.03, 0.005, 0.02),
    _logging(0.15, 0.01, 0.04),
    _logging(0.2, 0.1, 0.4),
    *(
        _scenario(
            f"outages of {100 * low:g}–{high:.0%} in {share:.0%} of tests{words}",
            Store(outages=share, outage_size=(low, high), elasticity=slope),
            target,
        )
        for share, low, high in ((0.05, 0.01, 0.04), (0.08, 0.04, 0.1), (0.15, 0.1, 0.5))
        for words, slope, target in (("", 0.6, _WINS), (", no cause", 0, _NONE))
    ),
    _scenario("discounts in 15% of tests", Store(discounts=0.15), _WINS),
    _scenario("a trade-off whose metrics correlate 0.95", Store(second_cause=-0.6, together=0.95), _WRONG),
    _scenario("the cause is not listed, and four metrics follow it loosely", replace(_UNLISTED, own=0.003), _FOUND),
    # This is a known limit, so it is measured and has no target.
    _scenario(
        "the cause is not listed, and four metrics follow it closely",
        replace(_UNLISTED, own=0.0007),
        replace(_FOUND, low=-np.inf),
    ),
    _scenario("only 6 of 200 tests move the cause", Store(trials=200, movers=6), _WRONG),
    _scenario("the cause is measured in the last sixth only", Store(measured=1 / 6), _WRONG),
    _scenario("the cause stopped working for the last two thirds", Store(stopped=2 / 3), Target("drift", "drift", 0.9)),
    _scenario("a tenth of the tests give covariances", Store(covariances=0.1, gaps=0.3), _WINS),
)
