"""The study's scenarios for decisions on young tests, which are looked at every week for four weeks."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from cmma.common.limits import Z_95
from cmma.simulation.arms import KPI, ArmMoments, to_archive, with_covariances
from cmma.simulation.rough_worlds import World
from cmma.simulation.scenarios.forecasts import COVERS, OF_KNOWN, SAFE, covers, true_blend
from cmma.simulation.scenarios.measures import Measures, Scenario, Target, scenario
from cmma.stats.archive import Archive
from cmma.stats.forecast.ageing import Ageing, fit_ageing
from cmma.stats.forecast.decide import calls, guardrail_room
from cmma.stats.forecast.learn import fit_blend, measured
from cmma.stats.forecast.posterior import predict
from cmma.stats.screen.screening import for_forecasts, screen
from cmma.stats.trials import Floats

WEEKS, _PAST, _NEW = np.arange(1, 5), 200, 400
# The share of the first week's bump that a test's totals still have after each week.
_MEAN_BUMP = np.cumsum(0.5 ** (WEEKS - 1)) / WEEKS
_BUMP_LEFT = (_MEAN_BUMP - _MEAN_BUMP[-1]) / (_MEAN_BUMP[0] - _MEAN_BUMP[-1])


@dataclass(frozen=True)
class YoungWorld:
    """Tests whose metrics all add up over time. A test's true effect is that of its four weeks together.

    Attributes:
        mature: Gives the true effects, and the noise at the end.
        novelty: The mean bump on the cause in the first week, as a share of its level. It halves each week.
        is_skewed: Whether the bump is lognormal among tests. Otherwise it is normal, with half its mean as its spread.
        on_kpi: The share of the bump that the KPI shows.
        has_snapshots: Without them, a test waits for its fourth week, as all past tests ran for four.
    """

    mature: World
    novelty: float = 0.0
    is_skewed: bool = False
    on_kpi: float = 0.0
    has_snapshots: bool = True

    def reach(self, names: list[str]) -> Floats:
        """(m,), each metric's share of the bump."""
        return np.array([{KPI: self.on_kpi, "cause": 1, "bystander": 0.7}.get(name, 0) for name in names])

    def true_ageing(self, week: int, names: list[str]) -> Ageing:
        """The bump's mean and covariance in this week, at the usual levels."""
        bump = self.novelty * _BUMP_LEFT[week - 1] * self.reach(names) * self.mature.usual_levels(len(names))
        spread = np.expm1(1) if self.is_skewed else 0.25
        return Ageing(age=7 * week, offset=bump, slopes=np.eye(len(names)), novelty=spread * np.outer(bump, bump))

    def draw(self, rng: Generator, count: int) -> tuple[list[ArmMoments], Floats]:
        """The cumulative arms after each week, each control before its treatment; and the true effects on the KPI."""
        true = self.mature.true_effects(rng, count)
        names, effects = list(true), np.column_stack(list(true.values()))
        bump = self.novelty * (rng.lognormal(-0.5, 1, count) if self.is_skewed else rng.normal(1, 0.5, count))
        levels = self.mature.usual_levels(len(names)) * rng.lognormal(0, 0.3, (count, 1)).repeat(2, axis=0)
        n = (2e6 * rng.lognormal(0, 1.2, count)).round().repeat(2)
        sd = self.mature.unit_sd(names) * levels
        correlation, noise, weekly = self.mature.noise_correlation(names), np.zeros_like(sd), []
        for share, novel in zip(WEEKS / WEEKS[-1], _BUMP_LEFT, strict=True):
            noise += rng.standard_normal(sd.shape) @ np.linalg.cholesky(correlation).T / np.sqrt(len(WEEKS))
            means = share * levels
            means[1::2] *= 1 + effects + novel * np.outer(bump, self.reach(names))
            covariances = share * correlation * sd[:, :, None] * sd[:, None, :]
            weekly.append(ArmMoments(names, n, means + noise * sd / np.sqrt(n)[:, None], covariances))
        return weekly, true[KPI]


def _archive(world: YoungWorld, arms: ArmMoments) -> Archive:
    count = len(arms.n) // 2
    return with_covariances(to_archive(arms, np.full(count, 2)), np.full(count, world.mature.has_covariances))


def _relative(world: YoungWorld, arms: ArmMoments, levels: Floats) -> tuple[Floats, Floats]:
    """Effects and noise as shares of each control's level, times these `levels` (m,)."""
    (effects, noise), factors = measured(_archive(world, arms), arms.terms), levels / arms.means[::2]
    return effects * factors, noise * factors[:, :, None] * factors[:, None, :]


def _replicate(world: YoungWorld, rng: Generator) -> Measures:
    past, (new, truth) = world.draw(rng, _PAST)[0], world.draw(rng, _NEW)
    archive, names = _archive(world, past[-1]), list(past[-1].terms)
    screening = for_forecasts(archive, screen(archive))
    blend, levels = fit_blend(screening).blend, np.array([archive.baselines[name] for name in names])
    with_truth = replace(world, mature=replace(world.mature, has_covariances=True))

    def figures(arms: ArmMoments, rows: slice | np.ndarray = np.s_[:]) -> tuple[Floats, Floats]:
        effects, noise = _relative(world, arms, levels)
        return effects[rows], blend.filled(screening.noise_factor * noise[rows])

    decided, coverage, sound = np.zeros((2, _NEW)), [], ~screening.discordant
    for week, then, now in list(zip(WEEKS, past, new, strict=True))[0 if world.has_snapshots else -1 :]:
        is_young = week < WEEKS[-1]
        ageing = fit_ageing(blend, 7.0 * week, figures(then, sound), figures(past[-1], sound)) if is_young else None
        found = predict(blend, *figures(now), ageing=ageing)
        at_usual = _relative(with_truth, now, world.mature.usual_levels(len(names)))
        known = predict(true_blend(world.mature), *at_usual, ageing=world.true_ageing(int(week), names))
        decided = np.where(decided, decided, [calls(found, 1, Z_95), calls(known, 1, Z_95)])
        coverage.append(covers(found, truth * levels[0]))
    return {
        "first coverage": coverage[0],
        "forecast coverage": coverage[-1],
        "ships": np.sum(decided[0] > 0),
        "harmful ships": np.sum(truth[decided[0] > 0] < 0),
        "blend gain": truth @ (decided[0] > 0),
        "known gain": truth @ (decided[1] > 0),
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
    first = [replace(COVERS, statistic="first coverage", label="coverage in week 1")] * world.has_snapshots
    safe = replace(SAFE, high=0.08) if world.is_skewed else SAFE
    return scenario(_replicate, name, world, safe, *first, replace(COVERS, label="in week 4"), OF_KNOWN, share=0.1)


_PRECISE, _NOISY = YoungWorld(World()), YoungWorld(World(kpi_noise=4))
_BUMP, _DIRECT = replace(_NOISY, novelty=0.01), World(kpi_noise=4, direct=0.004)

SCENARIOS = (
    _scenario("no novelty, a precise KPI", _PRECISE),
    _scenario("no novelty, a noisy KPI", _NOISY),
    _scenario("a bump of 1% on the candidates, a noisy KPI", _BUMP),
    _scenario("that bump, no covariances", replace(_BUMP, mature=replace(_NOISY.mature, has_covariances=False))),
    _scenario("that bump, no snapshots", replace(_BUMP, has_snapshots=False)),
    _scenario("that bump, large direct effects", replace(_BUMP, mature=_DIRECT)),
    _scenario(
        "those, no snapshots and no covariances",
        replace(_BUMP, mature=replace(_DIRECT, has_covariances=False), has_snapshots=False),
    ),
    _scenario("a bump of 3% that the KPI shows too", replace(_PRECISE, novelty=0.03, on_kpi=0.6)),
    _scenario("a skewed bump of 1%, a noisy KPI", replace(_BUMP, is_skewed=True, on_kpi=0.6)),
    Scenario(
        "a test at a guardrail's margin",
        _at_the_margin,
        tuple(
            Target(f"holds at {size}", f"looks at which a margin of {size} holds", high=0.05) for size in ("2%", "50%")
        ),
        share=0.05,
    ),
)
