"""The model's covariance of true effects, as a forecast needs it. docs/forecasts.md has the method."""

import numpy as np
from scipy import linalg

from cmma.common.errors import NotEstimableError
from cmma.stats.archive import Archive
from cmma.stats.forecast.moments import true_moments
from cmma.stats.model.causes import Model
from cmma.stats.model.correlations import nearest_correlation, to_correlation
from cmma.stats.parts import Array, Part
from cmma.stats.trials import Floats

FEWEST_FAMILIES = 10
# A missing effect is one measured with this much noise, in units of the metric's usual variance.
_UNSEEN = 1e10
# The probability that a link needs before the candidates get any weight: odds of 3 to 1.
_CLEAR_LINK = 0.75
# More would add nothing to a forecast, and a result stores a matrix of them.
_MOST_CANDIDATES = 50


class BlendFit(Part):
    """For m metrics, the KPI first.

    Attributes:
        mean, covariance: (m,) and (m, m), of true effects.
        doubt: (m, m), the covariance of the estimated intercept and slopes of the KPI on the candidates.
        is_linked: Whether the candidates tell anything about the KPI. If not, forecasts use the KPI alone.
        reach: The largest distance of a past trial's effects on the candidates from their mean.
        noise: (m, m), a typical trial's sampling covariance.
    """

    mean: Array
    covariance: Array
    doubt: Array
    is_linked: bool
    reach: float
    noise: Array

    @property
    def units(self) -> Floats:
        """Each metric's usual size. Working in these keeps the matrices well conditioned."""
        return np.sqrt(np.diag(self.covariance) + np.diag(self.noise))

    def filled(self, noise: Floats) -> Floats:
        """(K, m, m), with the usual correlations where covariances are NaN."""
        sd = np.sqrt(np.einsum("kii->ki", noise))
        return np.where(np.isnan(noise), to_correlation(self.noise) * sd[:, :, None] * sd[:, None, :], noise)


def blend_metrics(archive: Archive, model: Model) -> list[str]:
    """The KPI, and the likeliest causes among the candidates that enough of its trials give with a standard error."""

    def is_usable(name: str) -> bool:
        rows = archive.rows(name) & (archive.covariance(name, name) > 0)
        return len(np.unique(archive.family_number[rows])) >= FEWEST_FAMILIES

    if archive.noiseless:
        raise NotEstimableError("the sources give no standard errors")
    if not is_usable(archive.kpi):
        raise NotEstimableError(f"fewer than {FEWEST_FAMILIES} experiments have ended")
    usable = sorted(filter(is_usable, model.posterior.candidates), key=model.posterior.probability, reverse=True)
    return [archive.kpi, *(name for name in archive.candidates if name in usable[:_MOST_CANDIDATES])]


def blend_of(archive: Archive, model: Model, metrics: list[str]) -> BlendFit:
    """What the model says of these metrics. Its other columns count through what they have in common with them."""
    data, regression = model.data, model.regression
    own, is_linked = [data.names.index(name) for name in metrics], model.posterior.any_link > _CLEAR_LINK
    slopes, slope_cov = (part * is_linked for part in model.posterior.slopes(with_unlisted=True))
    true = true_moments(model, slopes)
    correlation = model.noise_correlation
    variances = np.column_stack([archive.variance(name)[data.rows] for name in metrics])
    usual = np.sqrt([np.median(variance[variance > 0]) for variance in variances.T])
    correlation, covariance = nearest_correlation(correlation[np.ix_(own, own)]), true.covariance[np.ix_(own, own)]
    if not is_linked:
        covariance[0, 1:] = covariance[1:, 0] = 0

    units = data.units[own[1:]]
    spread, sd = covariance[1:, 1:] / np.outer(units, units), np.sqrt(variances[:, 1:]) / units
    through = np.linalg.pinv(spread, hermitian=True) @ (true.covariance[own[1:], 1:] / units[:, None]) / units[:, None]
    coef_cov = linalg.block_diag(true.intercept_variance, through @ slope_cov @ through.T)
    effects = np.column_stack([archive.effect(name)[data.rows] for name in metrics])[:, 1:] - true.mean[own[1:]]
    sound = (true.sound > 0.5) & (regression.weight > 0)
    noise = sd[sound, :, None] * correlation[1:, 1:] * sd[sound, None, :]
    centred, noise = standardised(effects[sound] / units, noise, np.ones(len(units)), np.zeros(len(units)))
    reach = np.vecdot(centred, np.linalg.solve(spread + noise, centred[..., None])[..., 0]).max(initial=0) ** 0.5
    noise = correlation * np.outer(usual, usual)
    return BlendFit(
        mean=true.mean[own], covariance=covariance, doubt=coef_cov, is_linked=is_linked, reach=reach, noise=noise
    )


def standardised(effects: Floats, noise: Floats, units: Floats, centre: Floats) -> tuple[Floats, Floats]:
    """(K, m) and (K, m, m) in `units`. A missing effect becomes `centre`, with so much noise that it has no weight."""
    seen = np.isfinite(effects)
    noise = np.where(seen[:, :, None] & seen[:, None, :], noise / np.outer(units, units), 0)
    # The small ridge is for candidates that are exact copies or sums of others.
    noise = noise + np.where(seen, 1e-9, _UNSEEN)[:, :, None] * np.eye(len(units))
    try:
        np.linalg.cholesky(noise)
    except np.linalg.LinAlgError:  # covariances that were given in part, and assumed in part
        values, vectors = np.linalg.eigh(np.where(noise < _UNSEEN, noise, 1))
        noise -= (vectors * np.minimum(values - 1e-9, 0)[:, None, :]) @ vectors.mT
    return np.where(seen, effects, centre) / units, noise
