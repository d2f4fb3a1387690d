"""The forecast stage: learn the blend from the tests that have ended, and decide those that are running."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from pydantic import ValidationError

from cmma.common.errors import NotEstimableError
from cmma.common.text import count
from cmma.config import Config
from cmma.pipeline.outlook.blend import learn_blend, with_ages
from cmma.pipeline.summarize import Looks, Summary
from cmma.quality.looks import Look
from cmma.quality.validate import Validation
from cmma.result.forecasting import Forecaster, Measured
from cmma.result.forecasts import Blend, Forecast
from cmma.result.notices import Notice, notice
from cmma.stats.screen.screening import Screening, for_forecasts

# A test may lack a candidate. Any other exclusion is a fault.
_LACKING = ("missing_metric", "missing_value")
# With fewer units in an arm, a skewed metric's mean is far from normal, and its variance is a guess.
_FEWEST_UNITS = 100
_UNEVEN = "first check that its uneven split was planned"


@dataclass(frozen=True)
class Outlook:
    """`reason` says why there is no blend, if there is none. `baselines` are those of the guardrails."""

    blend: Blend | None
    reason: str | None
    forecasts: list[Forecast]
    baselines: dict[str, float]
    notices: list[Notice]


def look_ahead(config: Config, validation: Validation, summary: Summary, screening: Screening) -> Outlook:
    """The blend, and a decision for each trial that is running or awaits its KPI."""
    levels, lower = {**summary.archive.baselines, **summary.guardrail_baselines}, frozenset(config.lower_is_better)
    forecaster, reason = Forecaster(config.kpi, None, levels, screening.noise_factor, lower, config.guardrails), None
    try:
        relative = for_forecasts(summary.archive, screening)
        blended = replace(forecaster, blend=learn_blend(relative, config.ship_z), noise_factor=relative.noise_factor)
        forecaster = replace(blended, blend=with_ages(summary.looks, np.flatnonzero(~relative.discordant), blended))
    except NotEstimableError as error:
        reason = str(error)
    except (np.linalg.LinAlgError, ValidationError):  # a blend that can't be had must not cost the verdict
        reason = "the trials' figures are too extreme to blend"
    forecasts, ageless = [], set()
    for trial, test in _running_tests(config, validation, summary.looks, forecaster.metrics):
        forecast = forecaster.forecast(replace(test, fault=("no_blend", reason)) if reason and not test.fault else test)
        forecasts.append(forecast.model_copy(update={"experiment": trial.experiment, "arm": trial.arm}))
        if forecast.ci and forecast.age is None and not test.has_ended:
            ageless.add(trial.experiment)
    code = "age_unknown" if forecaster.blend and forecaster.blend.ages else "too_few_snapshots"
    notices = [notice(code, experiments=sorted(ageless))] if ageless else []
    return Outlook(forecaster.blend, reason, forecasts, summary.guardrail_baselines, notices)


def _running_tests(
    config: Config, validation: Validation, looks: Looks, metrics: list[str]
) -> Iterator[tuple[Look, Measured]]:
    """Each running trial, with its figures and what validation holds against it."""
    rows = [row for row, look in enumerate(looks.trials) if look.status == "running"]
    # A ratio's or a subset's count may be small in a large test, so the largest of a trial's counts stands for it.
    sizes = np.fmax.reduce([looks.units[name][rows] for name in metrics])
    for row, units, effects, noise, levels in zip(rows, sizes, *looks.figures(rows, metrics), strict=True):
        trial = looks.trials[row]
        faults, timing = validation.pending.faults[trial.trial], validation.times[trial.experiment]
        may_lack = config.analysed if timing.lacks_kpi else config.candidates
        grave = [
            (fault.reason, fault.detail)
            for fault in faults
            if fault.metric not in config.watched and not (fault.reason in _LACKING and fault.metric in may_lack)
        ]
        gaps = {
            name: fault.detail
            for fault in reversed(faults)
            for name in config.guardrails
            if fault.metric in (name, None)
        }
        if units < _FEWEST_UNITS:
            few = f"an arm has only {count(units, 'unit')}, and a decision takes {_FEWEST_UNITS}"
            grave.append(("too_few_units", few))
            gaps, effects = dict.fromkeys(config.guardrails, few), effects * np.nan
        remark = _UNEVEN if trial.experiment in validation.pending.uneven else ""
        yield (
            trial,
            Measured(effects, noise, levels, trial.age, not timing.running, next(iter(grave), None), gaps, remark),
        )
