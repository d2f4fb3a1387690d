"""How much a candidate's fit leans on the paper's Assumption 3, and on its covariates."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from cmma.common.errors import NotEstimableError
from cmma.common.terms import powers
from cmma.stats.archive import Archive
from cmma.stats.covariates import CovariateFit
from cmma.stats.estimators.corrected import weighted_moments
from cmma.stats.estimators.fit import ALPHA, Estimate, combine, critical_value, spanning
from cmma.stats.estimators.relevance import gate
from cmma.stats.parts import Part, Quantity
from cmma.stats.trials import Mask, paule_mandel, residual_noise
from cmma.stats.verdict.candidate import Assessment, deciding_estimator, weights_for_lift

MOST_LEVELS = 12


class Refit(Part):
    """The lift, or the slope where there is none, with some covariates left out."""

    dropped: list[str]
    value: Quantity | None
    reason: str | None


class LevelSlope(Part):
    level: str
    trials: int
    slope: Quantity | None


class Agreement(Part):
    """The slope within each level of a covariate, and the test that they agree."""

    covariate: str
    levels: list[LevelSlope]
    p_value: float | None


class Sensitivity(Part):
    refits: list[Refit]
    agreement: list[Agreement]
    erasing_correlation: float
    erasing_correlation_for_significance: float


def sensitivity(archive: Archive, assessment: Assessment) -> Sensitivity:
    """Of a candidate that has a fit."""
    covariates = list(archive.covariates)
    to_drop = [covariates] * (len(covariates) > 1) + [[covariate] for covariate in covariates]
    to_zero, to_insignificance = _erasing_correlations(archive, assessment)
    return Sensitivity(
        refits=[_refit(archive, assessment, dropped) for dropped in to_drop],
        agreement=[_agreement(archive, assessment.name, covariate) for covariate in covariates],
        erasing_correlation=to_zero,
        erasing_correlation_for_significance=to_insignificance,
    )


def _refit(archive: Archive, assessment: Assessment, dropped: list[str]) -> Refit:
    """At the same degree, and with an interval that holds at each assumed noise correlation."""
    name, first = assessment.name, assessment.responses[0]
    fewer = replace(archive, covariates={key: v for key, v in archive.covariates.items() if key not in dropped})
    degree = first.curve.fit.degree if first.lift else 1
    weights = weights_for_lift(archive, name, degree) if first.lift else np.ones(1)
    try:
        fits = [deciding_estimator(archive)(fewer.trials(powers(name, degree), rho)) for rho in archive.correlations]
    except NotEstimableError as error:
        return Refit(dropped=dropped, value=None, reason=str(error))
    return Refit(dropped=dropped, value=spanning(*(combine(fit, weights) for fit in fits)), reason=None)


def levels_of(values: NDArray[Any]) -> dict[str, Mask]:
    """The most common categories, or thirds of a number's range."""
    if values.dtype.kind == "f" and len(np.unique(values)) > 3:
        low, high = np.quantile(values, [1 / 3, 2 / 3])
        thirds = {
            f"up to {low:.3g}": values <= low,
            f"{low:.3g} to {high:.3g}": (low < values) & (values <= high),
            f"over {high:.3g}": high < values,
        }
        return {name: rows for name, rows in thirds.items() if rows.any()}
    levels, counts = np.unique(values, return_counts=True)
    common = np.sort(np.argsort(-counts, kind="stable")[:MOST_LEVELS])
    return {f"{level:g}" if values.dtype.kind == "f" else str(level): values == level for level in levels[common]}


def _agreement(archive: Archive, name: str, covariate: str) -> Agreement:
    levels, fitted = [], []
    for level, rows in levels_of(archive.covariates[covariate]).items():
        stratum, slope = archive.only(rows, growth=0.0), None  # growth is around one slope for all
        with suppress(NotEstimableError):
            if gate(stratum, name).passed:
                fits = [deciding_estimator(archive)(stratum.trials([name], rho)) for rho in archive.correlations]
                slopes = [combine(fit, np.ones(1)) for fit in fits]
                slope = spanning(*slopes)
                fitted += slopes[:1] if slopes[0].se > 0 else []
        levels.append(LevelSlope(level=level, trials=stratum.rows(name).sum(), slope=slope))
    return Agreement(covariate=covariate, levels=levels, p_value=_welch(fitted) if len(fitted) > 1 else None)


def _welch(slopes: list[Estimate]) -> float:
    """Welch's test that they estimate one value. Unlike Cochran's, it allows for uncertain standard errors."""
    values, weights, df = np.array([(slope.value, slope.se**-2, slope.df) for slope in slopes]).T
    k, shares = len(slopes), weights / weights.sum()
    correction = np.sum((1 - shares) ** 2 / df)
    statistic = weights @ (values - shares @ values) ** 2 / (k - 1) / (1 + 2 * (k - 2) * correction / (k**2 - 1))
    return float(special.fdtrc(k - 1, (k**2 - 1) / (3 * correction), statistic))


def _erasing_correlations(archive: Archive, assessment: Assessment) -> tuple[float, float]:
    """The correlation of direct effects with effects on M at which the slope would be 0, and insignificant.

    If the fitted slope overstates the true one by δ, direct effects are δτ + u, where τ is the true effect
    on M and u has the fit's variance σ². They then correlate δ·sd(τ) / √(δ²·var(τ) + σ²) with τ.
    The second figure takes the cautious end of both intervals: the slope's, and the Q-profile interval of σ².
    """
    correlations = []
    for rho, response in zip(archive.correlations, assessment.responses, strict=True):
        fit = response.curve.linear
        trials, contrast = archive.trials([assessment.name], rho), np.array([1, -fit.coef[0]])
        moments = weighted_moments(trials, fit._weights)
        spread = np.sqrt(max(moments.signal[1, 1], 0) / moments.mass)
        low_q = special.chdtri(len(trials.effects) - trials.covariate_count - 1, 1 - ALPHA / 2)
        residuals = moments.residuals @ contrast / np.sqrt(fit._weights)
        most_direct = paule_mandel(residuals, residual_noise(trials.noise, contrast), low_q)
        size = abs(fit.coef[0])
        excess = np.array([size, max(size - critical_value(fit.df) * fit.se[0], 0)]) * spread
        correlations.append(excess / np.maximum(np.hypot(excess, np.sqrt([fit._direct_variance, most_direct])), 1e-300))
    to_zero, to_insignificance = np.min(correlations, axis=0)
    return float(to_zero), float(to_insignificance)


def direct_effects(archive: Archive, assessment: Assessment) -> dict[str, Quantity]:
    """The covariates' coefficients: what they do to the KPI other than through the candidate."""
    fit = assessment.responses[0].curve.fit
    rows, trials = archive.rows(assessment.name), archive.trials(powers(assessment.name, fit.degree))
    names = [*archive.design(rows)[1], *archive.level_names(rows)]
    on_design, variances = CovariateFit(trials.effects, trials.design, trials.level, fit._weights).coefficients()
    values = on_design[:, 0] - on_design[:, 1:] @ fit.coef
    variances += np.einsum("ci,ij,cj->c", on_design[:, 1:], fit.cov, on_design[:, 1:])
    return {
        name: spanning(Estimate(float(value), float(np.sqrt(max(variance, 0))), fit.df))
        for name, value, variance in zip(names, values, variances, strict=True)
    }
