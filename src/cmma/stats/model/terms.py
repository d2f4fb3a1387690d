"""What may stand in a set of causes: a column, a group of near-copies as one, or what a group of candidates follows."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
from scipy.cluster import hierarchy

from cmma.common.limits import Z_95
from cmma.common.terms import metric_of, power_of
from cmma.stats.model import priors
from cmma.stats.model.correlations import principal_axes, to_correlation
from cmma.stats.model.observations import Observations
from cmma.stats.model.true_effects import TrueEffects
from cmma.stats.trials import Floats, Ints, Mask


@dataclass(frozen=True)
class Terms:
    """T combinations of the true effects on p columns. The first p are the columns themselves.

    Attributes:
        loadings: (p, T).
        metrics: The candidates of each term.
        is_latent: (T,), whether the term is an unlisted cause, which its `metrics` only follow.
        only_measured: (T,), whether the term acts only in the trials that measure it, as a renamed cause seems to.
        parent: (T,), the lower power that a power needs beside it in a set, or −1. A term that needs itself
            is never proposed.
        copies: Groups of candidates whose true effects are nearly the same.
        barred: The candidates that are known to be no cause.
    """

    loadings: Floats
    metrics: list[tuple[str, ...]]
    is_latent: Mask
    only_measured: Mask
    parent: Ints
    copies: list[tuple[str, ...]]
    barred: frozenset[str] = frozenset()

    @property
    def is_straight(self) -> Mask:
        """(T,), whether the term may be proposed, and is neither a power nor an unlisted cause."""
        return (self.parent < 0) & ~self.is_latent

    def barring(self, names: Collection[str]) -> "Terms":
        """With none of these candidates ever proposed as a cause."""
        is_barred = ~self.is_latent & [not set(own).isdisjoint(names) for own in self.metrics]
        parent = np.where(is_barred, np.arange(len(self.parent)), self.parent)
        return replace(self, parent=parent, barred=self.barred.union(names))


def list_terms(data: Observations, true: TrueEffects, relevant: Collection[str]) -> Terms:
    """Only `relevant` candidates can be proposed."""
    names, covariance = data.names[1:], true.covariance
    loadings = list(np.eye(len(names)))
    metrics: list[tuple[str, ...]] = [(metric_of(name),) for name in names]
    parent = [index - 1 if power_of(name) > 1 else -1 for index, name in enumerate(names)]
    parent = [
        needed if metric_of(name) in relevant else index
        for index, (name, needed) in enumerate(zip(names, parent, strict=True))
    ]
    for index, name in enumerate(names):  # a power enters as what the lower powers leave of it
        lower = np.arange(index + 1 - power_of(name), index)
        loadings[index][lower] = -np.linalg.solve(covariance[np.ix_(lower, lower)], covariance[lower, index])
    linear = np.flatnonzero(np.array(parent) < 0)
    correlation = to_correlation(covariance[np.ix_(linear, linear)])
    copies = [group for group in _clusters(correlation, priors.NEAR_COPY) if len(group) > 1]
    factors = [(group, _factor_scores(correlation[np.ix_(group, group)])) for group in copies]
    # Where nearly all tests do nothing, Λ's correlations are mostly chance.
    is_clear = np.abs(true.covariance_z[np.ix_(linear, linear)]) > Z_95
    families = {tuple(group) for least in priors.FAMILIES for group in _clusters(correlation * is_clear, least)}
    for group in map(np.array, sorted(families)):
        block = correlation[np.ix_(group, group)]
        # Two followers of one cause look just like two causes, so it takes three that are not near-copies.
        if len(group) - sum(len(alike) - 1 for alike in copies if alike[0] in group) > 2:
            weights = _factor_scores(block)
            if np.abs(block @ weights).max() < priors.IS_THE_FACTOR * np.sqrt(weights @ block @ weights):
                factors.append((group, weights))
    for group, weights in factors:
        loadings.append(np.zeros(len(names)))
        loadings[-1][linear[group]] = weights / np.sqrt(np.diag(covariance))[linear[group]]
        metrics.append(tuple(names[index] for index in linear[group]))
    renamed = linear[data.apart[np.ix_(linear, linear)].any(axis=1)]
    loadings += list(np.eye(len(names))[renamed])
    metrics += [metrics[index] for index in renamed]
    listed, numbers = len(names) + len(copies), np.arange(len(metrics))
    only_measured = numbers >= len(metrics) - len(renamed)
    return Terms(
        np.column_stack(loadings),
        metrics,
        (numbers >= listed) & ~only_measured,
        only_measured,
        np.pad(parent, (0, len(metrics) - len(names)), constant_values=-1),
        metrics[len(names) : listed],
    )


def _clusters(correlation: Floats, least: float) -> list[Ints]:
    """By average linkage on the absolute correlations."""
    if len(correlation) < 2:
        return []
    distances = np.maximum(1 - np.abs(correlation), 0)[np.triu_indices(len(correlation), 1)]
    labels = hierarchy.fcluster(hierarchy.linkage(distances, "average"), 1 - least, "distance")
    return [np.flatnonzero(labels == label) for label in np.unique(labels)]


def _factor_scores(correlation: Floats) -> Floats:
    """Bartlett's weights for the one common factor."""
    loading = principal_axes(correlation, 1)[:, 0]
    unique = 1 - loading**2
    return loading / unique / (loading @ (loading / unique))
