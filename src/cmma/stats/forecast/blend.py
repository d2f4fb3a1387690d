"""Learning how true effects vary together. docs/forecasts.md has the method."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from cmma.common.errors import NotEstimableError
from cmma.stats.archive import Archive
from cmma.stats.trials import Floats, Mask

FEWEST_FAMILIES = 10
# A missing effect is one measured with this much noise, in units of the metric's usual variance.
_UNSEEN = 1e10
# The priors: grids of the KPI's direct standard deviation and of the size of its link, in its usual units.
_DIRECT, _LINK = np.geomspace(0.003, 5, 36), np.geomspace(0.03, 3, 9)
# The Bayes factor that a link needs before the candidates get any weight.
_CLEAR_LINK = 3.0


@dataclass(frozen=True)
class Blend:
    """For m metrics, the KPI first.

    Attributes:
        mean, covariance: (m,) and (m, m), of true effects.
        doubt: (m, m), the covariance of the estimated intercept and slopes of the KPI on the candidates.
        is_linked: Whether the candidates tell anything about the KPI. If not, forecasts use the KPI alone.
        reach: The largest distance of a past trial's effects on the candidates from their mean.
        noise: (m, m), a typical trial's sampling covariance.
    """

    mean: Floats
    covariance: Floats
    doubt: Floats
    is_linked: bool
    reach: float
    noise: Floats

    @property
    def units(self) -> Floats:
        """Each metric's usual size. Working in these keeps the matrices well conditioned."""
        return np.sqrt(np.diag(self.covariance) + np.diag(self.noise))


def blend_metrics(archive: Archive) -> list[str]:
    """The KPI, and the candidates that enough of its trials give with a standard error."""

    def is_usable(name: str) -> bool:
        rows = archive.rows(name) & (archive.covariance(name, name) > 0)
        return len(np.unique(archive.family_number[rows])) >= FEWEST_FAMILIES

    if archive.noiseless:
        raise NotEstimableError("the sources give no standard errors")
    if not is_usable(archive.kpi):
        raise NotEstimableError(f"fewer than {FEWEST_FAMILIES} experiments have ended")
    return [archive.kpi, *(name for name in archive.candidates if is_usable(name) and not archive.why_unrankable(name))]


def fit_blend(archive: Archive, metrics: list[str], correlation: float) -> Blend:
    """`correlation` stands in for unknown noise correlations."""
    rows = archive.rows() & (archive.covariance(archive.kpi, archive.kpi) > 0)
    effects = np.column_stack([archive.effect(name) for name in metrics])[rows]
    noise, seen = archive.noise_of(metrics, correlation)[rows], np.isfinite(effects)
    if not seen.any(axis=0).all():
        raise NotEstimableError("a candidate has no trials")
    typical = _typical_noise(noise, seen)
    units = np.sqrt(np.nanmedian(effects**2, axis=0) / special.chdtri(1, 0.5) + np.diag(typical))
    effects, noise = standardised(effects, noise, units, np.zeros(len(metrics)))
    # Trials of one experiment share half their noise, and reruns of one idea all their truth.
    sizes = np.bincount(archive.family_number[rows])[archive.family_number[rows]]
    counts = 2 / (1 + sizes) if archive.family is None else 1 / sizes

    mean, spread = _true_moments(effects[:, 1:], noise[:, 1:, 1:], seen[:, 1:], counts)
    centred = np.where(seen[:, 1:], effects[:, 1:] - mean, 0)
    precision = np.linalg.inv(spread + noise[:, 1:, 1:]).astype(float)
    scores = np.einsum("kij,kj->ki", precision, centred)
    link = _Link(effects[:, 0], noise, spread, precision, scores, counts)
    coef, doubt, direct, is_linked = link.fit()
    through = spread @ coef[1:]
    covariance = np.block([[direct + coef[1:] @ through, through], [through[:, None], spread]])
    per_unit = units[0] / np.append(1, units[1:])
    return Blend(
        np.append(coef[0], mean) * units,
        covariance * np.outer(units, units),
        doubt * np.outer(per_unit, per_unit),
        is_linked,
        float(np.sqrt(np.max(np.sum(scores * centred, axis=1)))),
        typical,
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


def _typical_noise(noise: Floats, seen: Mask) -> Floats:
    sd = np.sqrt(np.where(seen, np.diagonal(noise, axis1=1, axis2=2), 0))
    products = sd[:, :, None] * sd[:, None, :]
    correlation = (noise / np.where(products > 0, products, np.inf)).sum(axis=0) / np.maximum(
        (products > 0).sum(axis=0), 1
    )
    usual = np.array([np.median(own[own > 0]) if own.any() else 1.0 for own in sd.T])
    return (correlation + np.diag(1 - np.diag(correlation))) * np.outer(usual, usual)


def _true_moments(effects: Floats, noise: Floats, seen: Mask, counts: Floats) -> tuple[Floats, Floats]:
    """The mean and covariance of true effects: those of the measured ones, less their noise."""
    variances = np.where(seen, np.diagonal(noise, axis1=1, axis2=2), 0)
    weights = counts / (1 + variances.sum(axis=1) / np.maximum(seen.sum(axis=1), 1)) ** 2
    shares = weights[:, None] * seen
    mean = (shares * effects).sum(axis=0) / shares.sum(axis=0)
    centred, both = np.where(seen, effects - mean, 0), seen[:, :, None] & seen[:, None, :]
    excess = (weights[:, None] * centred).T @ centred - np.einsum("k,kij->ij", weights, np.where(both, noise, 0))
    values, vectors = np.linalg.eigh(excess / np.maximum(shares.T @ seen, 1e-300))
    return mean, (vectors * np.maximum(values, 0)) @ vectors.T


@dataclass(frozen=True)
class _Link:
    """The Bayesian regression of the KPI's effects on the best guesses at the candidates' true effects.

    `precision` (K, p, p) inverts the covariance of measured effects on the candidates, and `scores` (K, p) is that
    times the centred effects.
    """

    kpi: Floats
    noise: Floats
    spread: Floats
    precision: Floats
    scores: Floats
    counts: Floats

    def fit(self) -> tuple[Floats, Floats, float, bool]:
        """The intercept and slopes, their covariance, the direct variance, and whether there is a link at all."""
        slopes = np.zeros(self.scores.shape[1])
        alone = self._posterior(np.zeros(1), self.kpi, self.noise[:, 0, 0])
        if not self.spread.any():
            return *alone[:3], False
        # The part of the KPI's noise that the candidates' noise reveals is taken out first.
        shared = self.noise[:, 0, 1:]
        outcome = self.kpi - np.sum(shared * self.scores, axis=1)
        evidence = []
        for sizes in (np.zeros(1), _LINK, _LINK):
            through = self.spread @ slopes + shared
            explained = np.einsum("ki,kij,kj->k", through, self.precision, through)
            variance = np.maximum(self.noise[:, 0, 0] + slopes @ self.spread @ slopes - explained, 1e-9)
            coef, doubt, direct, likelihood = self._posterior(sizes, outcome, variance)
            slopes = coef[1:]
            evidence.append(likelihood)
        if max(evidence[1:]) - evidence[0] < np.log(_CLEAR_LINK):
            return *alone[:3], False
        return coef, doubt, direct, True

    def _posterior(self, sizes: Floats, outcome: Floats, variance: Floats) -> tuple[Floats, Floats, float, float]:
        """Average over the grids. A slope's prior variance makes the whole link's size about one of `sizes`."""
        design = np.column_stack([np.ones(len(outcome)), self.scores @ self.spread])
        total = _DIRECT[:, None] ** 2 + variance
        weights = self.counts / total
        gram = (weights[:, None, :] * design.T) @ design
        sums = (weights * outcome) @ design
        per_slope = sizes**2 / max(np.trace(self.spread), 1e-9) + 1e-12
        prior = np.column_stack([np.full(len(sizes), 1e4), np.repeat(per_slope[:, None], design.shape[1] - 1, axis=1)])
        inverse = gram[:, None] + np.eye(design.shape[1]) / prior[None, :, :, None]
        doubt = np.linalg.inv(inverse)
        coef = np.einsum("dsij,dj->dsi", doubt, sums)
        fit = (weights @ outcome**2 + np.log(total) @ self.counts)[:, None] - np.einsum("dsi,di->ds", coef, sums)
        log_mass = -(fit + np.linalg.slogdet(inverse)[1] + np.log(prior).sum(axis=1)) / 2
        # The direct standard deviation is flat up to about the KPI's usual size, on a grid that is even in its log.
        log_mass += np.log(_DIRECT / (1 + (2 * _DIRECT) ** 2))[:, None]
        mass = special.softmax(log_mass)
        mean = np.einsum("ds,dsi->i", mass, coef)
        spread = np.einsum("ds,dsij->ij", mass, doubt + (coef - mean)[..., None] * (coef - mean)[..., None, :])
        return (
            mean,
            spread,
            float(mass.sum(axis=1) @ _DIRECT**2),
            float(special.logsumexp(log_mass) - np.log(len(sizes))),
        )
