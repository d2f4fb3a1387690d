"""The prior of a test's true effects, as past tests show it. docs/forecasts.md has the method."""

import numpy as np
from scipy import special

from cmma.stats.model.correlations import to_correlation
from cmma.stats.parts import Array, Part
from cmma.stats.trials import Floats

FEWEST_FAMILIES = 10
# Heavy tails are mixtures of normals on these grids. A test's size multiplies the covariance of its effects on the
# candidates, and its direct effect on the KPI has one of these variances, in standard units.
SIZES: Floats = 3 ** np.arange(-4, 8, dtype=float)
DIRECT_VARIANCES: Floats = (0.005 * 1.7 ** np.arange(24, dtype=float)) ** 2
# A missing effect is one measured with this much noise, in units of the metric's usual variance.
_UNSEEN = 1e10


class Link(Part):
    """How the KPI follows p candidates.

    Attributes:
        coef: (p + 1,), the effect on the KPI where the candidates' are at their mean, and then its slopes on them.
        doubt: (p + 1, p + 1), the covariance of `coef`.
    """

    coef: Array
    doubt: Array


class BlendFit(Link):
    """For m metrics, the KPI first. Its own link is that of a test in none of the `areas`.

    Attributes:
        mean, covariance: (m,) and (m, m), of true effects.
        is_linked: Whether the candidates clearly tell something about the KPI.
        reach: The largest distance of a past trial's effects on the candidates from their mean.
        noise: (m, m), a typical trial's sampling covariance.
        chances: Of each pair of `SIZES` and `DIRECT_VARIANCES`.
        areas: By level of the `covariate`.
    """

    mean: Array
    covariance: Array
    is_linked: bool
    reach: float
    noise: Array
    chances: Array
    covariate: str | None = None
    areas: dict[str, Link] = {}

    @property
    def units(self) -> Floats:
        """Each metric's usual size. Working in these keeps the matrices well conditioned."""
        return np.sqrt(np.diag(self.covariance) + np.diag(self.noise))

    @property
    def coef_units(self) -> Floats:
        """(m,), the `units` of a link's coefficients."""
        return self.units[0] / np.append(1, self.units[1:])

    @property
    def flat(self) -> "BlendFit":
        """The prior that knows nothing of the KPI, under which a posterior is what was measured."""
        chances = np.outer(self.chances.sum(axis=1), DIRECT_VARIANCES[-1] == DIRECT_VARIANCES)
        return self.model_copy(update={"coef": 0 * self.coef, "areas": {}, "chances": chances})

    def filled(self, noise: Floats) -> Floats:
        """(K, m, m), with the usual correlations where covariances are NaN."""
        sd = np.sqrt(np.einsum("kii->ki", noise))
        return np.where(np.isnan(noise), to_correlation(self.noise) * sd[:, :, None] * sd[:, None, :], noise)

    def linear_forecast(self, noise: Floats) -> tuple[Floats, float]:
        """The best fixed weights (m,) at this (m, m) noise, and how many times the units the KPI alone would need.

        They are scaled so that a true effect of 1 on the weighted sum predicts an effect of 1 on the KPI.
        """
        covariance, noise = (matrix / np.outer(self.units, self.units) for matrix in (self.covariance, noise))
        weights = np.linalg.pinv(covariance + noise, hermitian=True) @ covariance[0]
        left = max(covariance[0, 0] - weights @ covariance[0], 1e-300)
        weights *= (weights @ covariance[0]) / (weights @ covariance @ weights)
        return weights * self.units[0] / self.units, max(noise[0, 0] * (1 / left - 1 / covariance[0, 0]), 1.0)


def t_mixture(grid: Floats, squared_scale: Floats | float, df: float) -> Floats:
    """(…, G), the chances of the G variances of `grid` that make a mixture of normals into Student's t."""
    edges = np.concatenate([[1e-30], np.sqrt(grid[1:] * grid[:-1]), [np.inf]])
    return np.diff(special.chdtrc(df, df * np.asarray(squared_scale)[..., None] / edges))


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


def matrix_root(covariance: Floats) -> Floats:
    """R with R R′ = `covariance` (…, n, n), which may be singular."""
    values, vectors = np.linalg.eigh(covariance)
    return vectors * np.sqrt(np.maximum(values, 0))[..., None, :]
