"""The forecast stage: learn the blend from the tests that have ended, and decide those that are running."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from pydantic import ValidationError

from cmma.common.errors import NotEstimableError
from cmma.common.text import count, listing
from cmma.config import Config
from cmma.pipeline.outlook.blend import Moments, learn_blend, read_moments, with_ages
from cmma.pipeline.summarize import Summary
from cmma.quality.validate import Validation
from cmma.result.forecasting import Forecaster, Measured
from cmma.result.forecasts import Blend, Forecast
from cmma.stats.screen.screening import Screening, for_forecasts
from cmma.store.queries import Connection, literal, scalar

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
    warnings: list[str]


def look_ahead(
    db: Connection, config: Config, validation: Validation, summary: Summary, screening: Screening
) -> Outlook:
    """The blend, and a decision for each trial that is running or awaits its KPI."""
    baselines, ages = _guardrail_baselines(db, config), trial_ages(db, validation, summary)
    levels, lower = {**summary.archive.baselines, **baselines}, frozenset(config.lower_is_better)
    forecaster, reason = Forecaster(config.kpi, None, levels, screening.noise_factor, lower, config.guardrails), None
    try:
        relative = for_forecasts(summary.archive, screening)
        blended = replace(forecaster, blend=learn_blend(relative, config.ship_z), noise_factor=relative.noise_factor)
        sound = summary.trials[~relative.discordant]
        forecaster = replace(blended, blend=with_ages(db, blended, ages[pd.MultiIndex.from_frame(sound)]))
    except NotEstimableError as error:
        reason = str(error)
    except (np.linalg.LinAlgError, ValidationError):  # a blend that can't be had must not cost the verdict
        reason = "the trials' figures are too extreme to blend"
    forecasts = []
    if trials := validation.pending.trials:
        moments = read_moments(db, "from running_moments", pd.MultiIndex.from_tuples(trials), forecaster)
        for index, trial in enumerate(trials):
            test = _measured(config, validation, trial, moments, index)
            test = replace(test, age=None if np.isnan(ages[trial]) else ages[trial])
            if reason and not test.fault:
                test = replace(test, fault=("no_blend", reason))
            forecasts.append(forecaster.forecast(test).model_copy(update={"experiment": trial[0], "arm": trial[1]}))
    return Outlook(
        forecaster.blend, reason, forecasts, baselines, _age_warnings(forecaster.blend, forecasts, validation)
    )


def _measured(config: Config, validation: Validation, trial: tuple[str, str], moments: Moments, index: int) -> Measured:
    """One trial, with what validation holds against it."""
    (experiment, arm), faults, times = trial, validation.pending.faults, validation.times.loc[trial[0]]
    faults = faults[(faults["experiment"] == experiment) & (faults["arm"].fillna(arm) == arm)]
    is_kpi = faults["metric"].isin([config.kpi])
    is_gap = faults["metric"].isin(config.watched) | (
        faults["reason"].isin(_LACKING) & faults["metric"].notna() & (times["lacks_kpi"] | ~is_kpi)
    )
    fault = next(zip(faults["reason"][~is_gap], faults["detail"][~is_gap], strict=True), None)
    gaps = {
        name: row.detail
        for row in faults[::-1].itertuples()
        for name in config.guardrails
        if _touches(row.metric, name)
    }
    effects = moments.effects[index]
    if (units := moments.units[index]) < _FEWEST_UNITS:
        few = f"an arm has only {count(units, 'unit')}, and a decision takes {_FEWEST_UNITS}"
        fault, gaps, effects = fault or ("too_few_units", few), dict.fromkeys(config.guardrails, few), effects * np.nan
    remark = _UNEVEN if experiment in validation.pending.uneven else ""
    return Measured(
        effects, moments.noise[index], moments.levels[index], None, not times["running"], fault, gaps, remark
    )


def _touches(excluded: object, metric: str) -> bool:
    """An exclusion without a metric is of them all."""
    return not isinstance(excluded, str) or excluded == metric


def trial_ages(db: Connection, validation: Validation, summary: Summary) -> pd.Series:
    """By experiment and arm, the age in days of each trial's latest data, or else its age by its dates, or NaN."""
    trials = pd.MultiIndex.from_tuples(
        [*summary.trials.itertuples(index=False, name=None), *validation.pending.trials], names=["experiment", "arm"]
    )
    by_dates = validation.times["age"].reindex(trials.get_level_values("experiment")).set_axis(trials)
    by_data = db.execute("from trial_ages where age > 0").df().set_index(["experiment", "arm"])["age"]
    return by_data.reindex(trials).fillna(by_dates)


def _guardrail_baselines(db: Connection, config: Config) -> dict[str, float]:
    """The usual level of each guardrail that is no candidate, for tests that don't give their own."""

    def level(name: str) -> float:
        if name in config.baselines:
            return config.baselines[name]
        if (own := config.metrics.get(name)) and own.ratio:
            return level(own.ratio[0]) / (level(own.ratio[1]) or np.nan)
        mine = f"metric = {literal(name)} and other_metric = metric and isfinite(mean)"
        shares = f"select 1.0 from experiment_facts where fact = 'relative' and value = {literal(name)} limit 1"
        usual = scalar(db, f"select coalesce(median(mean), ({shares})) from arm_moments where {mine}")
        return np.nan if usual is None else usual

    return {name: usual for name in config.watched if np.isfinite(usual := level(name))}


def _age_warnings(blend: Blend | None, forecasts: list[Forecast], validation: Validation) -> list[str]:
    """A warning if any running test was forecast without its age."""
    running = (one for one in forecasts if validation.times["running"][one.experiment])
    if not (ageless := sorted({str(one.experiment) for one in running if one.ci and one.age is None})):
        return []
    cause = "too few past tests have snapshots"
    if blend and blend.ages:
        cause = f"there is no start or snapshot for {listing(ageless, 3)}"
    return [
        f"A test's age is not allowed for, as {cause}. An early effect may be novelty that fades, so let a young "
        "test run its planned time."
    ]
