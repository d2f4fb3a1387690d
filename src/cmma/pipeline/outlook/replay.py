"""The replay stage, which also gives the blend its backtest and its hindsight by age."""

import math
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from datetime import date, timedelta

import numpy as np
from scipy import special

from cmma.common.errors import NotEstimableError
from cmma.common.limits import FEWEST_EXPERIMENTS
from cmma.config import Config
from cmma.pipeline.outlook.blend import Lessons, early_looks, figures, to_blend
from cmma.pipeline.summarize import Summary
from cmma.result.forecasts import Hindsight
from cmma.result.replay import PastVerdict, Replay, Rule, RuleName, Threshold
from cmma.stats.estimators.fit import ALPHA, Estimate, spanning
from cmma.stats.evidence.proxy import summarise_backtest
from cmma.stats.evidence.replay import THRESHOLDS, Replayed, replay
from cmma.stats.forecast.ageing import at_age
from cmma.stats.forecast.decide import calls
from cmma.stats.forecast.posterior import predict
from cmma.stats.impact import variance_of_sum


def with_replay(config: Config, summary: Summary, lessons: Lessons) -> Lessons:
    """If the blend clearly did worse than the KPI alone, it is marked to go by that."""
    archive, z = summary.archive, config.ship_z
    if not lessons.blend:
        return replace(lessons, replay_reason=lessons.reason)
    if len(summary.families) < FEWEST_EXPERIMENTS:
        return replace(
            lessons, replay_reason=f"{len(summary.families)} tests are too few, and it takes {FEWEST_EXPERIMENTS}"
        )
    try:
        found = replay(archive, summary.folds, lessons.screening, z, config.scale, config.robust)
    except (NotEstimableError, np.linalg.LinAlgError) as error:
        return replace(lessons, replay_reason=f"the earlier tests are too few to fit alone ({error})")
    level = abs(archive.baselines.get(archive.kpi, 0))
    unit, leads = 1 / (level or 1), {own: found.gain(own, z) for own in sorted({*THRESHOLDS, z})}
    best = max(leads, key=lambda own: leads[own].value)
    # The best of several thresholds has to lead by Bonferroni's margin.
    is_better = leads[best].value > -special.ndtri(ALPHA / 2 / len(THRESHOLDS)) * leads[best].se
    summed = Replay(
        since=_date(summary.folds[0].day),
        trials=len(found.trials),
        is_relative=bool(level),
        rules=[
            Rule(rule=name, ships=ships, gain=spanning(gain.times(unit)), over_kpi=spanning(lead.times(unit)))
            for name, ships, gain, lead in _rules(found, lessons, archive.sign(archive.kpi), z)
        ],
        thresholds=[
            Threshold(
                z=own,
                ships=found.rules[own].ships.sum(),
                gain=spanning(found.gain(own).times(unit)),
                over_ship_z=spanning(lead.times(unit)),
            )
            for own, lead in leads.items()
        ],
        better_z=best if is_better else None,
        verdicts=[
            PastVerdict(
                day=_date(refit.fold.day),
                trials=refit.fold.past.sum(),
                status=refit.decision.status,
                contenders=list(refit.decision.contenders),
            )
            for refit in found.refits
        ],
        coverage=found.held.mean(),
    )
    usual = np.full(len(found.trials), archive.sign(archive.kpi) * lessons.blend.fits[0].mean[0])
    rules = [(found.rules[rule].chances, found.rules[rule].gains) for rule in (z, "kpi")]
    judged = {
        "backtest": summarise_backtest(rules, usual, found.family),
        "hindsight": _hindsight(found, summary, z),
        "by_kpi_alone": summed.is_worse,
    }
    return replace(lessons, blend=lessons.blend.model_copy(update=judged), replay=summed)


def _rules(
    found: Replayed, lessons: Lessons, sign: int, z: float
) -> Iterator[tuple[RuleName, int, Estimate, Estimate]]:
    """Each rule's ships, gain and lead. The team saw all the noise, so its launches go by their corrected effects."""
    keys: dict[RuleName, str | float] = {"cmma": z, "kpi": "kpi", "north_star": "north_star"}
    for name, key in keys.items():
        yield name, int(found.rules[key].ships.sum()), found.gain(key), found.gain(key, "kpi")
    if lessons.shipped and lessons.learnt:
        rows = [own.runs[0] for own in lessons.shipped if own.runs and not own.seems_a_holdout]
        launched, by_kpi = (
            lessons.learnt.past.take(np.intersect1d(rows, found.trials).astype(np.intp)),
            found.gain("kpi"),
        )
        total, se = sign * float(launched.mean.sum()), variance_of_sum(launched.variance, launched.loadings) ** 0.5
        lead = Estimate(total - by_kpi.value, math.hypot(se, by_kpi.se), by_kpi.df)
        yield "shipped", len(launched.mean), Estimate(total, se, by_kpi.df), lead


def _hindsight(found: Replayed, summary: Summary, z: float) -> list[Hindsight]:
    """The judged trials' calls at each age, by what the earlier tests had taught of that age."""
    archive, looks, sign = summary.archive, summary.looks, summary.archive.sign(summary.archive.kpi)
    ages = early_looks(looks, found.trials)
    counts: dict[float, Counter[str]] = {early.age: Counter() for early in ages}
    for refit in found.refits if ages else ():
        with suppress(NotEstimableError):
            sound = np.flatnonzero(refit.fold.past)[~refit.screening.discordant]
            blend, fit = to_blend(refit.learnt, archive, refit.screening, looks, sound, z), refit.learnt.blend
            for early in ages if blend.ages else ():
                own = refit.fold.judged[early.final]
                rows, final = np.array(early.rows)[own], np.array(early.final)[own]
                areas = list(archive.covariates[fit.covariate][final]) if fit.covariate and own.any() else [None]
                then = predict(
                    fit, *figures(blend, archive.baselines, looks, rows), areas, at_age(blend.ages, early.age)
                )
                at_end = predict(fit, *figures(blend, archive.baselines, looks, final), areas)
                first, last = calls(then, sign, z), calls(at_end, sign, z)
                counted = {
                    "trials": own[own],
                    "shipped": first > 0,
                    "stopped": first < 0,
                    "settled": last != 0,
                    "settled_early": first * last > 0,
                    "reversed": first * sign * at_end.estimate < 0,
                }
                counts[early.age].update({name: int(trials.sum()) for name, trials in counted.items()})
    return [Hindsight(age=age, **own) for age, own in counts.items() if own["trials"]]


def _date(day: float | None) -> date | None:
    return None if day is None else date(1970, 1, 1) + timedelta(days=day)
