"""Past trials' true effects on the KPI, and the impact of those that were shipped."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cmma.common.errors import NotEstimableError
from cmma.common.text import in_prose, listing
from cmma.pipeline.summarize import Summary
from cmma.quality.validate import Validation
from cmma.result.impact import Impact, Launch, add_up
from cmma.result.model import CorrectedEffect
from cmma.result.notices import Notice, notice
from cmma.result.numbers import number
from cmma.stats.archive import Archive
from cmma.stats.impact import Shrunk, kpi_posterior
from cmma.stats.parts import Quantity
from cmma.stats.screen.scale import usable_levels
from cmma.stats.screen.screening import Screening
from cmma.stats.trials import Floats, Mask
from cmma.stats.verdict.decision import Decision
from cmma.store.queries import records

# Few teams ship a third of their experiments. An archive in which this share was shipped is likely to lack the rest.
_MOSTLY_SHIPPED = 0.8


@dataclass(frozen=True)
class Retrospect:
    """`corrected_effects` are of every trial that the model has, and has not set aside."""

    corrected_effects: list[CorrectedEffect]
    impact: Impact | None
    impact_reason: str | None
    notices: list[Notice]


def look_back(validation: Validation, summary: Summary, screening: Screening, decision: Decision) -> Retrospect:
    """Both the corrected effects and the impact come from one posterior."""
    archive, shipped, reason = summary.archive, validation.shipped, _why_no_total(summary.archive, validation.shipped)
    if archive.noiseless or screening.model is None:
        no_model = screening.model_reason or f"the sources give no standard errors for {in_prose(archive.kpi)}"
        return Retrospect([], None, reason or no_model, [])
    try:
        shrunk = kpi_posterior(screening, [driver.metrics for driver in decision.drivers])
    except (NotEstimableError, np.linalg.LinAlgError) as error:
        return Retrospect([], None, reason or str(error), [])
    sound = screening.model.data.rows & ~screening.discordant
    corrected = records(summary.trials.assign(effect=shrunk.mean, se=shrunk.variance**0.5)[sound])
    if reason or shipped is None:
        return Retrospect(corrected, None, reason, [])

    trials = pd.MultiIndex.from_frame(summary.trials).get_indexer(
        pd.MultiIndex.from_frame(shipped[["experiment", "arm"]])
    )
    counted = np.isin(np.arange(len(summary.trials)), trials) & ~screening.discordant
    figures = dict(zip(np.flatnonzero(counted), _figures(archive, screening, decision, shrunk, counted), strict=True))
    raw, launches = archive.effect(archive.kpi) / _control_levels(archive), []
    for row, trial in zip(shipped.itertuples(), trials, strict=True):
        known = figures.get(trial) or {"reason": _why_not(validation, archive.kpi, row.experiment, row.arm, trial >= 0)}
        day = None if pd.isna(row.day) else row.day.date()
        launches.append(
            Launch(experiment=row.experiment, arm=row.arm, day=day, raw=raw[trial] if trial >= 0 else None, **known)
        )
    mostly_shipped = np.sum(trials >= 0) > _MOSTLY_SHIPPED * summary.trials["experiment"].nunique()
    notices = [notice("only_winners")] if screening.winners_only or mostly_shipped else []
    impact = add_up(launches, next(iter(archive.covariates), None), [told.message for told in notices])
    return Retrospect(corrected, impact, None, notices)


def _why_no_total(archive: Archive, shipped: pd.DataFrame | None) -> str | None:
    """What the sources lack for an impact, and what to do about it."""
    if shipped is None:
        return (
            'no source says what was launched. Add a column "shipped" to an experiments source, with the label of the '
            "arm that was launched, and leave it empty where none was"
        )
    if shipped.empty:
        return 'the column "shipped" names no treatment'
    if not archive.baselines.get(archive.kpi):
        kpi = in_prose(archive.kpi)
        return f"the level of {kpi} is unknown, so its effects can't be added up. Give it under baselines"
    return None


def _figures(
    archive: Archive, screening: Screening, decision: Decision, shrunk: Shrunk, counted: Mask
) -> Iterator[dict[str, Any]]:
    """The fields of each `counted` trial's `Launch` that the model gives."""
    if not counted.any():
        return
    names = [listing(driver.metrics, 3, "or") for driver in decision.drivers]
    shrunk, levels = shrunk.take(counted), _levels(archive)
    if archive.kpi in screening.divisors:  # the screening's effects are already at the baseline
        levels[:] = abs(archive.baselines[archive.kpi])
    for index, (level, group) in enumerate(zip(levels[counted], _groups(archive)[counted], strict=True)):
        yield {
            "effect": Quantity.around(shrunk.mean[index] / level, shrunk.variance[index] ** 0.5 / level),
            "group": group,
            "routes": dict(zip(names, shrunk.routes[index] / level, strict=True)),
            "loadings": (shrunk.loadings[index] / level).tolist(),
        }


def _levels(archive: Archive) -> Floats:
    """(K,), the size of each trial's level of the KPI, or of the baseline where its own is not known."""
    baseline = np.full(len(archive.experiment), archive.baselines[archive.kpi])
    return np.abs(usable_levels(archive).get(archive.kpi, baseline))


def _control_levels(archive: Archive) -> Floats:
    """(K,), the same from the control's mean alone, as platforms report a relative effect."""
    control = np.abs(archive.levels[archive.kpi] - archive.control_share * archive.effect(archive.kpi))
    return np.where(control > 0, control, _levels(archive))


def _groups(archive: Archive) -> np.ndarray:
    """Each trial's level of the first covariate. A number with many values is split at its median."""
    values = next(iter(archive.covariates.values()), np.full(len(archive.experiment), None))
    if values.dtype.kind != "f":
        return values.astype(object)
    if len(np.unique(values)) <= 10:
        return np.array([number(value, 6) for value in values], object)
    middle = float(np.median(values))
    return np.where(values <= middle, f"up to {number(middle)}", f"over {number(middle)}").astype(object)


def _why_not(validation: Validation, kpi: str, experiment: str, arm: str, is_valid: bool) -> str:
    """Why a shipped trial is not counted. It `is_valid` if it passed validation."""
    if is_valid:
        return "it is set aside, as the other trials don't predict it"
    rows = validation.exclusions
    rows = rows[
        (rows["experiment"] == experiment) & (rows["arm"].fillna(arm) == arm) & (rows["metric"].fillna(kpi) == kpi)
    ]
    return (
        f"{rows['reason'].iloc[0]}: {rows['detail'].iloc[0]}"
        if len(rows)
        else "no source has results for it that are used"
    )
