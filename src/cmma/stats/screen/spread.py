"""How far trials scatter around their prediction, and what that says about the noise that the sources state.

A residual's variance is factor · stated noise + direct + growth · (predicted effect)². The factor can be told from the
direct part because noise shrinks with a trial's size, and direct effects don't.
"""

from dataclasses import dataclass

import numpy as np
from scipy import optimize

from cmma.stats.archive import Archive
from cmma.stats.covariates import CovariateFit
from cmma.stats.model import priors
from cmma.stats.model.causes import Model
from cmma.stats.trials import Floats


@dataclass(frozen=True)
class Spread:
    """`factor` is 1 and `growth` 0 unless the residuals clearly ask for more."""

    factor: float
    direct: float
    growth: float


def model_spread(model: Model) -> Spread:
    """Around the best set of causes, from the measured effects of the sound trials that have all of those causes.

    An unknown noise correlation with the KPI is taken as 0, which is the least likely to find fault with the sources.
    """
    data, best = model.data, model.best
    contrast = np.append(1, -model.terms.loadings[:, list(best.terms)] @ best.slopes)
    used, weights = np.flatnonzero(contrast), best.weights[0]
    sound = (best.responsibilities[0] > 0.5) & (weights > 0) & data.seen[:, used].all(axis=1)
    if sound.sum() < priors.FEWEST_TOGETHER or not data.se[:, 0].any():
        return Spread(1.0, 0.0, 0.0)
    residuals, noise = data.effects @ contrast, data.se[:, used] * contrast[used]
    residuals -= CovariateFit(residuals[:, None], data.design, data.level, weights * sound).predicted[:, 0]
    correlation = np.nan_to_num(data.correlation[:, used][:, :, used])
    sampling = np.maximum(np.vecdot(noise, (correlation @ noise[..., None])[..., 0]), 0)
    return fit_spread(residuals[sound] ** 2, sampling[sound], best.predicted[0, sound])


def fit_spread(squares: Floats, sampling: Floats, predicted: Floats) -> Spread:
    """By maximum likelihood, from each trial's squared residual, stated noise and predicted effect, all (K,)."""
    parts = np.column_stack([np.ones(len(squares)), sampling, predicted**2])

    def fit(*columns: int) -> tuple[Floats, float]:
        sizes = np.zeros(3)
        sizes[list(columns)], deviance = _fisher_scoring(squares, sampling, parts[:, columns])
        return sizes, deviance

    full, noisier = fit(0, 1, 2), fit(0, 1)
    grows = noisier[1] - full[1] > priors.GROWTH_CHI2
    free, stated = (full, fit(0, 2)) if grows else (noisier, fit(0))
    direct, excess, growth = (free if stated[1] - free[1] > priors.UNDERSTATED_CHI2 else stated)[0].tolist()
    return Spread(1 + excess, direct, growth)


def _fisher_scoring(squares: Floats, sampling: Floats, parts: Floats) -> tuple[Floats, float]:
    """The sizes ≥ 0 of `parts` (K, m) that are added to `sampling`, by Fisher scoring; and the deviance."""
    floor = 1e-12 * squares.mean() + 1e-300
    variance = sampling + np.median(squares) + floor
    sizes = np.zeros(parts.shape[1])
    for turn in range(30):
        scaled = parts / variance[:, None]
        lengths = np.linalg.norm(scaled, axis=0) + 1e-300
        proposed = optimize.nnls(scaled / lengths, (squares - sampling) / variance)[0] / lengths
        sizes = (sizes + 2 * proposed) / 3 if turn else proposed  # full steps can swing for ever
        before, variance = variance, sampling + parts @ sizes + floor
        if np.abs(variance / before - 1).max() < 0.003:
            break
    return sizes, float(np.sum(np.log(variance) + squares / variance))


def selection_factor(archive: Archive) -> float:
    """How much larger the noise is among the trials kept, if the archive has only significant ones; else 1.

    The sign is a cliff: many trials just past a usual threshold, on one metric or on their best one, and hardly any
    short of it. By Stein's lemma, noise then carries 1 + threshold · density times its share, with the density of
    |z| at the threshold.
    """
    columns = []
    for name in archive.metrics:
        variance = archive.covariance(name, name)
        columns.append(np.abs(archive.effect(name)) / np.sqrt(np.where(variance > 0, variance, np.nan)))
    scores = [(z, threshold) for z in columns for threshold in priors.THRESHOLDS]
    scores.append((np.fmax.reduce(columns), 1.96))
    factor = 1.0
    for z, threshold in scores:
        z = z[archive.rows() & np.isfinite(z)]
        # Platforms compute z a little differently, so the cliff's foot is given some room.
        short, at_edge = (
            int((z < threshold - 0.05).sum()),
            int((np.abs(z - threshold - priors.CALIPER / 2) < priors.CALIPER / 2).sum()),
        )
        if at_edge >= priors.FEWEST_AT_EDGE and short <= at_edge / 10:
            factor = max(factor, 1 + threshold * at_edge / (priors.CALIPER * len(z)))
    return factor
