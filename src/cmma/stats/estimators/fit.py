"""What the estimators return, and the intervals and tests that follow from it."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import special

from cmma.stats.parts import Part, Quantity
from cmma.stats.trials import Floats

ALPHA = 0.05


def critical_value(df: float) -> float:
    """The half-width of a 95% t interval, in standard errors."""
    return float(special.stdtrit(df, 1 - ALPHA / 2))


def jackknife_covariance(shifts: Floats, experiments: int) -> Floats:
    """From `shifts` (any, p): how far each left-out experiment moves the estimates; other rows are 0."""
    total = shifts.sum(axis=0)
    return (shifts.T @ shifts - np.outer(total, total) / experiments) * (experiments - 1) / experiments


@dataclass(frozen=True)
class Estimate:
    """One number, its t distribution, and how far leaving out each experiment moves it."""

    value: float
    se: float
    df: float
    shifts: Floats = field(repr=False, default_factory=lambda: np.zeros(0))

    @property
    def ci(self) -> tuple[float, float]:
        margin = critical_value(self.df) * self.se
        return self.value - margin, self.value + margin

    @property
    def p_value(self) -> float:
        if self.se == 0:
            return float(self.value == 0)
        return float(2 * special.stdtr(self.df, -abs(self.value) / self.se))

    @property
    def z(self) -> float:
        """The normal score with the same p-value."""
        return float(-special.ndtri(max(self.p_value, 1e-300) / 2))

    @property
    def significant(self) -> bool:
        return self.p_value < ALPHA

    @property
    def positive(self) -> bool:
        return self.significant and self.value > 0

    def times(self, factor: float) -> "Estimate":
        return Estimate(self.value * factor, self.se * abs(factor), self.df)

    @staticmethod
    def span(estimates: Sequence["Estimate"]) -> tuple[float, float]:
        """The interval that holds all of theirs."""
        return min(estimate.ci[0] for estimate in estimates), max(estimate.ci[1] for estimate in estimates)


def spanning(*estimates: Estimate) -> Quantity:
    """The first estimate, with an interval that spans them all."""
    return Quantity(estimate=estimates[0].value, ci=Estimate.span(estimates))


@dataclass(frozen=True)
class Fit:
    """A fitted response of the KPI.

    Attributes:
        coef: (degree,), the coefficients of M, M², …
        cov: (degree, degree), their covariance.
        df: Degrees of freedom of the t distribution behind intervals and p-values.
    """

    coef: Floats
    cov: Floats
    df: float
    _shifts: Floats = field(repr=False)
    _weights: Floats = field(repr=False)
    _direct_variance: float = field(repr=False)

    @property
    def degree(self) -> int:
        return len(self.coef)

    @property
    def se(self) -> Floats:
        """(degree,), standard errors."""
        return np.sqrt(np.maximum(np.diag(self.cov), 0))

    @property
    def ci(self) -> Floats:
        """(degree, 2), 95% intervals."""
        return self.coef[:, None] + critical_value(self.df) * np.outer(self.se, [-1, 1])


def combine(fit: Fit, weights: Floats) -> Estimate:
    """The estimate of `weights` @ coefficients."""
    variance = max(float(weights @ fit.cov @ weights), 0)
    return Estimate(float(weights @ fit.coef), variance**0.5, fit.df, fit._shifts @ weights)


class WaldTest(Part):
    """The F test that the coefficients of `powers` are all zero. A fit without error has no `statistic`."""

    powers: list[int]
    statistic: float | None
    p_value: float

    @property
    def first(self) -> int:
        return self.powers[0]


def wald_test(fit: Fit, first: int) -> WaldTest:
    """Of the powers from `first` on."""
    tested, powers = slice(first - 1, None), list(range(first, fit.degree + 1))
    se = fit.se[tested]
    if not se.all():
        differs = bool(fit.coef[tested].any())
        return WaldTest(powers=powers, statistic=None if differs else 0.0, p_value=float(not differs))
    t = fit.coef[tested] / se
    correlation = fit.cov[tested, tested] / np.outer(se, se)
    statistic = float(t @ np.linalg.lstsq(correlation, t, rcond=1e-15)[0]) / len(t)
    p_value = special.fdtrc(len(t), fit.df, statistic)
    return WaldTest(powers=powers, statistic=statistic if np.isfinite(statistic) else None, p_value=p_value)
