"""The study's scenarios on next steps: an archive ties, a team does as advised, and the model is fitted again."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.random import Generator

from cmma.simulation.arms import with_gaps
from cmma.simulation.rough_worlds import World
from cmma.simulation.scenarios.measures import Measures, Target, judge, scenario, screen_and_decide
from cmma.stats.archive import Archive
from cmma.stats.trials import Floats
from cmma.stats.verdict.next_steps import Step, plan_steps, reached_se

# A replicate draws up to this many archives to find one that ties.
_DRAWS = 10
# A team misses the advised move by this log spread, and moves each other metric by this share of it, either way.
_MISS, _SPILL = 0.3, 0.1
_ADVISED, _ORDINARY = "settled by the advice", "settled by ordinary tests"


def _steps_if_tied(archive: Archive) -> list[Step] | None:
    screening, decision = screen_and_decide(archive)
    return plan_steps(screening.archive, screening.model, decision) if decision.status == "tie" else None


def _cause_wins(archive: Archive) -> float:
    return judge(screen_and_decide(archive)[1], ())["cause wins"]


def _designed(world: World, rng: Generator, archive: Archive, step: Step) -> Archive:
    """The advised tests as a team would run them: of the advised size, with moves that miss and spill over."""
    names, tests = list(archive.metrics), step.tests or 0
    levels = np.array([archive.baselines[name] for name in names])
    true = np.zeros((tests, len(names)))
    for row, name in zip(true, list(step.moves) * (tests // len(step.moves)), strict=True):
        move = step.moves[name] / archive.baselines[name] * rng.lognormal(0, _MISS)
        row[:] = rng.normal(0, _SPILL * abs(move), len(names))
        row[names.index(name)] = move
    true[:, 0] = true @ [world.elasticities.get(name, 0) for name in names] + rng.normal(0, world.direct, tests)
    se = np.array([reached_se(archive, name) for name in names], float)
    noise = world.noise_correlation(names) * np.outer(se, se)
    effects = true * levels + rng.multivariate_normal(0 * se, noise, tests)
    return replace(
        archive,
        experiment=np.arange(tests),
        effects=dict(zip(names, effects.T, strict=True)),
        noise={(a, b): np.full(tests, noise[names.index(a), names.index(b)]) for a, b in archive.noise},
        control_share=np.full(tests, 0.5),
        null_variance={name: np.full(tests, error**2) for name, error in zip(names, se, strict=True)},
        levels=dict(zip(names, (levels + effects / 2).T, strict=True)),
    )


def _joined(old: Archive, new: Archive) -> Archive:
    def both(first: Mapping[Any, Floats], second: Mapping[Any, Floats]) -> dict[Any, Floats]:
        return {key: np.append(values, second[key]) for key, values in first.items()}

    return replace(
        old,
        experiment=np.append(old.experiment, new.experiment + old.experiment.max() + 1),
        effects=both(old.effects, new.effects),
        noise=both(old.noise, new.noise),
        control_share=np.append(old.control_share, new.control_share),
        null_variance=both(old.null_variance, new.null_variance),
        levels=both(old.levels, new.levels),
    )


def _experiments(world: World, rng: Generator) -> Measures:
    """The first tie says how often tests are advised, and the first with such advice says how well they do."""
    measures: Measures = {}
    for _ in range(_DRAWS):
        if (steps := _steps_if_tied(archive := world.draw(rng).archive)) is not None:
            step = next((step for step in steps if step.kind == "experiment"), None)
            measures.setdefault("advised", step is not None)
            if step:
                return measures | _after_tests(world, rng, archive, step)
    return measures


def _after_tests(world: World, rng: Generator, archive: Archive, step: Step) -> Measures:
    tests = step.tests or 0
    advised = _cause_wins(_joined(archive, _designed(world, rng, archive, step)))
    usual = replace(world, trials=tests + 1).draw(rng).archive.take(np.arange(tests))
    ordinary = _cause_wins(_joined(archive, usual))
    return {"tests": tests, _ADVISED: advised, _ORDINARY: ordinary, "lead": advised - ordinary}


def _backfill(world: World, rng: Generator) -> Measures:
    """The cause took the place of its bystander halfway through the archive."""
    for _ in range(_DRAWS):
        full = world.draw(rng).archive
        is_early = full.experiment < np.median(full.experiment)
        gaps = {"cause": is_early, "bystander": ~is_early}
        if (steps := _steps_if_tied(with_gaps(full, gaps))) is not None:
            break
    else:
        return {}
    if not (steps and (step := steps[0]).kind == "backfill"):
        return {"advised": False}
    is_filled = np.isin(np.arange(len(is_early)), step.trials)
    left = {name: empty & ~(is_filled & (name in step.metrics)) for name, empty in gaps.items()}
    return {"advised": True, _ADVISED: _cause_wins(with_gaps(full, left))}


_SETTLED = Target(_ADVISED, "the advice settles it rightly", 0.75)
_TARGETS = (
    _SETTLED,
    Target(_ORDINARY, "as many ordinary tests do"),
    Target("lead", "the advice's lead", 0.2),
    Target("advised", "tests are advised"),
)
_CLOSE = World(trials=60, own=0.0003)
_TIES = {
    "a close follower": _CLOSE,
    "two followers and no covariances": replace(_CLOSE, bystanders=2, has_covariances=False),
    "30 trials and a noisy KPI": World(trials=30, own=0.0008, kpi_noise=1.5),
    "outages and logging changes": replace(_CLOSE, trials=100, outages=0.03, logging=0.03),
    "two causes, one twice as strong": World(trials=50, second_cause=0.3, bystanders=0),
}
_FIRST = Target("advised", "a backfill comes first", 0.9)

SCENARIOS = (
    *(
        scenario(_experiments, f"a tie, then the advised tests: {name}", world, *_TARGETS, share=0.1)
        for name, world in _TIES.items()
    ),
    scenario(_backfill, "a tie from a gap, then the advised backfill", World(), _FIRST, _SETTLED, share=0.1),
)
