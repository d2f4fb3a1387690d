"""The study's scenarios on causes as a company has them: funnels, followers and product areas."""

from dataclasses import replace

import numpy as np
from numpy.random import Generator

from cmma.simulation.arms import KPI
from cmma.simulation.company_worlds import UNLISTED, Company, funnel
from cmma.simulation.scenarios.measures import Measures, Scenario, Target, scenario, screen_and_decide
from cmma.stats.verdict.routes import find_routes


def _verdict(world: Company, rng: Generator) -> Measures:
    screening, decision = screen_and_decide(world.draw(rng).archive)
    winner = decision.contenders[0] if decision.status == "winner" else None
    return {
        "cause wins": winner == "cause",
        "cause contends": any(name.startswith("cause") for name in decision.contenders),
        "follower wins": winner == "follower",
        "areas": bool(screening.areas),
    }


def _routes(world: Company, rng: Generator) -> Measures:
    screening, decision = screen_and_decide(world.draw(rng).archive)
    found = find_routes(screening.archive, screening.model, decision)
    steps = [name for name in screening.archive.candidates if world.total_lift(name)]
    earlier = [found.routes.get(name) for name in steps if name != "cause"]
    measures: Measures = {
        "follower upstream": found.routes.get("follower") == "upstream",
        "contradicted": bool(found.contradicted),
    }
    if earlier:
        measures |= {f"step {route}": earlier.count(route) / len(earlier) for route in ("upstream", "follower")}
    for name in steps:
        low, high = found.total_lifts[name].ci if name in found.total_lifts else (np.inf, np.inf)
        measures[f"{name} coverage"] = low <= world.total_lift(name) <= high
    return measures


def _funnel(steps: int, **options: object) -> Company:
    names = (*(f"step {number}" for number in range(1, steps)), "cause")
    return replace(Company(graph=funnel(*names), declared=names), **options)  # type: ignore[arg-type]


def _declared(name: str, world: Company) -> Scenario:
    covers = (Target(f"{step} coverage", f"coverage of {step}'s total lift", 0.9, 0.98) for step in world.declared)
    contradicted = Target("contradicted", "the tests seem to contradict it")
    return scenario(_routes, f"a declared funnel: {name}", world, *covers, contradicted, share=0.2)


def _undeclared(name: str, world: Company) -> Scenario:
    targets = Target("step upstream", "a step is upstream", 0.8), Target("step follower", "or a follower", high=0.1)
    return scenario(_routes, f"an undeclared funnel: {name}", replace(world, declared=()), *targets, share=0.2)


def _bystander(name: str, world: Company) -> Scenario:
    target = Target("follower upstream", "it is upstream", high=0.07)
    return scenario(_routes, f"a follower of {name}", world, target, share=0.2)


def _scenario(name: str, world: Company, *targets: Target) -> Scenario:
    return scenario(_verdict, name, world, *targets, share=0.2)


_FOLLOWER = Company(graph=funnel("cause") | {("cause", "follower"): 0.7})
_SIDE_BRANCH = Company(graph=funnel("step 1", "cause") | {("step 1", "follower"): 0.7}, has_covariances=False)
_CONSEQUENCE = Company(graph=funnel("cause") | {(KPI, "follower"): 1.0})
_UNLISTED = Company(graph=funnel(UNLISTED) | {(UNLISTED, "follower"): 0.8})
_LOSES, _CONTENDS = Target("follower wins", "it wins", high=0.15), Target("cause contends", "the cause contends", 0.85)
_WINS, _FOUND = Target("cause wins", "the cause wins", 0.9), replace(_CONTENDS, low=0.9)
_APART, _ALIKE = Target("areas", "the areas are told apart", 0.85), Target("areas", "they are told apart", high=0.07)

SCENARIOS = (
    _declared("3 steps", _funnel(3)),
    _declared("4 steps, normal moves", _funnel(4, moves="normal")),
    _declared("2 steps, a noisy KPI and no covariances", _funnel(2, kpi_noise=2, has_covariances=False, idle=0.7)),
    _undeclared("3 steps, 40% of tests do nothing", _funnel(3, idle=0.4)),
    _undeclared("4 steps, 300 tests and no covariances", _funnel(4, trials=300, has_covariances=False)),
    _undeclared("2 steps, 80% of 300 tests do nothing", _funnel(2, trials=300, idle=0.8)),
    _bystander("the cause", _FOLLOWER),
    _bystander("the cause, normal moves", replace(_FOLLOWER, moves="normal")),
    _bystander("the cause, one size for a test's moves", replace(_FOLLOWER, moves="sized")),
    _bystander("an earlier step, no covariances", _SIDE_BRANCH),
    _scenario("a consequence of the KPI", _CONSEQUENCE, _LOSES, _CONTENDS),
    _scenario(
        "that consequence, 70% of tests do nothing and no covariances",
        replace(_CONSEQUENCE, idle=0.7, has_covariances=False),
        _LOSES,
        _CONTENDS,
    ),
    _scenario("one follower of an unlisted cause", _UNLISTED, _LOSES),
    _scenario("that follower, 80% of 300 tests do nothing", replace(_UNLISTED, trials=300, idle=0.8), _LOSES),
    _scenario("aimed tests, logging changes of 10–40% in 3%", replace(_FOLLOWER, logging=0.03), _WINS),
    _scenario(
        "aimed tests, logging changes of 1–4% in 3%", replace(_FOLLOWER, logging=0.03, logging_size=(0.01, 0.04)), _WINS
    ),
    _scenario("the cause does nothing in an area of 50 tests", Company(odd_slope=0), _APART),
    _scenario("it does harm there, no covariances", Company(odd_slope=-0.5, has_covariances=False), _APART),
    _scenario("it does nothing there, normal moves", Company(odd_slope=0, moves="normal"), _APART),
    _scenario("four areas that are alike", Company(odd_slope=1), _ALIKE),
    _scenario("ten large moves among 300 tests", replace(_FOLLOWER, trials=300, idle=0.8, movers=10), _FOUND),
    _scenario(
        "the same, and every candidate follows",
        replace(_FOLLOWER, trials=300, idle=0.8, movers=10, unrelated=False),
        _FOUND,
    ),
    _scenario("a cause under two names in turn", replace(_FOLLOWER, names=2, trials=60, moves="normal"), _FOUND),
    _scenario("a cause under three names in turn", replace(_FOLLOWER, names=3), _FOUND),
)
