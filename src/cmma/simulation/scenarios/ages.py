"""The study's scenarios for decisions on young tests, which are looked at every week for four weeks."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from cmma.common.limits import Z_95
from cmma.simulation.arms import KPI, ArmMoments, effects_and_noise, to_archive
from cmma.simulation.rough_worlds import World
from cmma.simulation.scenarios.measures import Measures, Scenario, Target, scenario
from cmma.stats.archive import Archive
from cmma.stats.forecast.ageing import fit_ageing
from cmma.stats.forecast.blend import blend_metrics, blend_of
from cmma.stats.forecast.decide import calls, guardrail_room
from cmma.stats.forecast.predict import predict
from cmma.stats.screen.screening import for_forecasts, screen
from cmma.stats.trials import Floats

WEEKS, _PAST, _NEW = np.arange(1, 5), 200, 1000


@dataclass(frozen=True)
class YoungWorld:
    """Tests whose metrics all add up over time. A test's true effect is that of its four weeks together.

    Attributes:
        mature: Gives the true effects, and the noise at the end.
        novelty: The mean bump on the cause in the first week, as a share of its level. It halves each week.
        is_skewed: Whether the bump is lognormal among tests. Otherwise it is normal, with half its mean as its spread.
        on_kpi: The share of the bump that the KPI shows.
    """

    mature: World
    novelty: float = 0.0
    is_skewed: bool = False
    on_kpi: float = 0.0

    def draw(self, rng: Generator, count: int) -> tuple[list[ArmMoments], Floats]:
        """The cumulative arms after each week, each control before its treatment; and the true effects on the KPI."""
        true = self.mature.true_effects(rng, count)
        names, effects = list(true), np.column_stack(list(true.values()))
        bump = self.novelty * (rng.lognormal(-0.5, 1, count) if self.is_skewed else rng.normal(1, 0.5, count))
        reach = [{KPI: self.on_kpi, "cause": 1, "bystander": 0.7}.get(name, 0) for name in names]
        left = np.cumsum(0.5 ** (WEEKS - 1)) / WEEKS
        levels = self.mature.usual_levels(len(names)) * rng.lognormal(0, 0.3, (count, 1)).repeat(2, axis=0)
        n = (2e6 * rng.lognormal(0, 1.2, count)).round().repeat(2)
        sd = self.mature.unit_sd(names) * levels
        correlation, noise, weekly = self.mature.noise_correlation(names), np.zeros_like(sd), []
        for share, novel in zip(WEEKS / WEEKS[-1], (left - left[-1]) / (left[0] - left[-1]), strict=True):
            noise += rng.standard_normal(sd.shape) @ np.linalg.cholesky(correlation).T / np.sqrt(len(WEEKS))
            means = share * levels
            means[1::2] *= 1 + effects + novel * np.outer(bump, reach)
            covariances = share * correlation * sd[:, :, None] * sd[:, None, :]
            weekly.append(ArmMoments(names, n, means + noise * sd / np.sqrt(n)[:, None], covariances))
        return weekly, true[KPI]


def _relative(arms: ArmMoments, past: Archive, metrics: list[str]) -> tuple[Floats, Floats]:
    """Effects and noise as shares of each control's level, times the baselines of the `past`."""
    effects, noise = effects_and_noise(to_archive(arms, np.full(len(arms.n) // 2, 2)), metrics)
    factors = [past.baselines[name] for name in metrics] / arms.means[::2, [arms.terms.index(m) for m in metrics]]
    return effects * factors, noise * factors[:, :, None] * factors[:, None, :]


def _replicate(world: YoungWorld, rng: Generator) -> Measures:
    past, (new, truth) = world.draw(rng, _PAST)[0], world.draw(rng, _NEW)
    archive = to_archive(past[-1], np.full(_PAST, 2))
    screening = for_forecasts(archive, screen(archive))
    assert screening.model is not None
    metrics = blend_metrics(screening.archive, screening.model)
    blend, sound = blend_of(screening.archive, screening.model, metrics), ~screening.discordant

    def measured(arms: ArmMoments, rows: slice | np.ndarray = np.s_[:]) -> tuple[Floats, Floats]:
        effects, noise = _relative(arms, archive, metrics)
        return effects[rows], screening.noise_factor * noise[rows]

    truth, decided, lowest, measures = truth * archive.baselines[KPI], np.zeros(_NEW), np.inf, {}
    for week, then, now in zip(WEEKS, past, new, strict=True):
        ageing = (
            None
            if then is past[-1]
            else fit_ageing(blend, 7.0 * week, measured(then, sound), measured(past[-1], sound))
        )
        prediction = predict(blend, *measured(now), Z_95, ageing=ageing)
        call = calls(prediction, 1, Z_95)
        decided, lowest = np.where(decided, decided, call), prediction.estimate[call > 0].min(initial=lowest)
        measures[f"week {week} coverage"] = float(np.mean(np.abs(prediction.estimate - truth) < Z_95 * prediction.se))
    return measures | {
        "harmful ships": float(np.mean(truth[decided > 0] < 0)),
        "ships without a gain": lowest <= 0,
        "ships": float(np.mean(decided > 0)),
    }


def _at_the_margin(rng: Generator) -> Measures:
    """A count with a mean of 0.05 in 20,000 units an arm, which the treatment raises by exactly its margin."""
    measures, units = {}, 20_000
    for margin in (0.02, 0.5):
        control, treatment = rng.poisson(0.05 * units * np.array([[1], [1 + margin]]), (2, _NEW)) / units
        looks = zip(treatment - control, np.sqrt((treatment + control) / units), control, strict=True)
        measures[f"holds at {margin:.0%}"] = float(
            np.mean([guardrail_room(*look, margin, -1) > Z_95 for look in looks])
        )
    return measures


def _scenario(name: str, world: YoungWorld) -> Scenario:
    targets = (
        *(Target(f"week {week} coverage", f"coverage in week {week}", 0.9, 0.98) for week in WEEKS),
        Target("harmful ships", "shipped tests that do harm", high=0.1 if world.is_skewed else 0.05),
        Target("ships without a gain", "any ship with a forecast of 0 or less", high=0),
    )
    return scenario(_replicate, name, world, *targets, share=0.2)


_PRECISE, _NOISY = YoungWorld(World()), YoungWorld(World(kpi_noise=4))

SCENARIOS = (
    _scenario("no novelty, a precise KPI", _PRECISE),
    _scenario("no novelty, a noisy KPI", _NOISY),
    _scenario("a bump of 1% on the candidates, a noisy KPI", replace(_NOISY, novelty=0.01)),
    _scenario("a bump of 3% that the KPI shows too", replace(_PRECISE, novelty=0.03, on_kpi=0.6)),
    _scenario("a skewed bump of 1%, a noisy KPI", replace(_NOISY, novelty=0.01, is_skewed=True, on_kpi=0.6)),
    Scenario(
        "a test at a guardrail's margin",
        _at_the_margin,
        tuple(
            Target(f"holds at {size}", f"looks at which a margin of {size} holds", high=0.05) for size in ("2%", "50%")
        ),
        share=0.05,
    ),
)
