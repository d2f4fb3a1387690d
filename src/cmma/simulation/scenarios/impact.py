"""The study's scenarios for the impact of launches. Teams ship whatever is significant on the KPI or on its cause."""

from dataclasses import replace
from datetime import date, timedelta
from functools import partial

import numpy as np
from numpy.random import Generator
from scipy import optimize

from cmma.common.limits import Z_95
from cmma.result.impact import Holdout, Launch, by_reach, total_of, with_claim
from cmma.simulation.arms import KPI
from cmma.simulation.company_worlds import Company
from cmma.simulation.rough_worlds import World
from cmma.simulation.scenarios.measures import Measures, Ratio, Target, scenario
from cmma.stats.forecast.learn import fit_blend
from cmma.stats.impact import compound
from cmma.stats.parts import Quantity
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
    found = fit_blend(screening).past.take(shipped & ~screening.discordant)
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


def _for_the_company(world: Company, rng: Generator) -> Measures:
    """Launches reach 2% to 60% of the KPI. A holdout spans them all, and its error is a twentieth of their total."""
    drawn = world.draw(rng)
    archive, level = drawn.archive, world.usual_levels(1)[0]
    z = np.array([archive.effect(name) / np.sqrt(archive.variance(name)) for name in (KPI, "cause")])
    rows, first = np.flatnonzero((z > Z_95).any(axis=0)), date(2025, 1, 1)
    found, days = fit_blend(screen(archive)).past.take(rows), rng.integers(365, size=len(rows))
    reaches, true = 0.02 * 30 ** rng.random(len(rows)), drawn.true_effects[rows] / level
    launches = [
        Launch(
            experiment=str(index),
            arm="b",
            day=first + timedelta(int(days[index])),
            effect=Quantity.around(found.mean[index] / level, found.variance[index] ** 0.5 / level),
            reach=reaches[index],
            loadings=list(found.loadings[index] / level),
        )
        for index in range(len(rows))
    ]
    total, truth = total_of(launches, 1, by_reach), np.prod(1 + reaches * true) - 1
    seen = np.mean([np.prod(1 + reaches * true * (days < day)) - 1 for day in range(365)])
    measures = {
        "true total": truth,
        "total error": total.estimate - truth,
        "total coverage": total.ci[0] < truth < total.ci[1],
    }
    for name, lasting in (("gap where effects last", 1), ("gap where they fade", 0.5)):
        measured = Quantity.around(rng.normal(lasting * seen, abs(seen) / 20), abs(seen) / 20)
        holdout = Holdout(experiment="holdout", start=first, end=first + timedelta(364), measured=measured)
        gap = with_claim(holdout, launches, 1).gap
        measures[name] = bool(gap and gap.ci[0] * gap.ci[1] > 0)
    return measures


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
_AREAS = Company(odd_slope=0, moves="normal", kpi_noise=2)
_COMPANY = (
    replace(_ALL[0], low=-0.07, high=0.07),
    replace(_COVERS, low=0.9),
    Target("gap where effects last", "a holdout's gap is clear, where effects last", high=0.07),
    Target("gap where they fade", "where they fade to half", low=0.8),
)
_company = partial(scenario, _for_the_company, share=0.3)

SCENARIOS = (
    _company("impact: reaches, and an area where the cause does nothing", _AREAS, *_COMPANY),
    _company(
        "impact: there it does harm, no covariances", replace(_AREAS, odd_slope=-0.5, has_covariances=False), *_COMPANY
    ),
    _company("impact: reaches and areas, tests aim at one thing", replace(_AREAS, moves="aimed"), *_COMPANY),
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
