"""The study's scenarios for forecasts, judged on new trials that the blend has not seen."""

from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np
from numpy.random import Generator
from scipy import special

from cmma.common.limits import Z_95
from cmma.simulation.company_worlds import Company
from cmma.simulation.rough_worlds import World
from cmma.simulation.scenarios.measures import Measures, Ratio, Target, scenario
from cmma.stats.archive import Archive
from cmma.stats.forecast.blend import DIRECT_VARIANCES, SIZES, BlendFit, t_mixture
from cmma.stats.forecast.decide import calls, unshrunk
from cmma.stats.forecast.learn import Learnt, fit_blend, measured
from cmma.stats.forecast.posterior import Posterior, Tests, predict
from cmma.stats.forecast.tails import Tails
from cmma.stats.screen.screening import screen
from cmma.stats.trials import Floats

_NEW_TRIALS = 500


@cache
def true_blend(world: World) -> BlendFit:
    """The prior with the world's own parameters, from 20,000 draws of its true effects. Its direct ones are normal."""
    true = world.true_effects(np.random.default_rng(0), 20_000)
    levels = world.usual_levels(len(true))
    effects, size = np.column_stack(list(true.values())) * levels, len(true)
    slopes = np.array([world.elasticities.get(name, 0) for name in true]) * levels[0] / levels
    noise = np.diag((world.unit_sd(list(true)) * levels / 1000) ** 2)
    blend = BlendFit(
        coef=slopes,
        doubt=np.zeros((size, size)),
        mean=np.zeros(size),
        covariance=np.cov(effects.T),
        is_linked=True,
        reach=0,
        noise=noise,
        chances=np.zeros(0),
    )
    moves = Tests(blend, effects, np.broadcast_to(noise, (len(effects), size, size))).moves(effects)
    sizes = Tails.before_the_kpi(moves, np.ones(len(effects)), 1).sizes
    direct = t_mixture(DIRECT_VARIANCES, np.full(len(SIZES), (world.direct * levels[0] / blend.units[0]) ** 2), 100)
    return blend.model_copy(update={"chances": sizes[:, None] * direct})


def covers(posterior: Posterior, truth: Floats) -> float:
    """The share of the 95% intervals that hold the truth."""
    return float(np.mean(np.abs(special.ndtri(posterior.chance_below(truth))) < Z_95))


def _forecast(learnt: Learnt, new: Archive) -> Posterior:
    areas = new.covariates[learnt.blend.covariate] if learnt.blend.covariate else [None]
    return predict(learnt.blend, *measured(new, learnt.metrics), list(areas))


def _replicate(world: World, rng: Generator) -> Measures:
    learnt, sound = fit_blend(screen(world.draw(rng).archive)), replace(world, logging=0, outages=0)
    new = replace(sound, trials=_NEW_TRIALS).draw(rng)
    found, truth = _forecast(learnt, new.archive), new.true_effects
    effects, noise = measured(new.archive, new.archive.metrics)
    shipped, alone = calls(found, 1, Z_95) > 0, effects > Z_95 * np.sqrt(np.einsum("kii->ki", noise))
    return {
        "blend gain": float(truth @ shipped),
        "known gain": float(truth @ (calls(predict(true_blend(sound), effects, noise), 1, Z_95) > 0)),
        "kpi alone gain": float(truth @ alone[:, 0]),
        "forecast squared error": float(np.mean((found.estimate - truth) ** 2)),
        "measured squared error": float(np.mean((effects[:, 0] - truth) ** 2)),
        "forecast coverage": covers(found, truth),
        "ships": shipped.sum(),
        "harmful ships": np.sum(truth[shipped] < 0),
    }


def _in_areas(world: Company, rng: Generator) -> Measures:
    """New tests of the odd area are forecast by it, and as if they were of an area that has no past tests."""
    past, new = world.draw(rng).archive, replace(world, trials=_NEW_TRIALS).draw(rng)
    learnt, truth, is_odd = fit_blend(screen(past)), new.true_effects, new.archive.covariates["area"] == "e-mail"
    unnamed = fit_blend(screen(replace(past, covariates={})))
    unknown = replace(new.archive, covariates={"area": np.full(len(truth), "new")})
    by_area, by_all, as_new = (
        calls(_forecast(*pair), 1, Z_95) > 0
        for pair in ((learnt, new.archive), (unnamed, new.archive), (learnt, unknown))
    )
    return {
        "harm there": float(np.mean((by_area & (truth < 0))[is_odd])),
        "harm in a new area": float(np.mean((as_new & (truth < 0))[is_odd])),
        "gain by area": float(truth @ by_area),
        "gain without areas": float(truth @ by_all),
    }


@dataclass(frozen=True)
class _LateGuardrail:
    """The KPI of `world` stands for a guardrail that no running test has yet."""

    world: World
    margin: float


def _at_the_margin(late: _LateGuardrail, rng: Generator) -> Measures:
    """New tests are drawn like the past ones. Those count whose true harm is within a twentieth of the margin."""
    learnt, new = fit_blend(screen(late.world.draw(rng).archive)), replace(late.world, trials=8000).draw(rng)
    limit = -late.margin * late.world.usual_levels(1)[0]
    effects, noise = measured(new.archive, learnt.metrics)
    effects[:, 0], at_margin, harmless = np.nan, np.abs(new.true_effects / limit - 1) < 0.05, new.true_effects >= 0
    harmless[100:] = False
    measures = {}
    for name, rows in (("holds at the margin", at_margin), ("holds without harm", harmless)):
        estimate, se = unshrunk(learnt.blend, predict(learnt.blend, effects[rows], noise[rows]))
        measures[name] = float(np.mean(estimate - Z_95 * se > limit))
    return measures


_scenario, _areas = partial(scenario, _replicate, share=0.2), partial(scenario, _in_areas, share=0.2)
COVERS = Target("forecast coverage", "coverage", 0.9, 0.98)
SAFE = Target(Ratio("harmful ships", ("ships",)), "shipped tests that do harm", high=0.05)
OF_KNOWN = Target(Ratio("blend gain", ("known gain",)), "gain over that with the true parameters", low=0.8)
_OVER_KPI = Target(Ratio("blend gain", ("kpi alone gain",)), "gain over the KPI's alone")
# The KPI's usual standard error is 0.25%, and the candidates' 0.17%.
_NOISY_KPI = World(second_cause=0.4, kpi_noise=6 * 0.17 / 0.25)
_REVERSED = Company(trials=120, moves="normal", effect=0.02, touch=0, odd_slope=-0.4, kpi_noise=4)
_NO_HARM = Target("harm there", "its running tests that ship and do harm", high=0.03)
_AS_NEW = Target("harm in a new area", "the same, if it had no past tests")
_COSTS_LITTLE = Target(Ratio("gain by area", ("gain without areas",)), "gain over that without areas", low=0.9)
_HOLDS = (
    Target("holds at the margin", "it holds at its margin", high=0.07),
    Target("holds without harm", "without harm"),
)

SCENARIOS = (
    _scenario(
        "forecasts: a KPI six times as noisy as its two causes",
        _NOISY_KPI,
        *(OF_KNOWN, _OVER_KPI, SAFE, COVERS),
        Target(Ratio("forecast", ("measured",), rmse=True), "RMSE over the measured KPI's"),
    ),
    _scenario(
        "forecasts: the same with outages and logging changes",
        replace(_NOISY_KPI, outages=0.03, logging=0.03),
        *(OF_KNOWN, SAFE, COVERS),
    ),
    _scenario(
        "forecasts: 50 tests, no link, shared noise",
        World(trials=50, elasticity=0, direct=0.003, heavy_direct=True),
        *(_OVER_KPI, SAFE, COVERS),
    ),
    _scenario("forecasts: the noisy KPI, 50 tests", replace(_NOISY_KPI, trials=50), SAFE, COVERS),
    _scenario("forecasts: the noisy KPI, 500 tests", replace(_NOISY_KPI, trials=500), OF_KNOWN, SAFE, COVERS),
    _scenario("forecasts: a precise KPI, 150 tests", World(), OF_KNOWN, _OVER_KPI, SAFE, COVERS),
    _scenario("forecasts: tests aim at one thing, half do nothing", Company(kpi_noise=2), _OVER_KPI, SAFE, COVERS),
    _areas("forecasts: the slope is reversed in an area of 30 tests", _REVERSED, _NO_HARM, _AS_NEW),
    _areas("forecasts: that area, aimed tests", replace(_REVERSED, moves="aimed", odd_slope=-1), _NO_HARM, _AS_NEW),
    _areas("forecasts: four areas that are alike", replace(_REVERSED, odd_slope=1), _COSTS_LITTLE),
    _areas("forecasts: those areas, aimed tests", Company(odd_slope=1, kpi_noise=2), _COSTS_LITTLE),
    scenario(_at_the_margin, "forecasts: a late guardrail of 0.5%", _LateGuardrail(World(), 0.005), *_HOLDS, share=0.2),
    scenario(
        _at_the_margin,
        "forecasts: one of 1%, with large direct effects",
        _LateGuardrail(World(direct=0.003), 0.01),
        *_HOLDS,
        share=0.2,
    ),
)
