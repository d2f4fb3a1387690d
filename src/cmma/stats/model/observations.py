"""An archive as the model sees it: centred effects in standard units, with gaps, and what is known of their noise."""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np
from scipy import special

from cmma.common.errors import NotEstimableError
from cmma.common.terms import metric_of, powers
from cmma.stats.archive import Archive
from cmma.stats.covariates import ROUNDING, CovariateFit
from cmma.stats.estimators.relevance import supported_degree
from cmma.stats.model import priors
from cmma.stats.model.correlations import nearest_correlation, to_correlation
from cmma.stats.trials import Floats, Groups, Ints, Mask, fill_zero_variances

MEDIAN_CHI2 = special.chdtri(1, 0.5)


@dataclass(frozen=True)
class Observations:
    """The K trials that have the KPI, and m columns: the KPI, then the candidates and their powers.

    Attributes:
        rows: Which of the archive's trials these are.
        effects, se: (K, m), around the covariate fit and in `units`. Both are 0 in a cell that is not `seen`.
        fitted: (K, m), the covariate fit.
        units: (m,), each column's robust standard deviation.
        signs: (m,), −1 where lower is better.
        correlation: (K, m, m), of each trial's noise; or (1, m, m) for all trials, with NaN where it is unknown.
        weight: (K,), what a trial counts for: less than 1 if it shares a control, a family or a covariate's level.
    """

    names: list[str]
    rows: Mask
    effects: Floats
    se: Floats
    seen: Mask
    fitted: Floats
    units: Floats
    signs: Floats
    correlation: Floats
    weight: Floats
    design: Floats
    level: Ints | None

    @cached_property
    def usual_se(self) -> Floats:
        """(m,), the median standard errors."""
        return np.nanmedian(np.where(self.seen, self.se, np.nan), axis=0)

    @cached_property
    def apart(self) -> Mask:
        """(m − 1, m − 1), whether too few trials measure both of two columns after the KPI."""
        seen = self.seen[:, 1:] * 1.0
        together = seen.T @ seen
        return together < np.minimum(np.minimum.outer(*[together.diagonal()] * 2) / 2, priors.FEWEST_TOGETHER)

    @property
    def usual_signal(self) -> Floats:
        """(m,), the robust variance of true effects."""
        return _signal(1.0, self.usual_se**2)

    @property
    def usual_variance(self) -> Floats:
        """(K, m), of an ordinary trial's measured effects at each trial's own noise."""
        return self.usual_signal + self.se**2


def _signal(spread: float, noise: Floats | float) -> Floats:
    """What the robust variance `spread` of measured effects has beyond the usual `noise`, but never nothing."""
    return np.maximum(spread - noise, priors.LEAST_SIGNAL * spread)


def observe(archive: Archive) -> Observations:
    """Raises NotEstimableError if the trials are too few, or no candidate varies."""
    archive.trials([]).require_enough()
    rows, names = archive.rows(), [archive.kpi, *_usable_terms(archive)]
    design, level = archive.design(rows)[0], archive.level(rows)
    effects = np.column_stack([archive.effect(name)[rows] for name in names])
    variance = np.column_stack([archive.variance(name)[rows] for name in names])
    variance[:, 0] = fill_zero_variances(variance[:, 0])
    columns = [_centre(*column, design, level) for column in zip(effects.T, variance.T, strict=True)]
    centred, left, units = (np.array(part).T for part in zip(*columns, strict=True))
    used = units > ROUNDING * np.nanmax(np.abs(effects), axis=0)
    if not (used[0] and used[1:].any()):
        raise NotEstimableError("the effects do not vary among experiments with the same covariates")
    names = [name for name, is_used in zip(names, used, strict=True) if is_used]
    effects, variance, centred, left, units = (a[..., used] for a in (effects, variance, centred, left, units))
    seen = left > ROUNDING**0.5  # a trial that is alone in its level says nothing
    se, kpi = np.sqrt(variance * left * seen) / units, centred[:, 0] / np.sqrt(units[0] ** 2 + variance[:, 0])
    return Observations(
        names=names,
        rows=rows,
        effects=centred * seen / units,
        se=se,
        seen=seen,
        fitted=(np.nan_to_num(effects) - centred) / units,
        units=units,
        signs=np.array([archive.sign(metric_of(name)) for name in names], float),
        correlation=_noise_correlation(archive, names),
        weight=left[:, 0] * seen[:, 0] / _design_effect(archive, kpi, se[:, 1:][seen[:, 1:]]),
        design=design,
        level=level,
    )


def _usable_terms(archive: Archive) -> list[str]:
    """The candidates that enough trials measure, each with the powers that experiments move apart from it."""
    terms = []
    for name in sorted(archive.candidates):
        if archive.rows(name).sum() >= priors.FEWEST_TRIALS and not archive.why_unrankable(name):
            degree = 1 if archive.lacks_covariances else archive.known_degree(name, with_noise=True)
            terms += powers(name, supported_degree(archive.trials(powers(name, degree))) if degree > 1 else 1)
    return terms


def _centre(effects: Floats, variance: Floats, design: Floats, level: Ints | None) -> tuple[Floats, Floats, float]:
    """One column's residuals from a robust covariate fit, each trial's 1 − leverage, and their robust spread.

    Where the effect is unknown, the residual is minus the fit, and 1 − leverage is 0.
    """
    seen, values = np.isfinite(effects), np.nan_to_num(effects)
    centred, left = values - np.median(values[seen]), seen * 1.0
    for _ in range(1 if design.shape[1] == 1 and level is None else priors.ROUNDS):
        if not (spread := _robust_variance(centred[left > 0.01])):
            break
        total = variance + _signal(spread, float(np.median(variance[seen])))
        weights = seen / np.maximum(total, (centred / priors.JUMP_T) ** 4 / total)
        fit = CovariateFit(values[:, None], design, level, weights)
        centred, left = values - fit.predicted[:, 0], seen * np.maximum(1 - weights * fit.predicted_variance, 0)
    return centred, left, _robust_variance(centred[left > 0.01]) ** 0.5


def _robust_variance(centred: Floats) -> float:
    """From the median square; or from the mean square, where most values are 0."""
    squares = centred**2 if len(centred) else np.zeros(1)
    return float(max(np.median(squares) / MEDIAN_CHI2, priors.RIDGE * squares.mean()))


def _noise_correlation(archive: Archive, names: list[str]) -> Floats:
    """As in `Observations.correlation`: each trial's own, or one for all with NaN where none is given."""
    identity = np.eye(len(names))
    if archive.lacks_covariances:
        pooled = identity.copy()
        for i, j in combinations(range(len(names)), 2):
            pooled[i, j] = pooled[j, i] = archive.usual_correlation(names[i], names[j])
        return pooled[None] if np.isnan(pooled).any() else nearest_correlation(pooled[None])
    noise = np.nan_to_num(archive.noise_of(names, 0.0)[archive.rows()])
    noisy = np.diagonal(noise, axis1=1, axis2=2) > 0
    correlation = to_correlation(np.where(noisy[:, :, None] & noisy[:, None, :], noise, identity))
    try:
        np.linalg.cholesky(correlation + priors.RIDGE / 2 * identity)
    except np.linalg.LinAlgError:  # rounded, or given in part and filled in from other trials
        return nearest_correlation(correlation)
    return correlation


def _design_effect(archive: Archive, kpi: Floats, se: Floats) -> Floats:
    """(K,), Kish's 1 + (n − 1)ρ for the n trials of an experiment or family.

    A shared control correlates both the regressor's noise and the KPI's by the control's share, so ρ is its square,
    times the share of noise in the candidates, whose standard errors `se` are in standard units.
    For reruns, ρ is the intraclass correlation of the standardised effects on the `kpi`, if that is larger.
    """
    rows = archive.rows()
    families = Groups(archive.family_number[rows])
    others = np.bincount(families.number)[families.number] - 1
    correlation = archive.control_share[rows] ** 2 * min(float(np.median(se)) ** 2, 1)
    if archive.family is not None and others.any():
        clipped = np.clip(kpi, -priors.JUMP_T, priors.JUMP_T)
        products = clipped @ (families.sum(clipped)[families.number] - clipped)
        correlation = np.maximum(correlation, min(float(products / (others @ clipped**2 + 1e-300)), 1))
    return 1 + others * correlation
