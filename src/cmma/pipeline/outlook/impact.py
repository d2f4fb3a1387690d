"""Past trials' true effects on the KPI, and the impact of those that were shipped."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cmma.common.text import in_prose, listing
from cmma.config import Config
from cmma.pipeline.outlook.blend import Lessons
from cmma.pipeline.outlook.launches import measured_holdouts
from cmma.pipeline.summarize import Summary
from cmma.quality.validate import Validation
from cmma.result.impact import Basis, Impact, Launch, add_up, with_claim
from cmma.result.model import CorrectedEffect
from cmma.result.notices import Notice, notice
from cmma.result.numbers import number
from cmma.stats.archive import Archive
from cmma.stats.forecast.learn import Learnt
from cmma.stats.parts import Quantity
from cmma.stats.screen.scale import usable_levels
from cmma.stats.screen.screening import Screening
from cmma.stats.trials import Floats, Ints
from cmma.stats.verdict.decision import Decision
from cmma.store.queries import records

# Few teams ship a third of their experiments. An archive in which this share was shipped is likely to lack the rest.
_MOSTLY_SHIPPED = 0.8
_SET_ASIDE = "it is set aside, as the other trials don't predict it"
_SEEMS_A_HOLDOUT = (
    "it ran several times as long as other tests, while other changes were launched. Is it a holdout? Say so in a "
    'column "holdout" of the experiments source, with true or false'
)


@dataclass(frozen=True)
class Retrospect:
    """`corrected_effects` are of every trial that the model has, and has not set aside."""

    corrected_effects: list[CorrectedEffect]
    impact: Impact | None
    impact_reason: str | None
    notices: list[Notice]


def look_back(
    config: Config, validation: Validation, summary: Summary, screening: Screening, decision: Decision, lessons: Lessons
) -> Retrospect:
    """Both the corrected effects and the impact come from the posterior that forecasts come from."""
    archive, reason = summary.archive, _why_no_total(summary.archive, validation.shipped)
    if not (learnt := lessons.learnt):
        return Retrospect([], None, reason or lessons.reason, [])
    in_own_units = _levels(archive) / abs(archive.baselines[archive.kpi]) if lessons.screening.divisors else 1.0
    factor, shrunk = 1.0 if screening.scale == "relative" else in_own_units, learnt.past
    sound = archive.rows() & ~screening.discordant
    level = factor * _posterior_levels(archive, lessons.screening) if archive.baselines.get(archive.kpi) else None
    rows = summary.trials.assign(effect=factor * shrunk.mean, se=factor * shrunk.variance**0.5, level=level)
    corrected = records(rows[sound])
    if reason:
        return Retrospect(corrected, None, reason, [])

    launches, sign = (
        list(_launches(config, validation, summary, decision, lessons)),
        int(np.sign(archive.baselines[archive.kpi])),
    )
    mostly_shipped = sum(bool(own.runs) for own in lessons.shipped) > _MOSTLY_SHIPPED * len(summary.families)
    notices = [notice("only_winners")] if screening.winners_only or mostly_shipped else []
    basis = Basis(
        covariate=next(iter(archive.covariates), None),
        warnings=[told.message for told in notices],
        level_sign=sign,
        kpi_per_year=config.impact.kpi_per_year,
        holdouts=[
            with_claim(own, launches, sign) for own in measured_holdouts(validation, summary, screening.noise_factor)
        ],
    )
    return Retrospect(corrected, add_up(launches, basis), None, notices)


def _launches(
    config: Config, validation: Validation, summary: Summary, decision: Decision, lessons: Lessons
) -> Iterator[Launch]:
    """A launch that can't be counted has still done something, which is taken to be what a usual one does."""
    assert lessons.learnt is not None
    archive, names = summary.archive, summary.trials["experiment"].to_numpy()
    counted = np.array([own.runs[0] for own in lessons.shipped if own.runs and not own.seems_a_holdout], np.intp)
    figures = dict(zip(counted, _figures(archive, lessons.screening, decision, lessons.learnt, counted), strict=True))
    rows = {trial: row for row, trial in enumerate(summary.trials.itertuples(index=False, name=None))}
    raw, raw_se = np.array([archive.effect(archive.kpi), archive.variance(archive.kpi) ** 0.5]) / control_levels(
        archive
    )
    spread = lessons.learnt.blend.covariance[0, 0] ** 0.5 / abs(archive.baselines[archive.kpi])
    usual = sum(own["effect"].estimate for own in figures.values()) / max(len(figures), 1)
    for change in lessons.shipped:
        row, known = next(iter(change.runs), rows.get((change.experiment, change.arm))), dict[str, Any]()
        if change.seems_a_holdout:
            known["reason"] = _SEEMS_A_HOLDOUT
        elif change.runs:
            known = figures[change.runs[0]] | {"reruns": sorted(set(names[change.runs]) - {change.experiment})}
        elif row is not None:
            possible = Quantity.around(raw[row], math.hypot(raw_se[row], spread))
            known = {"reason": _SET_ASIDE, "possible": possible, "is_set_aside": True}
        else:
            code, why = _why_not(validation, archive.kpi, change.experiment, change.arm)
            known = {
                "reason": why,
                "possible": None if code == "outside_date_range" else Quantity.around(usual, spread),
            }
        given = [
            validation.reaches[own] for own in (change.experiment, *names[change.runs]) if own in validation.reaches
        ]
        yield Launch(
            experiment=change.experiment,
            arm=change.arm,
            day=change.day,
            raw=None if row is None else raw[row],
            reach=next(iter(given), config.impact.reach),
            **known,
        )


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
    archive: Archive, screening: Screening, decision: Decision, learnt: Learnt, counted: Ints
) -> Iterator[dict[str, Any]]:
    """The fields of each `counted` trial's `Launch` that the model gives."""
    if not len(counted):
        return
    names = [listing(driver.metrics, 3, "or") for driver in decision.drivers]
    shrunk, levels = learnt.past.take(counted), _posterior_levels(archive, screening)
    routes = [shrunk.routes[:, np.isin(learnt.metrics[1:], driver.metrics)].sum(axis=1) for driver in decision.drivers]
    for index, (level, group) in enumerate(zip(levels[counted], _groups(archive)[counted], strict=True)):
        yield {
            "effect": Quantity.around(shrunk.mean[index] / level, shrunk.variance[index] ** 0.5 / level),
            "group": group,
            "routes": {name: own[index] / level for name, own in zip(names, routes, strict=True)},
            "loadings": (shrunk.loadings[index] / level).tolist(),
        }


def _levels(archive: Archive) -> Floats:
    """(K,), the size of each trial's level of the KPI, or of the baseline where its own is not known."""
    baseline = np.full(len(archive.experiment), archive.baselines[archive.kpi])
    return np.abs(usable_levels(archive).get(archive.kpi, baseline))


def _posterior_levels(archive: Archive, screening: Screening) -> Floats:
    """(K,), what makes a share of each posterior. On the relative scale, they are already at the baseline."""
    levels = _levels(archive)
    return np.full_like(levels, abs(archive.baselines[archive.kpi])) if archive.kpi in screening.divisors else levels


def control_levels(archive: Archive) -> Floats:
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


def _why_not(validation: Validation, kpi: str, experiment: str, arm: str) -> tuple[str | None, str]:
    """The reason for which a shipped trial is not in the archive, and that in words."""
    for row in validation.excluded:
        if row["experiment"] == experiment and row["arm"] in (arm, None) and row["metric"] in (kpi, None):
            return row["reason"], f"its results are left out: {row['detail']}"
    return None, "no source has results for it that are used"
