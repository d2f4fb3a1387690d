"""Fitting the model: true effects first, and then the sets of causes."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from cmma.common.terms import power_of
from cmma.stats.archive import Archive
from cmma.stats.estimators.relevance import gate
from cmma.stats.model import priors
from cmma.stats.model.faults import suspect
from cmma.stats.model.observations import Observations, observe
from cmma.stats.model.posterior import CauseSet, Posterior
from cmma.stats.model.regression import Regression, SetFit
from cmma.stats.model.search import Quadratic, extensions, log_evidence, log_prior, refine, search
from cmma.stats.model.terms import Terms, list_terms
from cmma.stats.model.true_effects import fit_true_effects
from cmma.stats.trials import Floats, Mask


@dataclass(frozen=True)
class Model:
    """The sets of causes that fit an archive.

    Attributes:
        fits: The best sets, best first.
        followers: The candidates that tests refute as causes, each with the archive's trials that moved it alone.
        rival: The model without a leader that may only follow the KPI. The posterior mixes the two.
    """

    regression: Regression
    terms: Terms
    fits: list[SetFit]
    followers: Mapping[str, Mask] = field(default_factory=dict)
    rival: "Model | None" = None

    @property
    def data(self) -> Observations:
        return self.regression.data

    @property
    def best(self) -> SetFit:
        return self.fits[0]

    @property
    def df(self) -> float:
        """The degrees of freedom of a slope's t distribution."""
        return max(float(self.regression.weight.sum()) - len(self.best.terms) - 1, 3.0)

    @property
    def plausible_fits(self) -> list[SetFit]:
        """Those that are not ruled out."""
        evidence = log_evidence(self.fits, len(self.terms.parent))
        return [
            fit for fit, score in zip(self.fits, evidence, strict=True) if score > evidence.max() - priors.RULED_OUT
        ]

    @cached_property
    def noise_correlation(self) -> Floats:
        """(m, m), on average over the trials: as given, or as learnt."""
        correlation = np.eye(len(self.data.names))
        correlation[1:, 1:] = self.regression.true.noise_correlation
        correlation[0, 1:] = correlation[1:, 0] = self.regression.kpi_correlation(self.best.nuisance).mean(axis=0)
        return correlation

    @property
    def correlation_doubt(self) -> Floats:
        """(m, m), the covariance of the learnt correlations of each column's noise with the KPI's."""
        basis = self.regression.correlation_basis
        return np.pad(basis @ self.best.nuisance_cov[2:, 2:] @ basis.T, (1, 0))

    @cached_property
    def posterior(self) -> Posterior:
        """Over the sets that were fitted, and the best one with each further term, by the quadratic score."""
        evidence, best, size = log_evidence(self.fits, len(self.terms.parent)), self.best, len(self.terms.parent)
        sets = {
            fit.terms: CauseSet(fit.terms, fit.slopes, fit.cov, score)
            for fit, score in zip(self.fits, evidence, strict=True)
        }
        quadratic, best_set = (
            Quadratic.at(self.regression, best.weights, best.temperature),
            np.array([best.terms], np.intp),
        )
        if len(wider := extensions(best_set, self.terms.parent)):
            gains, slopes, cov = quadratic.solve(wider)
            gains += log_prior(best_set.size + 1, size) - log_prior(best_set.size, size) - quadratic.solve(best_set)[0]
            for terms, *figures in zip(map(tuple, wider.tolist()), slopes, cov, evidence[0] + gains, strict=True):
                sets.setdefault(terms, CauseSet(terms, *figures))
        for copy in self._noisy_copies(sets[best.terms]):
            sets[copy.terms] = max(copy, sets.get(copy.terms, copy), key=lambda each: each.log_evidence)
        own = Posterior(self.data, self.regression.true.covariance, self.terms, list(sets.values()))
        return own.mixed_with(self.rival.posterior) if self.rival else own

    def _noisy_copies(self, best: CauseSet) -> Iterator[CauseSet]:
        """The best set, with a cause replaced by a noisier candidate that may be its exact copy but for noise.

        Such a set fits as well. Its evidence is lower by what it takes to make the part of the candidate's variance
        that is its own 0. The regression can't find it, as Λ overstates that part for a noisy candidate.
        """
        covariance, error = self.regression.true.covariance, self.regression.true.covariance_error
        count, reliability = self.data.weight.sum(), covariance.diagonal() / error.diagonal()
        linear = np.flatnonzero([power_of(name) == 1 and name not in self.terms.barred for name in self.data.names[1:]])
        for index, cause in enumerate(best.terms):
            if cause not in linear or cause in self.terms.parent[list(best.terms)]:
                continue
            share = covariance[cause] / covariance[cause, cause]
            along = self.regression.true.covariance_z[cause]
            own_error = error.diagonal() - 2 * share * error[cause] + share**2 * error[cause, cause]
            may_copy = (np.abs(along) > priors.FOLLOWS_Z) & (reliability < reliability[cause])
            for other in sorted(set(linear[may_copy[linear]].tolist()) - set(best.terms)):
                unique_z = (covariance[other, other] - share[other] * covariance[cause, other]) / (
                    np.sqrt(2 * count) * own_error[other]
                )
                terms, factors = list(best.terms), np.ones(len(best.terms))
                terms[index], factors[index] = other, 1 / share[other]
                slopes, cov, order = best.slopes * factors, best.cov * np.outer(factors, factors), np.argsort(terms)
                cov[index, index] += (slopes[index] / along[other]) ** 2
                yield CauseSet(
                    tuple(sorted(terms)), slopes[order], cov[np.ix_(order, order)], best.log_evidence - unique_z**2 / 2
                )

    def is_faulty(self, fit: SetFit) -> Mask:
        """(K,), the trials that are very likely faulty under this fit."""
        least = np.where(self.regression.suspicion.outage > 0.5, 0.5, priors.OUTLIER_CHANCE)
        is_far = np.abs(fit.residuals[0]) > priors.OUTLIER_T * np.sqrt(fit.variance[0])
        return (is_far | (fit.responsibilities[0] < least)) & (self.data.weight > 0)

    def without(self, trials: Mask, *, afresh: bool = False) -> "Model":
        """The model in which these of the archive's trials say nothing about the KPI.

        It starts from the sets at hand, unless the other trials may tell another story and it has to search `afresh`.
        """
        regression = self.regression.without(trials[self.data.rows])
        parent = self.terms.parent
        fits = search(regression, parent) if afresh else refine(regression, parent, self.fits)
        return replace(self, regression=regression, fits=fits, rival=self.rival and self.rival.without(trials))

    def barring(self, names: Collection[str]) -> "Model":
        """The model in which none of these candidates is a cause."""
        terms = self.terms.barring(names)
        return replace(self, terms=terms, fits=search(self.regression, terms.parent))

    def by_trial(self, values: Floats) -> Floats:
        """`values` (K, …) laid out over all the archive's trials, with 0 for those that lack the KPI."""
        full = np.zeros((len(self.data.rows), *values.shape[1:]))
        full[self.data.rows] = values
        return full


def fit_model(archive: Archive, *, robust: bool) -> Model:
    """Raises NotEstimableError if the trials are too few, or no candidate varies."""
    data = observe(archive)
    suspicion = suspect(data)
    true = fit_true_effects(data, data.weight * (suspicion.ordinary if robust else 1))
    # With a steep enough slope, a metric that nothing moves fits any data, as a weak instrument does.
    kept = data.rows.copy()
    kept[data.rows] = suspicion.outage * robust < 0.5
    gated = archive.only(kept)
    relevant = [name for name in archive.candidates if name in data.names and gate(gated, name).passed]
    terms = list_terms(data, true, relevant).barring(archive.after_kpi)
    active = (data.seen[:, 1:] @ (terms.loadings != 0) | ~terms.only_measured) * 1.0 if data.apart.any() else None
    regression = Regression(
        data, true, suspicion, terms.loadings, terms.is_latent, terms.only_measured, data.weight, robust, active
    )
    return Model(regression, terms, search(regression, terms.parent))
