"""The impact of the trials that were shipped, in the result's terms."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from cmma.common.errors import NotEstimableError
from cmma.common.text import in_prose, listing
from cmma.pipeline.summarize import Summary
from cmma.quality.validate import Validation
from cmma.result.impact import Impact, Launch, add_up
from cmma.result.model import CorrectedEffect
from cmma.result.numbers import number
from cmma.result.parts import Quantity
from cmma.stats.archive import Archive
from cmma.stats.impact import shrink
from cmma.stats.screen.scale import usable_levels
from cmma.stats.screen.screening import Screening
from cmma.stats.trials import Floats, Mask
from cmma.stats.verdict.decision import Decision
from cmma.store.queries import records

# Few teams ship a third of their experiments. An archive in which this share was shipped is likely to lack the rest.
_MOSTLY_SHIPPED = 0.8


def impact_of(validation: Validation, summary: Summary, screening: Screening, decision: Decision) -> Impact:
    """Raises NotEstimableError with the reason, and what to do about it, if there is no impact to give."""
    archive, shipped, kpi = summary.archive, validation.shipped, in_prose(summary.archive.kpi)
    if shipped is None:
        raise NotEstimableError(
            'no source says what was launched. Add a column "shipped" to an experiments source, with the label of the '
            "arm that was launched, and leave it empty where none was"
        )
    if shipped.empty:
        raise NotEstimableError('the column "shipped" names no treatment')
    if not archive.baselines.get(archive.kpi):
        raise NotEstimableError(
            f"the level of {kpi} is unknown, so its effects can't be added up. Give it under baselines"
        )
    if archive.noiseless or screening.model is None:
        raise NotEstimableError(screening.model_reason or f"the sources give no standard errors for {kpi}")
    places = pd.MultiIndex.from_frame(summary.trials).get_indexer(
        pd.MultiIndex.from_frame(shipped[["experiment", "arm"]])
    )
    counted = np.isin(np.arange(len(summary.trials)), places) & ~screening.discordant
    figures = dict(zip(np.flatnonzero(counted), _figures(archive, screening, decision, counted), strict=True))
    raw, launches = archive.effect(archive.kpi) / _control_levels(archive), []
    for row, place in zip(shipped.itertuples(), places, strict=True):
        known = figures.get(place) or {"reason": _why_not(validation, archive.kpi, row.experiment, row.arm, place >= 0)}
        day = None if pd.isna(row.day) else row.day.date()
        launches.append(
            Launch(experiment=row.experiment, arm=row.arm, day=day, raw=raw[place] if place >= 0 else None, **known)
        )
    warnings = []
    if screening.winners_only or np.sum(places >= 0) > _MOSTLY_SHIPPED * summary.trials["experiment"].nunique():
        warnings.append(
            "The archive seems to hold only winners. The correction learns from the tests that failed, so without them "
            "this total is still too high. Add the tests that were not shipped."
        )
    return add_up(launches, next(iter(archive.covariates), None), warnings)


def corrected_effects(summary: Summary, screening: Screening) -> list[CorrectedEffect]:
    """For every trial that the model has, and has not set aside."""
    if summary.archive.noiseless or screening.model is None:
        return []
    sound = screening.model.data.rows & ~screening.discordant
    try:
        shrunk = shrink(screening, sound, [])
    except (NotEstimableError, np.linalg.LinAlgError):
        return []
    return records(summary.trials[sound][["experiment", "arm"]].assign(effect=shrunk.mean, se=shrunk.variance**0.5))


def _figures(archive: Archive, screening: Screening, decision: Decision, counted: Mask) -> Iterator[dict[str, Any]]:
    """The fields of each `counted` trial's `Launch` that the model gives."""
    if not counted.any():
        return
    names = [listing(driver.metrics, 3, "or") for driver in decision.drivers]
    shrunk, levels = shrink(screening, counted, [one.metrics for one in decision.drivers]), _levels(archive)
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
