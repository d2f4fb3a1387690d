"""What each kind of step would add to the information on a question's slopes, in standard units."""

import numpy as np

from cmma.stats.model import priors
from cmma.stats.model.causes import Model
from cmma.stats.model.residuals import CURVATURE
from cmma.stats.model.search import Quadratic
from cmma.stats.trials import Floats, Mask
from cmma.stats.verdict.preposterior import Question


def reached_moves(model: Model, question: Question) -> Floats:
    """(f,), the size of true effect on each candidate that a tenth of the sound trials reached."""
    data, is_sound = model.data, model.best.responsibilities[0] > 0.5
    sizes = np.abs(model.regression.true.means[0] + data.fitted[:, 1:])
    return np.array(
        [
            np.quantile(sizes[seen & is_sound if (seen & is_sound).any() else seen, column], priors.REACHED_MOVE)
            for column in question.columns
            for seen in [data.seen[:, column + 1]]
        ]
    )


def of_tests(model: Model, question: Question, moves: Floats) -> Floats:
    """(f, f), from one large test for each candidate that moves it by `moves` (f,), and none of the others."""
    noise, contrast = _large_test_noise(model, question), np.append(1, -question.slopes)
    variance = _direct_variance(model) + contrast @ noise @ contrast
    # The move is itself measured with noise, and only its reliable part tells.
    reliable = moves**4 / (moves**2 + noise.diagonal()[1:] + priors.RIDGE)
    return np.diag(reliable / (CURVATURE * variance * _temperature(model)))


def would_jump(model: Model, question: Question, moves: Floats) -> bool:
    """Whether the model would take one of those tests for a jump, so unlike past tests is it to move a metric alone."""
    signal = model.regression.true.covariance[np.ix_(question.columns, question.columns)]
    precision = np.linalg.inv(signal + _large_test_noise(model, question)[1:, 1:] + priors.RIDGE * np.eye(len(moves)))
    return bool((moves**2 * precision.diagonal() > priors.JUMP_T**2).any())


def of_backfill(model: Model, question: Question) -> Floats:
    """(K, f, f), from filling each trial's empty cells among the candidates."""
    seen = model.data.seen[:, question.columns + 1]
    gain = _of_trials(model, question, np.ones_like(seen)) - _of_trials(model, question, seen)
    return gain * (model.regression.weight * model.best.responsibilities[0] / _temperature(model))[:, None, None]


def of_covariances(model: Model, question: Question) -> Floats:
    """(f, f), what the regression now spends on learning how the candidates' noise goes with the KPI's."""
    regression, weights = model.regression, model.best.weights
    columns = regression.columns(weights).reshape(weights.size, -1)[:, question.columns]
    columns = columns - np.average(columns, axis=0, weights=weights.ravel())
    known = (weights.ravel() * columns.T) @ columns / CURVATURE
    learnt = Quadratic.at(regression, weights).gram[np.ix_(question.columns, question.columns)]
    return (known - learnt) / _temperature(model)


def _of_trials(model: Model, question: Question, seen: Mask) -> Floats:
    """(K, f, f), the expected information of each trial if it has the cells `seen` (K, f)."""
    true, slopes = model.regression.true, question.slopes
    noise = _noise(model, question, _full_se(model, question))
    signal = true.scale[:, None, None] * true.covariance[np.ix_(question.columns, question.columns)]
    both, identity = seen[:, :, None] & seen[:, None, :], np.eye(len(slopes))
    precision = np.linalg.inv(np.where(both, signal + noise[:, 1:, 1:] + priors.RIDGE * identity, identity)) * both
    shared = signal @ slopes + noise[:, 0, 1:]
    sampling = signal @ slopes @ slopes + noise[:, 0, 0] - np.einsum("ki,kij,kj->k", shared, precision, shared)
    variance = CURVATURE * (_direct_variance(model) + np.maximum(sampling, 0))
    return signal @ precision @ signal / variance[:, None, None]


def _large_test_noise(model: Model, question: Question) -> Floats:
    """(1 + f, 1 + f), the sampling covariance of a test of the advised size."""
    se = _full_se(model, question)[model.data.seen[:, 0]]
    return _noise(model, question, np.quantile(se, [1 - priors.REACHED_SIZE], axis=0))[0]


def _full_se(model: Model, question: Question) -> Floats:
    """(K, 1 + f), the KPI first. An empty cell has the standard error that is usual beside its trial's on the KPI."""
    data, columns = model.data, np.append(0, question.columns + 1)
    se, seen = data.se[:, columns], data.seen[:, columns]
    ratios = np.nanmedian(np.where(seen, se / np.maximum(se[:, :1], priors.RIDGE), np.nan), axis=0)
    return np.where(seen, se, ratios * se[:, :1])


def _noise(model: Model, question: Question, se: Floats) -> Floats:
    """(n, 1 + f, 1 + f), the sampling covariance of tests with these standard errors (n, 1 + f)."""
    regression, columns = model.regression, question.columns
    correlation = np.eye(len(columns) + 1)
    correlation[1:, 1:] = regression.true.noise_correlation[np.ix_(columns, columns)]
    correlation[0, 1:] = correlation[1:, 0] = regression.kpi_correlation(model.best.nuisance).mean(axis=0)[columns]
    return correlation * se[:, :, None] * se[:, None, :]


def _direct_variance(model: Model) -> float:
    """The part of the KPI's residual variance that no test size removes, as it is in tests with large effects."""
    excess = model.best.variance[0] / CURVATURE - model.best.sampling[0]
    return max(float(np.quantile(excess, priors.REACHED_MOVE)), priors.RIDGE)


def _temperature(model: Model) -> float:
    return min(model.best.temperature, priors.MOST_TEMPERATURE)
