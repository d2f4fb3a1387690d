"""The study's scenarios for forecasts, judged on new trials that the blend has not seen."""

from dataclasses import replace
from functools import cache, partial

import numpy as np
from numpy.random import Generator

from cmma.simulation.arms import effects_and_noise
from cmma.simulation.rough_worlds import World
from cmma.simulation.scenarios.measures import Measures, Ratio, Target, scenario
from cmma.stats.forecast.blend import blend_metrics, blend_of
from cmma.stats.forecast.decide import calls
from cmma.stats.forecast.predict import predict
from cmma.stats.screen.screening import screen
from cmma.stats.trials import Floats

_Z, _NEW_TRIALS = 1.96, 1000


@cache
def _true_covariance(world: World) -> Floats:
    """From a million draws, in the units of the world's usual levels."""
    true = world.true_effects(np.random.default_rng(0), 1_000_000)
    return np.cov(np.array(list(true.values())) * world.usual_levels(len(true))[:, None])


def _replicate(world: World, rng: Generator) -> Measures:
    screening = screen(world.draw(rng).archive)
    assert screening.model is not None
    metrics = blend_metrics(screening.archive, screening.model)
    blend = blend_of(screening.archive, screening.model, metrics)
    sound = replace(world, trials=_NEW_TRIALS, logging=0, outages=0)
    new = sound.draw(rng)
    (effects, noise), truth = effects_and_noise(new.archive, metrics), new.true_effects
    margins = effects / np.sqrt(np.diagonal(noise, axis1=1, axis2=2))

    found = predict(blend, effects, screening.noise_factor * noise, _Z)
    shipped, errors = calls(found, 1, _Z) > 0, found.estimate - truth

    # The best rule on a blend's z-score, for one who knows the true covariance.
    known = _true_covariance(sound)
    rule = np.linalg.solve(known + (1 + _Z**2) * noise, known[0])
    by_known = np.sum(rule * effects, axis=1) > _Z * np.sqrt(np.einsum("ki,kij,kj->k", rule, noise, rule))
    return {
        "blend gain": float(truth @ shipped),
        "known gain": float(truth @ by_known),
        **{f"{name} alone gain": float(truth @ (margins[:, index] > _Z)) for index, name in enumerate(metrics)},
        "forecast squared error": float(np.mean(errors**2)),
        "measured squared error": float(np.mean((effects[:, 0] - truth) ** 2)),
        "forecast coverage": float(np.mean(np.abs(errors) < _Z * found.se)),
        "harmful ships": float(np.mean(truth[shipped] < 0)) if shipped.any() else np.nan,
    }


def _of_known(least: float) -> Target:
    return Target(Ratio("blend gain", ("known gain",)), "gain over that with the true covariance", low=least)


_scenario = partial(scenario, _replicate, share=0.3)
_ALONE = tuple(f"{name} alone gain" for name in ("kpi", "cause", "second cause", "bystander", "unrelated"))
_COVERS = Target("forecast coverage", "coverage", 0.9, 0.98)
# The KPI's usual standard error is 0.25%, and the candidates' 0.17%.
_NOISY_KPI = World(second_cause=0.4, kpi_noise=6 * 0.17 / 0.25)

SCENARIOS = (
    _scenario(
        "forecasts: a KPI six times as noisy as its two causes",
        _NOISY_KPI,
        _of_known(0.93),
        Target(Ratio("blend gain", _ALONE), "gain over the best single metric's", low=1),
        Target(Ratio("forecast", ("measured",), rmse=True), "RMSE over the measured KPI's", high=0.25),
        _COVERS,
    ),
    _scenario(
        "forecasts: the same with outages and logging changes",
        replace(_NOISY_KPI, outages=0.03, logging=0.03),
        _of_known(0.9),
        _COVERS,
    ),
    _scenario(
        "forecasts: 50 tests, no link, shared noise",
        World(trials=50, elasticity=0, direct=0.003, heavy_direct=True),
        Target(Ratio("blend gain", _ALONE[:1]), "gain over the KPI's alone", low=0.95),
        _COVERS,
    ),
    _scenario("forecasts: the noisy KPI, 50 tests", replace(_NOISY_KPI, trials=50), _COVERS),
    _scenario("forecasts: the noisy KPI, 500 tests", replace(_NOISY_KPI, trials=500), _COVERS),
    _scenario("forecasts: a precise KPI, 150 tests", World(), _COVERS),
)
