"""Past trials' true effects on the KPI, given all metrics and all other trials. docs/impact.md has the method.

The KPI is regressed on the model's causes again, with normal noise and direct effects of their own. The model's t
residuals would not do: they take a lucky winner's noise for a heavy tail, and leave it in.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from scipy import special

from cmma.stats.model import priors
from cmma.stats.model.causes import Model
from cmma.stats.model.regression import SetFit
from cmma.stats.model.search import log_evidence
from cmma.stats.screen.screening import Screening
from cmma.stats.trials import Floats, Mask

# In standard units: the scales of direct effects to average over, and the prior spread of a covariate's effect.
_DIRECT_SCALES, _COVARIATE_SD = np.geomspace(0.01, 3, 14), 0.5
# Direct effects are normal, or t as the candidates' are. Each is a set of equally likely factors on the variance.
_TAILS = (np.ones(1), priors.EFFECT_DF / special.chdtri(priors.EFFECT_DF, (np.arange(24) + 0.5) / 24))
_MOST_SETS, _STEPS, _FACTORS = 5, 3, 6


@dataclass(frozen=True)
class Shrunk:
    """The posterior of n trials' true effects on the KPI.

    Attributes:
        mean, variance: (n,).
        loadings: (n, r), of the errors that trials have in common, as the model is not known. `variance` includes them.
        routes: (n, d), the part of `mean` that runs through each of d drivers.
    """

    mean: Floats
    variance: Floats
    loadings: Floats
    routes: Floats

    def take(self, chosen: Mask) -> "Shrunk":
        """These trials alone, with their shared errors as a few principal components."""
        vectors, sizes, _ = np.linalg.svd(self.loadings[chosen], full_matrices=False)
        main = (vectors * sizes)[:, :_FACTORS]
        main *= np.where(main.sum(axis=0) < 0, -1, 1)
        return Shrunk(self.mean[chosen], self.variance[chosen], main, self.routes[chosen])


def kpi_posterior(screening: Screening, drivers: Sequence[Sequence[str]] = ()) -> Shrunk:
    """For all the trials of the screening's archive, in its units. The rows of those set aside mean nothing."""
    model, archive = screening.model, screening.archive
    assert model is not None
    periods = [(model, np.ones(len(archive.experiment), bool))]
    if screening.drifts:  # the model is of the recent trials, and earlier ones need their own
        recent = model.by_trial(model.regression.weight) > 0
        whole = replace(model, regression=replace(model.regression, weight=model.data.weight))
        periods = [(model, recent), (whole.without(recent, afresh=True), ~recent)]
    in_areas = np.any([area.trials for area in screening.areas], axis=0)
    periods = [(own, trials & ~in_areas) for own, trials in periods] + [(a.model, a.trials) for a in screening.areas]
    rows, unit = model.data.rows, model.data.units[0]
    variance, sound = archive.variance(archive.kpi)[rows] / unit**2, ~screening.discordant[rows]
    mean, own, loadings, routes = np.zeros(rows.sum()), np.zeros(rows.sum()), [], np.zeros((rows.sum(), len(drivers)))
    for fitted, is_within in periods:
        log_weights, parts = zip(*_hypotheses(fitted, variance, sound, drivers), strict=True)
        weights, inside = special.softmax(log_weights), is_within[rows]
        kept = [(weight, part) for weight, part in zip(weights, parts, strict=True) if weight > priors.RIDGE]
        for weight, part in kept:
            mean[inside] += weight * part.mean[inside]
            own[inside] += weight * part.variance[inside]
            routes[inside] += weight * part.routes[inside]
        loadings += [
            weight**0.5 * np.column_stack([part.mean - mean, part.loadings]) * inside[:, None] for weight, part in kept
        ]
    shared = np.hstack(loadings)
    figures = unit * mean, unit**2 * (own + np.sum(shared**2, axis=1)), unit * shared, unit * routes
    return Shrunk(*map(model.by_trial, figures))


def _hypotheses(
    model: Model, variance: Floats, sound: Mask, drivers: Sequence[Sequence[str]]
) -> Iterator[tuple[float, Shrunk]]:
    """The log weight and the posterior for each set of causes, and each size and tail of direct effects.

    These are in standard units, for all the model's trials, and their `variance` is without their `loadings`.
    """
    fits = model.plausible_fits[:_MOST_SETS]
    for fit, evidence in zip(fits, log_evidence(fits, len(model.terms.parent)), strict=True):
        belongs = [
            [
                not (model.terms.is_latent[term] or set(driver).isdisjoint(model.terms.metrics[term]))
                for driver in drivers
            ]
            for term in fit.terms
        ]
        regression = _Regression(model, fit, variance, sound, np.reshape(belongs, (len(fit.terms), len(drivers))))
        likelihoods, posteriors = zip(
            *(regression.fit(scale**2 * tail) for tail, scale in product(_TAILS, _DIRECT_SCALES)), strict=True
        )
        half_cauchy = np.tile(np.log(_DIRECT_SCALES / (1 + _DIRECT_SCALES**2)), len(_TAILS))
        yield from zip(evidence + special.log_softmax(likelihoods + half_cauchy), posteriors, strict=True)


class _Regression:
    """The KPI on one set of s terms, the covariates, and the noise that the candidates reveal.

    `variance` (K,) is the KPI's sampling variance, and `belongs` (s, d) says which driver each term is part of.
    """

    def __init__(self, model: Model, fit: SetFit, variance: Floats, sound: Mask, belongs: Floats) -> None:
        data, whole, terms = model.data, model.regression, list(fit.terms)
        size, first_noise = len(terms), whole.loadings.shape[1] + 1
        is_false = (fit.responsibilities[1] / (fit.responsibilities[0] + fit.responsibilities[1] + 1e-300))[:, None]
        columns = (1 - is_false) * whole.raw_columns[0] + is_false * whole.raw_columns[1]
        covariates = data.design[:, 1:] - data.design[:, 1:].mean(axis=0)
        covariates /= np.abs(covariates).max(axis=0, initial=1e-300)
        causes = columns[:, terms] + data.fitted[:, 1:] @ whole.loadings[:, terms]
        signal, noise = np.column_stack([causes, np.ones(len(sound)), covariates]), columns[:, first_noise:-1]
        self._design, self._outcome = np.hstack([signal, noise]), columns[:, -1] + data.fitted[:, 0]
        self._signal, self._belongs, self._weight = np.hstack([signal, 0 * noise]), belongs, whole.weight * sound
        slope_variance = np.maximum(whole.slope_variance[terms], fit.slopes**2)
        self._precision = np.concatenate(
            [1 / slope_variance, [priors.RIDGE], [_COVARIATE_SD**-2] * covariates.shape[1], np.ones(noise.shape[1])]
        )
        # The covariance of what is not known of each term's true effect, and of the KPI's noise, which comes last.
        unknown = whole.quadratic_forms(terms, fit.nuisance, fit.weights)[0].reshape(2, len(sound), size + 1, size + 1)
        unknown = (1 - is_false[..., None]) * unknown[0] + is_false[..., None] * unknown[1]
        unknown[:, -1, -1] += np.maximum(variance - data.se[:, 0] ** 2, 0)  # the model's is after its covariate fit
        with_residual = unknown @ np.append(fit.slopes, 1)
        self._through_terms = with_residual[:, :size] * fit.slopes
        self._sampling = np.maximum(with_residual @ np.append(fit.slopes, 1), priors.RIDGE**2)[:, None]
        self._mediated = np.vecdot(unknown[:, :size, :size] @ fit.slopes, fit.slopes)[:, None]

    def fit(self, direct: Floats) -> tuple[float, Shrunk]:
        """The log evidence and the posterior, if the variance of a trial's direct effect is any one of `direct`."""
        total = self._sampling + direct
        chances = np.full(total.shape, 1 / len(direct))
        for _ in range(_STEPS if len(direct) > 1 else 1):
            precision = np.sum(chances / total, axis=1)
            weighted = self._design.T * (self._weight * precision)
            root = np.linalg.inv(np.linalg.cholesky(weighted @ self._design + np.diag(self._precision))).T
            coef = root @ (root.T @ (weighted @ self._outcome))
            residuals = (self._outcome - self._design @ coef)[:, None]
            densities = np.exp(-np.minimum(residuals**2 / total / 2, 600)) / np.sqrt(total)
            chances = densities / densities.sum(axis=1, keepdims=True)
        evidence = self._weight @ np.log(densities.mean(axis=1)) + np.log(root.diagonal()).sum()
        shared = self._through_terms.sum(axis=1, keepdims=True) + direct
        kept = np.sum(chances * shared / total, axis=1, keepdims=True)
        variance = self._mediated + direct - shared**2 / total + ((shared / total - kept) * residuals) ** 2
        size = len(self._belongs)
        by_term = self._signal[:, :size] * coef[:size] + self._through_terms * residuals * precision[:, None]
        return evidence - self._precision @ coef**2 / 2, Shrunk(
            self._signal @ coef + (kept * residuals)[:, 0],
            np.sum(chances * np.maximum(variance, 0), axis=1),
            (self._signal - kept * self._design) @ root,
            by_term @ self._belongs,
        )


def compound(effects: Floats, variance: Floats, loadings: Floats) -> tuple[float, float]:
    """The log of the product of 1 + relative `effects` (n,), and its standard error. The rest is as in `Shrunk`."""
    factors = np.maximum(1 + effects, priors.RIDGE)
    unique = np.maximum(variance - np.sum(loadings**2, axis=1), 0)
    return float(np.log(factors).sum()), float(
        np.sqrt(unique @ factors**-2 + np.sum((loadings.T @ (1 / factors)) ** 2))
    )
