"""Turning coefficients into changes in the KPI: lift, and the paper's elasticity."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from cmma.common.terms import powers
from cmma.stats.trials import Floats

IMPROVEMENT = 0.1


def scaling_weights(levels: Sequence[float], change: float) -> Floats:
    """How E[M], E[M²], … move from `levels` when every unit's M is scaled so that E[M] moves by `change`."""
    exponents = np.arange(1, len(levels) + 1)
    return ((1 + change / levels[0]) ** exponents - 1) * np.asarray(levels)


def term_changes(name: str, degree: int, change: float, baselines: Mapping[str, float]) -> Floats:
    """How each power moves if every unit's value is scaled so that the mean moves by `change`; NaN without levels."""
    levels = [baselines.get(term, np.nan) for term in powers(name, degree)]
    return scaling_weights([levels[0] or np.nan, *levels[1:]], change) if degree > 1 else np.array([change])


def lift_weights(levels: Sequence[float], kpi_level: float, sign: int, kpi_sign: int) -> Floats:
    """The weights on the coefficients that give the lift. A sign is −1 where lower is better."""
    return kpi_sign * scaling_weights(levels, sign * IMPROVEMENT * abs(levels[0])) / abs(kpi_level)


def elasticity(coef: ArrayLike, level: ArrayLike) -> Floats:
    """The paper's 10% · m μ′(m) / μ(m) at each `level` m; NaN where μ(m) is 0."""
    beta = np.asarray(coef, dtype=float)
    exponents = np.arange(1, len(beta) + 1)
    terms = beta * np.asarray(level, dtype=float)[..., None] ** exponents
    response = terms.sum(axis=-1)
    defined = np.abs(response) > 1e-9 * np.abs(terms).sum(axis=-1)
    return np.where(defined, IMPROVEMENT * (terms @ exponents) / np.where(defined, response, 1), np.nan)


def baseline(control_means: Floats) -> float:
    """The mean over experiments, or 0 where the means straddle zero and their mean can't be told from it."""
    level = float(control_means.mean())
    straddles = control_means.min() < 0 < control_means.max()
    if straddles and abs(level) < 3 * control_means.std(ddof=1) / np.sqrt(len(control_means)):
        return 0.0
    return level
