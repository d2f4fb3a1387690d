"""`cmma.fit` and `cmma.relevance`: the estimators on plain arrays."""

from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from cmma.common.errors import InputError
from cmma.stats.covariates import independent_columns, with_intercept
from cmma.stats.estimators.corrected import fit_corrected
from cmma.stats.estimators.fit import Fit
from cmma.stats.estimators.paper import fit_paper
from cmma.stats.estimators.relevance import Relevance, check_relevance
from cmma.stats.trials import Floats, Trials


def fit(
    effects: ArrayLike,
    noise: ArrayLike | None,
    covariates: ArrayLike | None = None,
    experiments: ArrayLike | None = None,
    estimator: Literal["corrected", "paper"] = "corrected",
) -> Fit:
    """Fit the KPI's response to one candidate, at the degree of the columns given.

    Args:
        effects: (trials, 1 + degree): effects on the KPI, then on M, M², …
        noise: (trials, 1 + degree, 1 + degree): their sampling covariances. The paper's fit takes None.
        covariates: (trials, c). An intercept is added and redundant columns are dropped.
        experiments: (trials,): labels shared by trials with one control, taken to be as large as each arm.
        estimator: "corrected", or the paper's ordinary least squares.

    Raises:
        InputError: An array has the wrong shape or a value that is not finite.
        NotEstimableError: The trials can't support the fit.
    """
    if estimator not in ("corrected", "paper"):
        raise InputError(f'estimator must be "corrected" or "paper", not {estimator!r}')
    if noise is None and estimator == "corrected":
        raise InputError('the corrected estimator needs noise; without it, use estimator="paper"')
    trials = _trials(effects, noise, covariates, experiments)
    return fit_paper(trials) if estimator == "paper" else fit_corrected(trials)


def relevance(
    effects: ArrayLike,
    noise: ArrayLike,
    covariates: ArrayLike | None = None,
    experiments: ArrayLike | None = None,
    *,
    units: ArrayLike | None = None,
) -> Relevance:
    """Test whether effects on M vary by more than noise. The arguments are those of `fit`.

    Args:
        units: (trials,): the units in each trial's two arms together. Give it where arms have under about
            50 units: their variances are then too uncertain to test against as they are.
    """
    trials = _trials(effects, noise, covariates, experiments)
    if units is None:
        return check_relevance(trials)
    n = _finite("units", units, (len(trials.effects),))
    if (n < 4).any():
        raise InputError("units must be at least 4: two in each arm")
    variance = trials.noise[:, 1, 1]
    return check_relevance(trials, np.maximum(((n - 2) * variance + trials.effects[:, 1] ** 2) / (n - 1), variance))


def _trials(
    effects: ArrayLike, noise: ArrayLike | None, covariates: ArrayLike | None, experiments: ArrayLike | None
) -> Trials:
    """The arguments of `fit` and `relevance` as `Trials`. Raises InputError for one that is at fault."""
    values = _finite("effects", effects)
    if values.ndim != 2 or values.shape[1] < 2:
        raise InputError(f"effects must have the shape (trials, 1 + degree), not {values.shape}")
    count, terms = values.shape
    shape = (count, terms, terms)
    covariance = np.zeros(shape) if noise is None else _finite("noise", noise, shape)
    if (np.diagonal(covariance, axis1=1, axis2=2) < 0).any():
        raise InputError("noise has a negative variance on its diagonal")
    columns = np.empty((count, 0)) if covariates is None else _finite("covariates", covariates)
    if columns.ndim not in (1, 2) or len(columns) != count:
        raise InputError(f"covariates must have the shape ({count}, c), not {columns.shape}")
    design = with_intercept(columns - columns[:1])
    labels = np.arange(count) if experiments is None else np.asarray(experiments).astype(str)
    if labels.shape != (count,):
        raise InputError(f"experiments must have the shape ({count},), not {labels.shape}")
    codes = np.unique(labels, return_inverse=True)[1]
    return Trials(values, covariance, design[:, independent_columns(design)], codes, np.full(count, 0.5))


def _finite(name: str, values: ArrayLike, shape: tuple[int, ...] | None = None) -> Floats:
    try:
        array = np.asarray(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of numbers: {error}") from None
    if shape is not None and array.shape != shape:
        raise InputError(f"{name} must have the shape {shape}, not {array.shape}")
    if not np.isfinite(array).all():
        raise InputError(f"{name} has NaN or infinite values; leave those trials out")
    return array
