"""The mean and covariance of true effects on the KPI and the candidates together, as the model has them."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from cmma.stats.covariates import CovariateFit
from cmma.stats.model import priors
from cmma.stats.model.causes import Model
from cmma.stats.trials import Floats, weighted_sum


@dataclass(frozen=True)
class TrueMoments:
    """Over the trials that are not broken, with their covariates' share, in the metrics' own units.

    Attributes:
        mean, covariance: (m,) and (m, m), for the model's columns, the KPI first.
    """

    mean: Floats
    covariance: Floats

    @property
    def squares(self) -> Floats:
        return self.covariance + np.outer(self.mean, self.mean)


def true_moments(model: Model, slopes: Floats) -> TrueMoments:
    """The KPI follows the other columns with these `slopes` (p,), which are in the metrics' own units."""
    data, true, best = model.data, model.regression.true, model.best
    slopes = slopes * data.units[1:] / data.units[0]
    # The best set has not judged the jumps of a metric that it lacks, so extreme trials count for little here too.
    ordinary = model.regression.suspicion.ordinary if model.regression.robust else 1
    shares = best.responsibilities[:2] * model.regression.weight * ordinary
    weight = shares.sum(axis=0) + 1e-300
    means = np.einsum("rk,rkp->kp", shares / weight, true.means) + data.fitted[:, 1:]
    weight /= weight.sum()
    unseen = weight @ true.scale * true.covariance
    unseen -= true.covariance @ weighted_sum(weight * true.scale**2, true.precision) @ true.covariance

    shared = data.se[:, :1] * data.se[:, 1:] * model.regression.kpi_correlation(best.nuisance)
    direct = data.effects[:, 0] + data.fitted[:, 0] - np.vecdot(shared, true.scores) - means @ slopes
    fit = CovariateFit(direct[:, None], data.design, data.level, best.weights.sum(axis=0) * ordinary + 1e-300)
    direct_variance = _direct_variance((direct - fit.predicted[:, 0]) ** 2, best.sampling[0], shares[0])

    joint = np.column_stack([fit.predicted[:, 0] + means @ slopes, means])
    mean, through = weight @ joint, np.vstack([slopes, np.eye(len(slopes))])
    covariance = (weight * (joint - mean).T) @ (joint - mean) + through @ unseen @ through.T
    covariance[0, 0] += direct_variance
    return TrueMoments(mean * data.units, covariance * np.outer(data.units, data.units))


def _direct_variance(squares: Floats, sampling: Floats, weight: Floats) -> float:
    """Its posterior mean, under a half-Cauchy prior on the standard deviation. The mode would often be 0."""
    grid = np.geomspace(priors.RIDGE, 100, 100)
    total = grid[:, None] + sampling
    log_mass = np.log(grid**0.5 / (1 + grid)) - (np.log(total) + squares / total) @ weight / 2
    return float(special.softmax(log_mass) @ grid)
