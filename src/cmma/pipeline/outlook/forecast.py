"""The forecast stage: deciding the tests that are running."""

import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from cmma.common.errors import NotEstimableError
from cmma.common.limits import FEWEST_UNITS
from cmma.common.text import count
from cmma.config import Config
from cmma.pipeline.outlook.blend import Lessons, to_blend, with_guardrail_as_kpi
from cmma.pipeline.summarize import Looks, Summary
from cmma.quality.looks import Look
from cmma.quality.validate import Validation
from cmma.result.decisions import among_arms
from cmma.result.forecasting import Forecaster, Measured
from cmma.result.forecasts import Blend, Forecast
from cmma.result.notices import Notice, notice
from cmma.stats.forecast.learn import fit_blend
from cmma.stats.screen.screening import for_forecasts, screen

# A test may lack a candidate, or do without one. Any other exclusion is a fault.
_LACKING, _CARRIED = ("missing_metric", "missing_value", "window_open"), "few_units_carry"
_UNEVEN = "check that its uneven split was planned"


@dataclass(frozen=True)
class Outlook:
    """`blend` has those of the guardrails that come late."""

    blend: Blend | None
    forecasts: list[Forecast]
    notices: list[Notice]


def look_ahead(config: Config, validation: Validation, summary: Summary, lessons: Lessons) -> Outlook:
    """A decision for each trial that is running or awaits its KPI."""
    late, reason, screening = _late_guardrails(config, validation), lessons.reason, lessons.screening
    if blend := lessons.blend:
        blend = blend.model_copy(update={"guardrails": dict(_guardrail_blends(config, summary, late))})
    levels = {**summary.archive.baselines, **summary.guardrail_baselines}
    directions = config.lower_is_better, config.higher_is_better
    forecaster = Forecaster(config.kpi, blend, levels, screening.noise_factor, *directions, config.guardrails)
    forecasts, notices = [], []
    for trial, test in _running_tests(config, validation, summary.looks, forecaster.metrics, late):
        forecast = forecaster.forecast(replace(test, fault=("no_blend", reason)) if reason and not test.fault else test)
        forecasts.append(forecast.model_copy(update={"experiment": trial.experiment, "arm": trial.arm}))
        if forecast.ci and blend and not (blend.youngest or test.has_ended):
            notices = [notice("age_unknown")]
    return Outlook(blend, among_arms(forecasts, forecaster.sign), notices)


def _late_guardrails(config: Config, validation: Validation) -> dict[str, set[str]]:
    """By guardrail, the open experiments for which it is yet to come.

    One from events is while its window is open. Any other is if no open experiment up to twice as old has it either.
    """
    running = [look for look in validation.looks if look.status == "running"]
    late = {}
    for name, having in validation.pending.with_guardrail.items():
        ages = [look.age or 0 for look in running if look.experiment in having]
        is_from_events = not config.parts_of(name).isdisjoint(config.recipe.events)
        late[name] = {
            look.experiment
            for look in running
            for reasons in [{fault.reason for fault in validation.pending.faults[look.trial] if fault.metric == name}]
            if "window_open" in reasons
            or not (is_from_events or look.experiment in having or min(ages, default=math.inf) <= 2 * (look.age or 1e9))
        }
    return late


def _guardrail_blends(config: Config, summary: Summary, late: Mapping[str, set[str]]) -> Iterator[tuple[str, Blend]]:
    """For each guardrail that comes late, if enough past tests have it."""
    for name in filter(late.get, late):
        archive = with_guardrail_as_kpi(summary, name)
        with suppress(NotEstimableError, np.linalg.LinAlgError):
            screening = for_forecasts(archive, screen(archive, robust=config.robust))
            sound = np.flatnonzero(screening.archive.rows())
            yield name, to_blend(fit_blend(screening), archive, screening, summary.looks, sound, config.ship_z)


def _running_tests(
    config: Config, validation: Validation, looks: Looks, metrics: list[str], late: Mapping[str, set[str]]
) -> Iterator[tuple[Look, Measured]]:
    """Each running trial, with its figures and what validation holds against it."""
    rows = [row for row, look in enumerate(looks.trials) if look.status == "running"]
    # A ratio's or a subset's count may be small in a large test, so the largest of a trial's counts stands for it.
    sizes = np.fmax.reduce([looks.units[name][rows] for name in metrics])
    for row, units, effects, noise, levels in zip(rows, sizes, *looks.figures(rows, metrics), strict=True):
        trial = looks.trials[row]
        faults, timing = validation.pending.faults[trial.trial], validation.times[trial.experiment]
        may_lack = config.analysed if timing.lacks_kpi else config.candidates
        carried = [fault for fault in faults if fault.reason == _CARRIED and fault.metric != config.kpi]
        grave = [
            (fault.reason, fault.detail)
            for fault in faults
            if fault.metric not in config.watched
            and not (fault in carried or (fault.reason in _LACKING and fault.metric in may_lack))
        ]
        gaps = {
            name: fault.detail
            for fault in reversed(faults)
            for name in config.guardrails
            if fault.metric in (name, None) and trial.experiment not in late[name]
        }
        if units < FEWEST_UNITS:
            few = f"an arm has only {count(units, 'unit')}, and a decision takes {FEWEST_UNITS}"
            grave.append(("too_few_units", few))
            gaps, effects = dict.fromkeys(config.guardrails, few), effects * np.nan
        remarks = [f"the forecast does without {fault.metric}, as {fault.detail}" for fault in carried[:1]]
        remarks += [_UNEVEN] * (trial.experiment in validation.pending.uneven and not grave)
        covariates = {name: values.get(trial.experiment) for name, values in validation.covariates.items()}
        standing = not timing.running, next(iter(grave), None), gaps, "; ".join(remarks)
        yield trial, Measured(effects, noise, levels, trial.age, covariates, *standing)
