"""How much a candidate's fit leans on the paper's Assumption 3, and on its covariates."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from cmma.common.errors import NotEstimableError
from cmma.common.terms import powers
from cmma.stats.archive import Archive
from cmma.stats.covariates import CovariateFit
from cmma.stats.estimators.corrected import weighted_moments
from cmma.stats.estimators.fit import ALPHA, Estimate, combine, critical_value
from cmma.stats.trials import Mask, paule_mandel, residual_noise
from cmma.stats.verdict.candidate import Assessment, deciding_estimator, gate, weights_for_lift

MOST_LEVELS = 12


@dataclass(frozen=True)
class LevelSlopes:
    """By level: its trials, and its slope at each assumed correlation if it has one."""

    levels: dict[str, tuple[int, list[Estimate]]]
    p_value: float | None


def refit_without(archive: Archive, assessment: Assessment, dropped: Collection[str]) -> list[Estimate]:
    """The lift, or the slope where there is none, at each correlation, with the same degree and fewer covariates."""
    name, first = assessment.name, assessment.responses[0]
    fewer = replace(archive, covariates={key: v for key, v in archive.covariates.items() if key not in dropped})
    degree = first.curve.fit.degree if first.lift else 1
    weights = weights_for_lift(archive, name, degree) if first.lift else np.ones(1)
    fit = deciding_estimator(archive)
    return [combine(fit(fewer.trials(powers(name, degree), rho)), weights) for rho in archive.correlations]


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


def slopes_by_level(archive: Archive, name: str, covariate: str) -> LevelSlopes:
    """A candidate's slope within each level of a covariate, and the test that they agree."""
    levels = {}
    for level, rows in levels_of(archive.covariates[covariate]).items():
        part, slopes = archive.only(rows, growth=0.0), []  # growth is around one slope for all
        try:
            if gate(part, name).passed:
                fits = [deciding_estimator(archive)(part.trials([name], rho)) for rho in archive.correlations]
                slopes = [combine(fit, np.ones(1)) for fit in fits]
        except NotEstimableError:
            pass
        levels[level] = (int(part.rows(name).sum()), slopes)
    fitted = [slopes[0] for _, slopes in levels.values() if slopes and slopes[0].se > 0]
    return LevelSlopes(levels, _welch(fitted) if len(fitted) > 1 else None)


def _welch(slopes: list[Estimate]) -> float:
    """Welch's test that they estimate one value. Unlike Cochran's, it allows for uncertain standard errors."""
    values, weights, df = np.array([(slope.value, slope.se**-2, slope.df) for slope in slopes]).T
    k, shares = len(slopes), weights / weights.sum()
    correction = np.sum((1 - shares) ** 2 / df)
    statistic = weights @ (values - shares @ values) ** 2 / (k - 1) / (1 + 2 * (k - 2) * correction / (k**2 - 1))
    return float(special.fdtrc(k - 1, (k**2 - 1) / (3 * correction), statistic))


def erasing_correlations(archive: Archive, assessment: Assessment) -> tuple[float, float]:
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


def direct_effects(archive: Archive, assessment: Assessment) -> dict[str, Estimate]:
    """The covariates' coefficients: what they do to the KPI other than through the candidate."""
    fit = assessment.responses[0].curve.fit
    rows, trials = archive.rows(assessment.name), archive.trials(powers(assessment.name, fit.degree))
    names = [*archive.design(rows)[1], *archive.level_names(rows)]
    on_design, variances = CovariateFit(trials.effects, trials.design, trials.level, fit._weights).coefficients()
    values = on_design[:, 0] - on_design[:, 1:] @ fit.coef
    variances += np.einsum("ci,ij,cj->c", on_design[:, 1:], fit.cov, on_design[:, 1:])
    return {
        name: Estimate(float(value), float(np.sqrt(max(variance, 0))), fit.df)
        for name, value, variance in zip(names, values, variances, strict=True)
    }
