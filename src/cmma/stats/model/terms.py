"""What may stand in a set of causes: a column, a group of near-copies as one, or what a group of candidates follows."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
from scipy.cluster import hierarchy

from cmma.common.terms import metric_of, power_of
from cmma.stats.model import priors
from cmma.stats.model.correlations import principal_axes, to_correlation
from cmma.stats.trials import Floats, Ints, Mask


@dataclass(frozen=True)
class Terms:
    """T combinations of the true effects on p columns. The first p are the columns themselves.

    Attributes:
        loadings: (p, T).
        metrics: The candidates of each term.
        is_latent: (T,), whether the term is an unlisted cause, which its `metrics` only follow.
        parent: (T,), the lower power that a power needs beside it in a set, or −1. A term that needs itself
            is never proposed.
        copies: Groups of candidates whose true effects are nearly the same.
    """

    loadings: Floats
    metrics: list[tuple[str, ...]]
    is_latent: Mask
    parent: Ints
    copies: list[tuple[str, ...]]


def list_terms(names: list[str], covariance: Floats, relevant: Collection[str]) -> Terms:
    """`covariance` is that of true effects on the columns `names`. Only `relevant` candidates can be proposed."""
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
    families = {tuple(group) for least in priors.FAMILIES for group in _clusters(correlation, least)}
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
    listed = len(names) + len(copies)
    return Terms(
        np.column_stack(loadings),
        metrics,
        np.arange(len(metrics)) >= listed,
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
