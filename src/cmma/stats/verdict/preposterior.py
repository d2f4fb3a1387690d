"""The chance that more information settles a question: the preposterior analysis of Raiffa and Schlaifer (1961).

Any step, be it new tests or more figures for old ones, adds an information matrix to the slopes of a few candidates.
Each set of causes has normal slopes, so its evidence and its slopes after that are known in closed form.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np
from scipy import special

from cmma.stats.estimators.fit import critical_value
from cmma.stats.model import priors
from cmma.stats.model.causes import Model
from cmma.stats.model.posterior import Group
from cmma.stats.trials import Floats, Ints, Mask


@dataclass(frozen=True)
class Question:
    """With one group, which of its members is a cause; with several, which group has the largest lift.

    It is about f candidates, under S sets of causes, in standard units.

    Attributes:
        names, columns: The candidates in alphabetical order, and their places among the model's p columns.
        members: (G, f), of each group.
        worth: (f,), what a unit of each slope counts for in finding the leader.
        weights: (S,), the sets' probabilities.
        holds: (S, f), whether a set has a candidate as a cause.
        mean, cov: (S, f) and (S, f, f), of the slopes.
    """

    names: Group
    columns: Ints
    members: Mask
    worth: Floats
    weights: Floats
    holds: Mask
    mean: Floats
    cov: Floats
    df: float

    @property
    def slopes(self) -> Floats:
        """(f,), the posterior mean, given that each group holds a cause."""
        return self._truth_weights @ self.mean

    def chance(self, information: Floats) -> float:
        """The probability of a right and clear answer after this much more `information` (f, f) on the slopes."""
        truth, slopes, noise = self._outcomes
        root = _square_root(information)
        residuals = slopes @ root + noise - (self.mean @ root)[:, None]
        spread = root @ self.cov @ root + np.eye(len(root))
        scores = residuals @ np.linalg.inv(spread)
        log_density = -(np.vecdot(scores, residuals) + np.linalg.slogdet(spread)[1][:, None]) / 2
        weights = special.softmax(np.log(self.weights)[:, None] + log_density, axis=0)
        if len(self.members) == 1:
            chances, leader = weights.T @ self.holds, np.abs(slopes * self.worth).argmax(axis=1)
            is_wrong = ((chances >= priors.CREDIBLE) & ~self.holds[truth]).any(axis=1)
            return float(np.mean((chances[np.arange(len(truth)), leader] >= priors.COVERAGE) & ~is_wrong))

        lifts, gain = self.members * self.worth, root @ self.cov
        lead = lifts[(slopes @ lifts.T).argmax(axis=1), None] - lifts
        mean = self.mean[:, None] + scores @ gain
        cov = self.cov - gain.mT @ np.linalg.solve(spread, gain)
        leads = np.einsum("ngf,snf->sng", lead, mean)
        expected = np.einsum("sn,sng->ng", weights, leads)
        variance = np.einsum("sn,sng->ng", weights, (leads - expected) ** 2 + np.vecdot(lead @ cov[:, None], lead))
        return float(np.mean((expected >= critical_value(self.df) * np.sqrt(np.abs(variance))).all(axis=1)))

    @cached_property
    def _truth_weights(self) -> Floats:
        weights = self.weights * (self.holds @ self.members.T).all(axis=1)
        return weights / weights.sum()

    @cached_property
    def _outcomes(self) -> tuple[Ints, Floats, Floats]:
        """For each of n fixed points: the true set (n,), its slopes (n, f), and standard noise (n, f)."""
        truth = np.searchsorted(np.cumsum(self._truth_weights), (np.arange(priors.OUTCOMES) + 0.5) / priors.OUTCOMES)
        own, noise = np.random.default_rng(0).standard_normal((2, priors.OUTCOMES, len(self.names)))
        return truth, self.mean[truth] + np.vecdot(_square_root(self.cov)[truth], own[:, None]), noise


def pose(model: Model, groups: Sequence[Group], lift_weights: Floats | None = None) -> Question | None:
    """The question about these groups, or None if no likely set has a cause in each.

    `lift_weights` (p,) are on slopes in the metrics' own units, and several groups need them.
    """
    data, terms, posterior = model.data, model.terms, model.posterior
    names = tuple(sorted(name for group in groups for name in group))
    columns = np.array([data.names.index(name) - 1 for name in names])
    # A follower that is moved alone does not move its unlisted cause. Powers are taken as flat over a test's range.
    is_power = (terms.parent >= 0) & (terms.parent != np.arange(len(terms.parent)))
    loadings = terms.loadings[columns] * ~(terms.is_latent | is_power)
    sets = sorted(posterior.cause_sets, key=lambda causes: causes.terms)
    weights = special.softmax([causes.log_evidence for causes in sets])
    is_likely = weights > 1 / priors.OUTCOMES
    likely = [(loadings[:, list(causes.terms)], causes) for causes, kept in zip(sets, is_likely, strict=True) if kept]
    members = np.array([[name in group for name in names] for group in groups])
    holds = np.array([own.any(axis=1) for own, _ in likely])
    if not (likely and (holds @ members.T).all(axis=1).any()):
        return None
    worth = np.sqrt(posterior.covariance.diagonal()) if lift_weights is None else lift_weights / data.units[1:]
    return Question(
        names,
        columns,
        members,
        worth[columns],
        weights[is_likely],
        holds,
        np.array([own @ causes.slopes for own, causes in likely]),
        np.array([own @ causes.cov @ own.T for own, causes in likely]),
        model.df,
    )


def is_gap(model: Model, question: Question) -> bool:
    """Whether too few trials measure two of the candidates together for Λ to say how they go together."""
    return any(model.posterior.are_apart(*both) for both in combinations(question.names, 2))


def _square_root(matrix: Floats) -> Floats:
    """The symmetric root of the positive part of each matrix (…, f, f)."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.sqrt(np.maximum(values, 0))[..., None, :]) @ vectors.mT
