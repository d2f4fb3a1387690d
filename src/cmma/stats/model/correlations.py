"""Correlation matrices, and their common factors."""

import numpy as np

from cmma.stats.model import priors
from cmma.stats.trials import Floats


def nearest_correlation(matrix: Floats) -> Floats:
    """Correlation matrices (…, m, m) with any negative eigenvalue taken out."""
    values, vectors = np.linalg.eigh(matrix)
    return to_correlation((vectors * np.maximum(values, priors.RIDGE)[..., None, :]) @ vectors.mT)


def to_correlation(covariance: Floats) -> Floats:
    sd = np.sqrt(np.diagonal(covariance, axis1=-2, axis2=-1))
    return covariance / (sd[..., :, None] * sd[..., None, :])


def principal_axes(correlation: Floats, factors: int) -> Floats:
    """(m, factors), the loadings by iterated principal axes. Each metric keeps some variance of its own."""
    unique = np.zeros(len(correlation))
    for _ in range(priors.ROUNDS):
        values, vectors = np.linalg.eigh(correlation - np.diag(unique))
        loadings = (vectors * np.sqrt(np.maximum(values, 0)))[:, len(values) - factors :]
        loadings /= np.sqrt(np.maximum(np.sum(loadings**2, axis=1) / (1 - priors.LEAST_UNIQUENESS), 1))[:, None]
        unique = 1 - np.sum(loadings**2, axis=1)
    return loadings
