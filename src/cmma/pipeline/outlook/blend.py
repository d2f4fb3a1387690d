"""Learning all that a forecast needs from past tests: the blend, and what tests look like at each age."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pydantic import ValidationError

from cmma.common.errors import NotEstimableError
from cmma.config import Config
from cmma.pipeline.outlook.launches import Shipped, rerun_numbers, shipped_changes
from cmma.pipeline.summarize import Looks, Summary
from cmma.quality.validate import Validation
from cmma.result.forecasting import at_baselines
from cmma.result.forecasts import Blend, Weights
from cmma.result.replay import Replay
from cmma.stats.archive import Archive
from cmma.stats.forecast.ageing import YOUNG, Ageing, fit_ageing
from cmma.stats.forecast.blend import FEWEST_FAMILIES
from cmma.stats.forecast.learn import Learnt, fit_blend
from cmma.stats.screen.scale import usable_levels
from cmma.stats.screen.screening import Screening, for_forecasts
from cmma.stats.trials import Floats, Ints

# The quantiles of the KPI's variance that stand for these sizes.
_SIZES: dict[Any, float] = {"small": 0.9, "typical": 0.5, "large": 0.1}
# Where age can't be allowed for, a test has to be as old as this share of the past ones were at their end.
_ENDED_BY = 0.25


@dataclass(frozen=True)
class Lessons:
    """What past tests teach of single ones. `reason` says why there is no blend, if there is none.

    Attributes:
        screening, learnt: The archive on the scale of forecasts, and the fit to it if there is one.
        replay, replay_reason: Set by the replay.
    """

    screening: Screening
    shipped: list[Shipped]
    learnt: Learnt | None
    blend: Blend | None
    reason: str | None
    replay: Replay | None = None
    replay_reason: str | None = None


@dataclass(frozen=True)
class EarlyLooks:
    """The `rows` of the looks at one `age`, and those of the same trials' `final` looks."""

    age: float
    rows: list[int]
    final: list[int]


def learn(config: Config, validation: Validation, summary: Summary, screening: Screening) -> Lessons:
    """The runs of one launch are pooled."""
    archive, shipped = summary.archive, shipped_changes(validation, summary, screening.discordant)
    learnt, blend, reason = None, None, None
    try:
        screening = for_forecasts(archive, screening)
        learnt = fit_blend(screening, rerun_numbers(shipped, len(summary.trials)))
        blend = to_blend(
            learnt, archive, screening, summary.looks, np.flatnonzero(~screening.discordant), config.ship_z
        )
    except NotEstimableError as error:
        reason = str(error)
    except (np.linalg.LinAlgError, ValidationError):  # a blend that can't be had must not cost the verdict
        reason = "the trials' figures are too extreme to blend"
    return Lessons(screening, shipped, learnt, blend, reason)


def to_blend(learnt: Learnt, archive: Archive, screening: Screening, looks: Looks, sound: Ints, z: float) -> Blend:
    """What is stored of a fit to this screening of the `archive`. Its `sound` trials' looks teach the ages.

    Raises NotEstimableError if the trials are too few to forecast from.
    """
    fit, variances = learnt.blend, screening.archive.variance(archive.kpi)[screening.archive.rows()]
    if len(np.unique(screening.archive.family_number[screening.archive.rows()][variances > 0])) < FEWEST_FAMILIES:
        raise NotEstimableError(f"fewer than {FEWEST_FAMILIES} experiments have ended")
    levels, weights = usable_levels(archive), []
    for size, quantile in _SIZES.items():
        variance = np.quantile(variances[variances > 0], quantile)
        own, traffic = fit.linear_forecast(fit.noise * variance / fit.noise[0, 0])
        named = dict(zip(learnt.metrics, own.tolist(), strict=True))
        weights.append(Weights(size=size, kpi_se=variance**0.5, weights=named, traffic=traffic))
    # The units that each of two equal arms would need for a trial's noise, by the share that its larger arm has.
    share = archive.control_share[sound]
    units = 2 * np.maximum(share, 1 - share) * looks.units[archive.kpi][sound]
    blend = Blend(
        metrics=learnt.metrics,
        divisors={name: name for name in levels if archive.kpi in levels},
        z=z,
        fits=[fit],
        weights=weights,
        noise_factor=screening.noise_factor,
        arm_units=float(np.nanmedian(units)) if np.isfinite(units).any() else None,
    )
    ends = [age for row in sound if (age := looks.trials[row].age)]
    ages = []
    for early in early_looks(looks, sound):
        then, at_end = (figures(blend, archive.baselines, looks, rows) for rows in (early.rows, early.final))
        if len({looks.trials[row].experiment for row in early.rows}) >= FEWEST_FAMILIES:
            ages.append(fit_ageing(fit, early.age, then, at_end))
    if not ages:
        youngest = float(np.quantile(ends, _ENDED_BY, method="lower")) if ends else None
        return blend.model_copy(update={"youngest": youngest})
    # Novelty is largest at first, and nothing is known of it long before the first snapshots.
    mature = Ageing.mature(len(blend.metrics), float(np.median(ends)))
    return blend.model_copy(update={"ages": [*ages, mature], "youngest": ages[0].age / 2})


def early_looks(looks: Looks, trials: Ints) -> list[EarlyLooks]:
    """Those at these of the archive's `trials`, at rising ages that are clearly short of the usual final one."""
    age, final_rows = np.array([look.age for look in looks.trials], float), {looks.trials[r].trial: r for r in trials}
    young: dict[int, dict[int, int]] = {}  # by age bucket, the row of each early look and of its final one
    for row, look in enumerate(looks.trials):
        final = final_rows.get(look.latest_trial)
        if look.age_bucket and final is not None and age[row] < YOUNG * age[final]:
            young.setdefault(look.age_bucket, {})[row] = final
    found: list[EarlyLooks] = []
    for _, rows in sorted(young.items()):
        if (found[-1].age if found else 0) < (usual := np.median(age[list(rows)])) < YOUNG * np.nanmedian(age[trials]):
            found.append(EarlyLooks(float(usual), list(rows), list(rows.values())))
    return found


def figures(blend: Blend, baselines: Mapping[str, float], looks: Looks, rows: Iterable[int]) -> tuple[Floats, Floats]:
    """The effects and the noise of these looks, as the blend takes them."""
    return at_baselines(blend, baselines, blend.metrics, *looks.figures(list(rows), blend.metrics))[:2]


def with_guardrail_as_kpi(summary: Summary, name: str) -> Archive:
    """The archive in which the KPI and the candidates are to forecast this guardrail."""
    archive, looks, size = summary.archive, summary.looks, len(summary.trials)
    effects = looks.effects[name][:size]
    return replace(
        archive,
        kpi=name,
        candidates=tuple(metric for metric in archive.metrics if metric != name),
        effects={**archive.effects, name: effects},
        noise={**archive.noise, (name, name): looks.noise.get((name, name), np.full(size, np.nan))[:size]},
        levels={**archive.levels, name: looks.levels[name][:size] + archive.control_share * effects},
        baselines={**archive.baselines, **summary.guardrail_baselines},
        max_degree=1,
        funnels=(),
    )
