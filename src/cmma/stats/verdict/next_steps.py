"""The steps that would settle a tie, or find a north star where there is none."""

import math
from bisect import bisect_left
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from scipy import special

from cmma.stats.archive import Archive
from cmma.stats.estimators.relevance import LEVEL, MIN_STRENGTH
from cmma.stats.model import priors
from cmma.stats.model.causes import Model
from cmma.stats.model.posterior import Group
from cmma.stats.trials import MIN_SPARE_FAMILIES
from cmma.stats.verdict import information
from cmma.stats.verdict.decision import Decision
from cmma.stats.verdict.preposterior import Question, is_gap, pose

MOST_STEPS = 3

Kind = Literal["experiment", "backfill", "candidate", "covariances", "either"]
# What a step is for: which member of a driver is the cause; which driver has the larger lift, and the same without
# baselines; whether a candidate is a cause; passing the relevance test; having enough trials; an unlisted cause; a
# leader that may follow the KPI; a leader that is hard to move; and no candidate that helps.
Aim = Literal["cause", "rank", "no_lifts", "link", "relevance", "trials", "unlisted", "upstream", "easier", "no_cause"]


@dataclass(frozen=True)
class Step:
    """One thing to do.

    Attributes:
        chance: That the step reaches its aim.
        tests: How many to run, shared evenly among the `moves`. With "either", these two are of the tests that are not
            worth running: the most within reason, or the fewest that would do.
        moves: By metric, the improvement in its own units that its tests make, while the other `metrics` stay put.
        trials: The archive's trials to compute the `metrics` for, the most telling first.
    """

    kind: Kind
    aim: Aim
    metrics: Group
    chance: float | None = None
    tests: int | None = None
    moves: Mapping[str, float] = field(default_factory=dict)
    trials: tuple[int, ...] = ()


def plan_steps(archive: Archive, model: Model | None, decision: Decision) -> list[Step]:
    """At most three steps, the most useful first, and none for a clear winner."""
    steps = []
    if model and (unlisted := model.posterior.unlisted):
        steps.append(Step("candidate", "unlisted", unlisted[1]))
    if model and decision.status == "tie":
        steps += _for_tie(model, decision)
    elif decision.status == "none":
        steps += _for_none(archive, model, decision)
    return steps[:MOST_STEPS]


def reached_se(archive: Archive, metric: str) -> float | None:
    """The metric's standard error in a test of the advised size, or None if the sources give none."""
    variance = archive.variance(metric)[archive.rows(metric)]
    variance = variance[variance > 0]
    return float(np.quantile(variance, 1 - priors.REACHED_SIZE)) ** 0.5 if len(variance) else None


def _for_tie(model: Model, decision: Decision) -> Iterator[Step]:
    first_pair = {reason: both for both, reason in reversed(list(decision.ties.items()))}
    if "upstream" in first_pair:
        yield Step("candidate", "upstream", first_pair["upstream"])
        return
    if "hard_to_move" in first_pair:
        yield Step("either", "easier", first_pair["hard_to_move"])
    rest = set(decision.contenders) - {both[0] for both, reason in decision.ties.items() if reason == "hard_to_move"}
    groups = [driver.metrics for driver in decision.drivers if rest & set(driver.metrics)]
    options = [_settle(model, pose(model, [group]), "cause") for group in groups if len(group) > 1]
    if len(groups) > 1 and (slopes := decision.slopes):
        if all(driver.lift for driver in decision.drivers):
            options.append(_settle(model, pose(model, groups, slopes.lift_weights), "rank"))
        else:
            options.append([Step("either", "no_lifts", tuple(name for group in groups for name in group))])
    # The best step for each question comes before the second best for any, and a question that can be settled first.
    options.sort(key=lambda steps: any(step.kind == "either" for step in steps))
    yield from (steps[rank] for rank in range(MOST_STEPS) for steps in options if rank < len(steps))


def _settle(model: Model, question: Question | None, aim: Aim) -> list[Step]:
    """The steps that are likely to settle it, those that cost no traffic first; or that either will do."""
    if question is None:
        return []
    steps = [step for step in (_backfill(model, question, aim), _covariances(model, question, aim)) if step]
    steps.append(tests := _experiments(model, question, aim))
    likely = [step for step in steps if step.chance is None or step.chance >= priors.LEAST_CHANCE]
    if any(step.kind != "experiment" or (step.tests or 0) <= priors.MOST_TESTS for step in likely):
        return likely
    return [Step("either", aim, question.names, tests.chance, tests.tests), *likely]


def _experiments(model: Model, question: Question, aim: Aim) -> Step:
    """The fewest tests with the aimed chance. Where none within reason have it, the fewest with the least chance."""
    data, names = model.data, question.names
    moves = information.reached_moves(model, question)
    each = information.of_tests(model, question, moves)
    fewest = max(priors.FEWEST_TESTS, math.ceil(priors.FEWEST_TOGETHER / len(names)) * is_gap(model, question))
    if aim == "cause" and information.would_jump(model, question, moves):
        trials = np.count_nonzero(data.seen[:, question.columns + 1].all(axis=1))
        fewest = max(fewest, math.ceil(priors.TESTS_TO_PART * trials * (len(names) - 1) / len(names)))
    rounds = max(priors.MOST_TESTS // len(names), fewest)
    chance = question.chance(rounds * each)
    # The last points of chance cost the most tests, so an aim that is only just out of reach is lowered.
    if chance >= priors.LEAST_CHANCE:
        aimed = priors.AIMED_CHANCE if chance >= priors.AIMED_CHANCE else (chance + priors.LEAST_CHANCE) / 2
        rounds = fewest + bisect_left(range(fewest, rounds), aimed, key=lambda count: question.chance(count * each))
        chance = question.chance(rounds * each)
    in_units = moves * (data.signs * data.units)[question.columns + 1]
    return Step("experiment", aim, names, chance, rounds * len(names), dict(zip(names, in_units.tolist(), strict=True)))


def _backfill(model: Model, question: Question, aim: Aim) -> Step | None:
    """Filling all the candidates' gaps. It has no `chance` where Λ can't say what the cells would show."""
    data = model.data
    gaps = ~data.seen[:, question.columns + 1] & (model.regression.weight > 0)[:, None]
    if not gaps.any():
        return None
    gains, trials = information.of_backfill(model, question), np.flatnonzero(gaps.any(axis=1))
    trials = trials[np.argsort(-np.trace(gains[trials], axis1=1, axis2=2), kind="stable")]
    return Step(
        "backfill",
        aim,
        tuple(name for name, own in zip(question.names, gaps.T, strict=True) if own.any()),
        None if is_gap(model, question) else question.chance(gains.sum(axis=0)),
        trials=tuple(np.flatnonzero(data.rows)[trials].tolist()),
    )


def _covariances(model: Model, question: Question, aim: Aim) -> Step | None:
    if not np.isnan(model.data.correlation[0, 0, question.columns + 1]).any() or is_gap(model, question):
        return None
    return Step("covariances", aim, question.names, question.chance(information.of_covariances(model, question)))


def _for_none(archive: Archive, model: Model | None, decision: Decision) -> Iterator[Step]:
    has_kpi, names = archive.rows(), sorted(name for name in archive.candidates if not _is_the_kpi(archive, name))
    # A candidate's fit spends one more experiment than the covariates do.
    lacking = max(priors.FEWEST_TOGETHER - has_kpi.sum(), MIN_SPARE_FAMILIES + 1 - archive.trials([]).spare_families)
    if names and lacking > 0:
        yield Step("experiment", "trials", tuple(names), tests=int(lacking))
        return
    if model and model.posterior.unlisted:
        return
    steps = list(_for_promising(model, decision)) if model else []
    if scarce := tuple(name for name in names if archive.rows(name).sum() < priors.FEWEST_TOGETHER):
        gaps = np.flatnonzero(has_kpi & ~archive.rows(*scarce))
        gaps = gaps[np.argsort(archive.variance(archive.kpi)[gaps], kind="stable")]
        steps.append(Step("backfill", "trials", scarce, trials=tuple(gaps.tolist())))
    unmoved = [name for name in names if decision.standings[name].outcome == "not_relevant" and name not in scarce]
    steps += sorted(filter(None, (_to_relevance(archive, name) for name in unmoved)), key=lambda step: step.tests or 0)
    yield from steps[: MOST_STEPS - 1]
    yield Step("candidate", "no_cause", ())


def _is_the_kpi(archive: Archive, name: str) -> bool:
    """Whether no further trials would let it be ranked. A very few trials are always in proportion to the KPI."""
    return archive.rows(name).sum() >= priors.FEWEST_TRIALS and archive.why_unrankable(name) is not None


def _for_promising(model: Model, decision: Decision) -> Iterator[Step]:
    """The best step for each candidate that may well be a helpful cause, the likeliest first."""
    posterior, slopes = model.posterior, decision.slopes
    for name in sorted(posterior.candidates, key=lambda name: -round(posterior.probability(name), 9))[:MOST_STEPS]:
        is_open = priors.PROMISING <= posterior.probability(name) < priors.COVERAGE
        if is_open and slopes and slopes.benefit([name]).value > 0:
            yield from (step for step in _settle(model, pose(model, [(name,)]), "link")[:1] if step.kind != "either")


def _to_relevance(archive: Archive, name: str) -> Step | None:
    """The fewest tests after which Cochran's Q passes, if past effects were noise; or None if they are too many."""
    effects, se = archive.effect(name)[archive.rows(name)], reached_se(archive, name)
    move = float(np.quantile(np.abs(effects), priors.REACHED_MOVE))
    if not (se and move):
        return None
    tests = np.arange(priors.FEWEST_TESTS, priors.MOST_TESTS + 1)
    df = len(effects) + tests - 1
    needed = np.maximum(special.chdtri(df, LEVEL), df + MIN_STRENGTH * np.sqrt(df))
    # Q is taken around the mean effect, which the new tests shift.
    chances = 1 - special.chndtr(needed, df, (move / se) ** 2 * tests * len(effects) / (df + 1))
    if not (enough := np.flatnonzero(chances >= priors.AIMED_CHANCE)).size:
        return None
    moves = {name: archive.sign(name) * move}
    return Step("experiment", "relevance", (name,), float(chances[enough[0]]), int(tests[enough[0]]), moves)
