"""The study's scenarios for the replay, on 300 dated tests, and for the traffic that a plan asks for."""

from dataclasses import replace
from functools import partial

import numpy as np
from numpy.random import Generator

from cmma.common.limits import Z_95
from cmma.simulation.company_worlds import Company
from cmma.simulation.rough_worlds import World
from cmma.simulation.scenarios.measures import Measures, Ratio, Target, scenario
from cmma.stats.evidence.replay import replay
from cmma.stats.evidence.thinning import folds_of
from cmma.stats.forecast.decide import calls, traffic_for_power
from cmma.stats.forecast.learn import fit_blend
from cmma.stats.forecast.posterior import predict
from cmma.stats.screen.screening import screen

_RULES: dict[str, str | float] = {"cmma": Z_95, "the KPI": "kpi", "the north star": "north_star"}


def _replicate(world: World, rng: Generator) -> Measures:
    drawn = world.draw(rng)
    archive = drawn.archive
    found = replay(
        archive, folds_of(archive, archive.experiment.astype(float)), screen(archive), Z_95, "auto", robust=True
    )
    measures: Measures = {"clear lead": found.gain(Z_95, "kpi").ci[0] > 0}
    for name, rule in _RULES.items():
        gain, truth = found.gain(rule), float(drawn.true_effects[found.trials] @ found.rules[rule].ships)
        covered = gain.ci[0] <= truth <= gain.ci[1]
        measures |= {f"{name} gain": truth, f"{name} error": gain.value - truth, f"{name} gain coverage": covered}
    return measures


def _planned(world: World, rng: Generator) -> Measures:
    """Tests that raise the cause by 1% get the planned traffic. Their direct effects and followers vary as usual."""
    learnt, levels = fit_blend(screen(world.draw(rng).archive)), world.usual_levels(4)
    blend, names, count = learnt.blend, learnt.metrics, 400
    planned = blend.covariance[1] / blend.covariance[1, 1] * 0.01 * levels[1]
    true = np.column_stack(list(world.true_effects(rng, count).values()))
    true = (true + np.outer(0.01 - true[:, 1], [world.elasticity, 1, 0.7, 0])) * levels
    sd = np.sqrt(blend.noise.diagonal())
    noise = world.noise_correlation(names) * np.outer(sd, sd)
    on_kpi, with_forecast = traffic_for_power(blend, planned, Z_95)
    luck = rng.multivariate_normal(0 * sd, noise, count)
    measures = {"decided on the kpi": float(np.mean(true[:, 0] * on_kpi**0.5 + luck[:, 0] > Z_95 * sd[0]))}
    if np.isfinite(with_forecast):
        given = np.where(world.has_covariances | np.eye(len(sd), dtype=bool), noise, np.nan) / with_forecast
        found = predict(blend, true + luck / with_forecast**0.5, np.broadcast_to(given, (count, *given.shape)))
        measures["decided by forecast"] = float(np.mean(calls(found, 1, Z_95) > 0))
    return measures


_scenario, _plan = partial(scenario, _replicate, share=0.2), partial(scenario, _planned, share=0.1)
_BEST = tuple(f"{name} gain" for name in _RULES)
_COVERS = [Target(f"{name} gain coverage", f"coverage for {name}", 0.9) for name in _RULES]
_HONEST = (*(Target(Ratio(f"{name} error", _BEST), f"bias for {name}", -0.1, 0.1) for name in _RULES), *_COVERS)
_NO_LEAD = Target("clear lead", "cmma has a clear lead", high=0.05)
_DECIDED = tuple(Target(f"decided {how}", f"decided {how}", 0.7, 0.9) for how in ("on the kpi", "by forecast"))
_PROXY, _AIMED = World(trials=300, kpi_noise=3), Company(trials=300, kpi_noise=2)
_DECOY = World(trials=300, elasticity=0, direct=0.003, shared_noise=0.8)

SCENARIOS = (
    _scenario("replay: a noisy KPI", _PROXY, *_HONEST, replace(_NO_LEAD, high=np.inf)),
    _scenario("replay: that KPI, no covariances", replace(_PROXY, has_covariances=False), *_HONEST),
    _scenario("replay: tests aim at one thing", _AIMED, *_HONEST),
    _scenario("replay: candidates only share the KPI's noise", _DECOY, _NO_LEAD, *_HONEST[:2], *_COVERS[:2]),
    _scenario(
        "replay: those candidates, no covariances", replace(_DECOY, has_covariances=False), _NO_LEAD, *_COVERS[:2]
    ),
    _scenario(
        "replay: no test does anything, no covariances",
        replace(_DECOY, direct=0, effect=0.001, own=0.001, has_covariances=False),
        _NO_LEAD,
        *_COVERS[:2],
    ),
    _plan("replay: the traffic of a plan", _PROXY, *_DECIDED),
    _plan("replay: that traffic, no covariances", replace(_PROXY, has_covariances=False), *_DECIDED),
)
