"""Finding the sets of causes that matter, and their posterior probabilities. Nothing is sampled."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from cmma.stats.model import priors
from cmma.stats.model.regression import Regression, SetFit, Start
from cmma.stats.model.residuals import CURVATURE
from cmma.stats.trials import Floats, Ints


@dataclass(frozen=True)
class Quadratic:
    """The log-likelihood of the T terms' slopes at fixed weights, with the nuisance coefficients integrated out."""

    gram: Floats
    pull: Floats
    regression: Regression

    @classmethod
    def at(cls, regression: Regression, weights: Floats, temperature: float = 1.0) -> "Quadratic":
        """The quadratic approximation of the log likelihood, at these least-squares weights."""
        columns, size = regression.columns(weights).reshape(weights.size, -1), regression.loadings.shape[1]
        products = (weights.ravel() * columns.T) @ columns
        nuisance = products[size:-1]
        products -= nuisance.T @ np.linalg.solve(nuisance[:, size:-1] + np.eye(len(nuisance)), nuisance)
        products /= CURVATURE * temperature
        return cls(products[:size, :size], products[:size, -1], regression)

    def solve(self, sets: Ints) -> tuple[Floats, Floats, Floats]:
        """For sets (n, s): their log evidence, their slopes (n, s) and the covariance of those."""
        prior = self.regression.slope_variance[sets]
        information = self.gram[sets[:, :, None], sets[:, None, :]] + np.eye(sets.shape[1]) / prior[:, None, :]
        cov = np.linalg.inv(information).astype(float)
        slopes = (cov @ self.pull[sets][..., None])[..., 0]
        evidence = np.vecdot(slopes, self.pull[sets]) - np.linalg.slogdet(information)[1] - np.log(prior).sum(axis=1)
        return evidence / 2 + self.regression.log_cancelling_prior(sets, slopes), slopes, cov


def log_prior(size: int, terms: int) -> float:
    """Each further cause multiplies the chance of a size by a constant, and sets of one size are equally likely."""
    return float(size * np.log(priors.FURTHER_CAUSE) - np.log(special.comb(terms, size)))


def log_evidence(fits: Sequence[SetFit], terms: int, left_out: Floats | None = None) -> Floats:
    """With the prior. Each set's lag behind the best likelihood is tempered by its own temperature.

    `left_out` (G, n) has what each of G groups of trials adds to the n likelihoods, and gives a row without each.
    """
    likelihood = np.array([fit.log_likelihood for fit in fits]) - (0 if left_out is None else left_out)
    lag = (likelihood - likelihood.max(axis=-1, keepdims=True)) / [
        min(fit.temperature, priors.MOST_TEMPERATURE) for fit in fits
    ]
    return lag + [fit.log_occam + log_prior(fit.size, terms) for fit in fits]


def search(regression: Regression, parent: Ints) -> list[SetFit]:
    """The best sets, best first. Each round proposes sets at the weights of the best one so far, and fits them."""
    weights, nuisance = _starting_weights(regression), np.zeros(2 + regression.correlation_basis.shape[1])
    proposed = [start for each in weights for start in _beam(Quadratic.at(regression, each), parent, np.inf)]
    fits = _best_first(regression.fit([((), np.zeros(0)), *proposed], weights[0], nuisance), len(parent))
    for _ in range(priors.ROUNDS // 2):
        before, fits = fits[0].terms, refine(regression, parent, fits)
        if fits[0].terms == before:
            break
    return fits


def refine(regression: Regression, parent: Ints, fits: Sequence[SetFit]) -> list[SetFit]:
    """One round from these fits, which may be of slightly more trials. Sets that are far behind are left out."""
    best, reach = fits[0], 2 * priors.RULED_OUT
    weights, evidence = best.weights * (regression.weight > 0), log_evidence(fits, len(parent))
    starts = dict([((), np.zeros(0)), *_beam(Quadratic.at(regression, weights, best.temperature), parent, reach)])
    starts |= {fit.terms: fit.slopes for fit, lead in zip(fits, evidence, strict=True) if lead > evidence[0] - reach}
    return _best_first(regression.fit(list(starts.items()), weights, best.nuisance), len(parent))


def _best_first(fits: Sequence[SetFit], terms: int) -> list[SetFit]:
    """A set that was fitted from two starts keeps its better fit."""
    best_of_each: dict[tuple[int, ...], SetFit] = {}
    for index in np.argsort(-log_evidence(fits, terms), kind="stable"):
        best_of_each.setdefault(fits[index].terms, fits[index])
    return list(best_of_each.values())[: priors.SCORED]


def extensions(sets: Ints, parent: Ints) -> Ints:
    """(n′, s + 1): each of `sets` (n, s) with each further term, but no power without the one below it."""
    rows, added = np.divmod(np.arange(len(sets) * len(parent)), len(parent))
    is_new, has_parent = (sets[rows] != added[:, None]).all(axis=1), (sets[rows] == parent[added, None]).any(axis=1)
    wider = np.column_stack([sets[rows], added])[is_new & (has_parent | (parent[added] < 0))]
    return np.unique(np.sort(wider, axis=1), axis=0)


def _beam(quadratic: Quadratic, parent: Ints, reach: float) -> list[Start]:
    """The best sets by the quadratic score, within `reach` of the first. It stops when larger sets fall behind."""
    scored: list[tuple[float, tuple[int, ...], Floats]] = []
    sets = np.zeros((1, 0), np.intp)
    for size in range(1, min(priors.MOST_CAUSES, len(parent)) + 1):
        if not len(wider := extensions(sets, parent)):
            break
        evidence, slopes, _ = quadratic.solve(wider)
        evidence += log_prior(size, len(parent))
        best = np.argsort(-evidence, kind="stable")[: priors.BEAM]
        scored += [(evidence[index], tuple(wider[index].tolist()), slopes[index]) for index in best]
        scored, sets = sorted(scored, key=lambda entry: -entry[0])[: priors.SCORED], wider[best]
        if size > 2 and evidence.max() < scored[0][0] - priors.RULED_OUT:
            break
    return [(terms, slopes) for score, terms, slopes in scored if score >= scored[0][0] - reach]


def _starting_weights(regression: Regression) -> list[Floats]:
    """Two starts: one goes by the ordinary trials, and one trusts the extreme ones too."""
    data, suspicion = regression.data, regression.suspicion
    usual = 0.25 + data.se[:, 0] ** 2
    weight = regression.weight * (1 - suspicion.outage * regression.robust) / usual
    extremity = np.maximum(suspicion.extremity, data.effects[:, 0] ** 2 / (1 + usual)) / priors.JUMP_T**2
    nothing = np.zeros(len(weight))
    return [
        np.stack([nothing, weight / np.maximum(extremity, 1) ** 2]),
        np.stack([weight / np.maximum(extremity, 1) ** 0.5, nothing]),
    ]
