"""Choosing the degree of the response from the top down, by Wald tests."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

from cmma.common.errors import NotEstimableError
from cmma.stats.estimators.fit import ALPHA, Fit, WaldTest, wald_test
from cmma.stats.trials import Trials

Estimator = Callable[[Trials], Fit]


@dataclass(frozen=True)
class Curve:
    """The fit at the chosen degree, the straight-line fit, and the tests that chose between them."""

    fit: Fit
    linear: Fit
    tests: tuple[WaldTest, ...]


def fit_curve(trials: Trials, estimator: Estimator) -> Curve:
    """Fit the highest degree that can be fitted, and keep the powers up to the highest significant one."""
    linear = estimator(trials.up_to(1))
    for top in range(trials.regressors, 1, -1):
        with suppress(NotEstimableError):
            full = estimator(trials.up_to(top))
            tests = tuple(wald_test(full, first) for first in range(top, 0, -1))
            degree = next((test.first for test in tests if test.p_value < ALPHA), 1)
            chosen = {1: linear, top: full}.get(degree) or estimator(trials.up_to(degree))
            return Curve(chosen, linear, tests)
    return Curve(linear, linear, (wald_test(linear, 1),))
