"""The paper's four unit-level comparison estimators, computed exactly from arm moments."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from cmma.common.errors import NotEstimableError
from cmma.stats.covariates import ROUNDING, residualize
from cmma.stats.estimators.fit import Estimate
from cmma.stats.trials import Floats, Trials, whiten


@dataclass(frozen=True)
class Arms:
    """What unit-level regressions need beyond the effects. Trials of one experiment repeat its control.

    Attributes:
        n_control, n_treatment: (K,).
        cov_control, cov_treatment: (K, 2, 2), of the KPI and the candidate among an arm's units.
    """

    n_control: Floats
    n_treatment: Floats
    cov_control: Floats
    cov_treatment: Floats


def compare_estimators(trials: Trials, arms: Arms) -> dict[str, Estimate]:
    """Slopes by full-sample 2SLS, LIML, Sobel's 2SLS and LSEM, each with a fixed effect per experiment.

    The first two have ordinary standard errors; the others are clustered by experiment, as in the paper.
    """
    trials = replace(trials.up_to(1), control_share=arms.n_treatment / (arms.n_treatment + arms.n_control))
    trials.require_enough()
    once = 1 / np.bincount(trials.experiment)[trials.experiment]  # so that a shared control counts once
    within_trial = (arms.n_treatment - 1)[:, None, None] * arms.cov_treatment
    within_trial += (once * (arms.n_control - 1))[:, None, None] * arms.cov_control
    within = within_trial.sum(axis=0)
    units = float(np.sum(arms.n_treatment + once * arms.n_control))

    variance = 1 / arms.n_treatment + 1 / arms.n_control
    white = whiten(np.column_stack([trials.effects, trials.design]), variance, trials)
    beyond_types, beyond_mean = (
        residualize(white[:, :2], white[:, 2:], trials.level)[0],
        residualize(white[:, :2], white[:, 2:3])[0],
    )
    between = beyond_types.T @ beyond_types
    scales = np.sqrt(np.diag(within))
    if not (scales.all() and between[1, 1] > 0 and abs(within[0, 1]) < (1 - ROUNDING) * scales.prod()):
        raise NotEstimableError("the candidate is constant, or a multiple of the KPI")
    excess = linalg.eigvalsh(between / np.outer(scales, scales), within / np.outer(scales, scales))[0]
    df = units - len(trials.experiments.numbers) - trials.covariate_count - 1
    return {
        "2sls": _k_class(between, within, 0.0, df),
        "liml": _k_class(between, within, float(excess), df),
        "sobel": _clustered(beyond_mean[:, :, None] * beyond_mean[:, None, :], trials),
        "lsem": _clustered(within_trial, trials),
    }


def _k_class(between: Floats, within: Floats, excess: float, df: float) -> Estimate:
    """The k-class estimator with k = 1 + `excess`."""
    matrix = between - excess * within
    if matrix[1, 1] <= 0:
        raise NotEstimableError("the instruments are too weak for LIML")
    slope = matrix[0, 1] / matrix[1, 1]
    contrast = np.array([1, -slope])
    error_variance = contrast @ (between + within) @ contrast / df
    return Estimate(float(slope), float(np.sqrt(error_variance / matrix[1, 1])), df)


def _clustered(products: Floats, trials: Trials) -> Estimate:
    """The slope of summed cross-products (K, 2, 2), with a sandwich variance over experiments."""
    total = products.sum(axis=0)
    slope = total[0, 1] / total[1, 1]
    scores = trials.experiments.sum(products[:, 0, 1] - slope * products[:, 1, 1])
    return Estimate(float(slope), float(np.linalg.norm(scores) / total[1, 1]), len(trials.experiments.numbers) - 1)
