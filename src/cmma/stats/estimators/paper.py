"""The paper's estimator."""

from dataclasses import replace

import numpy as np

from cmma.common.errors import NotEstimableError
from cmma.stats.covariates import independent_columns, within_levels
from cmma.stats.estimators.corrected import fit_corrected
from cmma.stats.estimators.fit import Fit
from cmma.stats.trials import Trials, column_scales


def fit_paper(trials: Trials) -> Fit:
    """Algorithm 1: regress effects on the KPI on effects on the candidate's powers and the covariates."""
    from statsmodels.regression.linear_model import OLS  # slow to load, and reading a result does not need it

    trials.require_enough()
    regressors = np.column_stack([trials.design, trials.effects[:, 1:]])
    if len(independent_columns(regressors, trials.level)) < regressors.shape[1]:
        raise NotEstimableError("its effects do not vary, or the other terms determine them")
    outcome, slopes = trials.effects[:, 0], slice(-trials.regressors, None)
    if trials.level is not None:  # taking each level's mean out gives the fit of a dummy for each
        outcome, regressors = (
            within_levels(v, trials.design[:, 0], trials.level) for v in (outcome, regressors[:, 1:])
        )
    scales = column_scales(regressors)
    model = OLS(outcome, regressors / scales, hasconst=True)
    model.df_resid = len(outcome) - trials.covariate_count - trials.regressors
    ols = model.fit()
    return Fit(
        coef=(ols.params / scales)[slopes],
        cov=(ols.cov_params() / np.outer(scales, scales))[slopes, slopes],
        df=float(ols.df_resid),
        _shifts=np.zeros((0, trials.regressors)),
        _weights=np.full(len(regressors), 1 / max(ols.scale, 1e-300)),
        _direct_variance=float(ols.scale),
    )


def fit_paper_with_jackknife(trials: Trials) -> Fit:
    """The paper's fit, able to take part in a verdict. Without noise the corrected fit is the same OLS."""
    same = fit_corrected(replace(trials, noise=np.zeros_like(trials.noise)))
    return replace(fit_paper(trials), _shifts=same._shifts)
