"""The study's scenarios for the impact of launches. Teams ship whatever is significant on the KPI or on its cause."""

from dataclasses import replace
from functools import partial

import numpy as np
from numpy.random import Generator
from scipy import optimize

from cmma.common.limits import Z_95
from cmma.simulation.arms import KPI
from cmma.simulation.rough_worlds import World
from cmma.simulation.scenarios.measures import Measures, Ratio, Target, scenario
from cmma.stats.impact import compound, kpi_posterior
from cmma.stats.screen.screening import screen
from cmma.stats.trials import Floats


def shrunk_alone(effects: Floats, variance: Floats) -> Floats:
    """The posterior means under a normal prior, whose mean and variance are fitted by maximum likelihood."""

    def mean(spread: float) -> float:
        return float(np.average(effects, weights=1 / (variance + spread**2)))

    def deviance(spread: float) -> float:
        return float(np.sum(np.log(variance + spread**2) + (effects - mean(spread)) ** 2 / (variance + spread**2)))

    spread = optimize.minimize_scalar(deviance, bounds=(0, 2 * effects.std()), method="bounded").x
    return mean(spread) + (effects - mean(spread)) * spread**2 / (variance + spread**2)


def _replicate(world: World, rng: Generator) -> Measures:
    drawn = world.draw(rng)
    archive, level = drawn.archive, world.usual_levels(1)[0]
    z = np.array([archive.effect(name) / np.sqrt(archive.variance(name)) for name in (KPI, "cause")])
    shipped, screening = (z > Z_95).any(axis=0), screen(archive)
    found = kpi_posterior(screening).take(shipped & ~screening.discordant)
    log_total, se = compound(found.mean / level, found.variance / level**2, found.loadings / level)
    # A shipped trial that is set aside is missing from the estimate, and not from the truth.
    truth = np.prod(1 + drawn.true_effects[shipped] / level) - 1
    totals = {
        "total": np.expm1(log_total),
        "raw": np.prod(1 + archive.effect(KPI)[shipped] / level) - 1,
        "alone": np.prod(1 + shrunk_alone(archive.effect(KPI), archive.variance(KPI))[shipped] / level) - 1,
    }
    return {
        "true total": truth,
        "total coverage": abs(log_total - np.log1p(truth)) < Z_95 * se,
        **{f"{name} error": total - truth for name, total in totals.items()},
        **{f"{name} squared error": (total - truth) ** 2 for name, total in totals.items()},
    }


_scenario = partial(scenario, _replicate, share=0.3)
_COVERS = Target("total coverage", "coverage", 0.88, 0.98)
_ALL = (
    Target(Ratio("total error", ("true total",)), "bias, over the true total", -0.1, 0.1),
    _COVERS,
    Target(Ratio("total", ("raw",), rmse=True), "RMSE over the raw sum's", high=0.5),
    Target(Ratio("total", ("alone",), rmse=True), "RMSE over that of the KPI shrunk alone", high=0.5),
)
# The KPI's usual standard error is 1%, and the candidates' 0.17%.
_NOISY_KPI = World(trials=200, kpi_noise=4, effect=0.005)
_NO_WORSE = replace(_ALL[-1], high=1.15)

SCENARIOS = (
    _scenario("impact: 200 tests, a noisy KPI", _NOISY_KPI, *_ALL),
    _scenario("impact: the same without covariances", replace(_NOISY_KPI, has_covariances=False), *_ALL),
    _scenario("impact: the same with outages in 4%", replace(_NOISY_KPI, outages=0.04), *_ALL),
    _scenario("impact: no link, normal effects", replace(_NOISY_KPI, elasticity=0, direct=0.006), _NO_WORSE, _COVERS),
    _scenario(
        "impact: no link, heavy-tailed effects",
        replace(_NOISY_KPI, elasticity=0, direct=0.006, heavy_direct=True),
        _NO_WORSE,
    ),
)
