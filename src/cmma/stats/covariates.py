"""Taking covariates out of effects.

A design is a matrix (K, c) whose first column is the intercept. A covariate with many levels is not spelt out in it.
It comes as `level` (K,), each trial's number for it, and gives each level an intercept of its own, in time linear in K.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.linalg import lapack

Floats = NDArray[np.float64]
Ints = NDArray[np.intp]

# A spread this small beside the values themselves is rounding error.
ROUNDING = 1e-9
# Many columns are fitted from their cross-products. That is several times faster than rotating the columns
# themselves, and as accurate while no combination of them is shorter than one part in `_FAR_APART`.
_MANY_COLUMNS, _FAR_APART = 20, 100
_MOSTLY_ZERO = 0.03


def independent_columns(matrix: Floats, level: Ints | None = None) -> list[int]:
    """The columns, left to right, that the ones before them and the levels do not determine."""
    lengths = np.linalg.norm(matrix, axis=0)
    if matrix.shape[1] == 1 or _basis_of_many(matrix, level) is not None:
        return np.flatnonzero(lengths).tolist()
    if level is not None:
        matrix = np.column_stack([matrix[:, 0], within_levels(matrix[:, 1:], matrix[:, 0], level)])
    basis = np.empty((len(matrix), min(matrix.shape)), order="F")
    kept: list[int] = []
    for index, column in enumerate(np.ascontiguousarray(matrix.T)):
        known = basis[:, : len(kept)]
        rest = column - known @ (known.T @ column)
        rest -= known @ (known.T @ rest)
        length = np.linalg.norm(rest)
        if length > ROUNDING * lengths[index] and len(kept) < basis.shape[1]:
            basis[:, len(kept)] = rest / length
            kept.append(index)
    return kept


def with_intercept(covariates: Floats) -> Floats:
    return np.column_stack([np.ones(len(covariates)), covariates])


def orthonormal(columns: Floats) -> Floats:
    """A basis of `columns` (K, c), which have full rank."""
    if columns.shape[1] == 1 and (length := np.vdot(columns, columns) ** 0.5):
        return columns / length
    return np.linalg.qr(columns).Q


def residualize(values: Floats, design: Floats, level: Ints | None = None) -> tuple[Floats, Floats]:
    """The residuals of `values` on `design`, and an orthonormal basis of the design.

    With `level`, the basis's first column stands for one column for each level, which is 0 in the other levels' rows.
    """
    first, basis = design[:, 0], _basis_of_many(design, level)
    if level is None:
        basis = orthonormal(design) if basis is None else basis
        return values - basis @ (basis.T @ values), basis
    basis = orthonormal(within_levels(design[:, 1:], first, level)) if basis is None else basis
    centred = within_levels(values, first, level)
    return centred - basis @ (basis.T @ centred), np.column_stack([_unit_in_levels(first, level), basis])


def within_levels(values: Floats, intercept: Floats, level: Ints) -> Floats:
    """`values` (K,) or (K, m), less their fit to `intercept` (K,) in each level."""
    columns = values[:, None] if values.ndim == 1 else values
    means = _sums(intercept[:, None] * columns, level) / np.maximum(np.bincount(level, intercept**2), 1e-300)[:, None]
    return (columns - intercept[:, None] * means[level]).reshape(values.shape)


class CovariateFit:
    """Weighted least squares of `values` (K, m) on the covariates. Rows with no weight are predicted, and not fitted.

    Attributes:
        totals: (L,), each level's weight. A level with none takes the fit of all levels together.
        intercepts: (L, m).
        slopes: (c − 1, m), of the design's other columns.
    """

    def __init__(self, values: Floats, design: Floats, level: Ints | None, weights: Floats) -> None:
        self._level = np.zeros(len(values), np.intp) if level is None else level
        self._rest, self.totals = design[:, 1:], np.bincount(self._level, weights)
        self._centres, means = (self._means(columns, weights) for columns in (self._rest, values))
        root = np.sqrt(weights)[:, None]
        centred = root * (self._rest - self._centres[self._level])
        # A column that the weighted rows leave constant has only rounding error, which must not be fitted.
        lengths = np.linalg.norm(root * self._rest, axis=0)
        outcomes = root * (values - means[self._level])
        if len(lengths) > _MANY_COLUMNS and (quick := _inverse_root(centred.T @ centred, lengths)) is not None:
            self._root, rotated = quick, quick.T @ (centred.T @ outcomes)
        else:
            lengths = np.where(lengths > 0, lengths, np.inf)  # no weighted row has such a column, so its slope is 0
            left, sizes, right = np.linalg.svd(centred / lengths, full_matrices=False)
            self._root = (right.T / np.where(sizes > ROUNDING, sizes, np.inf)) / lengths[:, None]
            rotated = left.T @ outcomes
        self.slopes = self._root @ rotated
        self.intercepts = means - self._centres @ self.slopes

    @property
    def predicted(self) -> Floats:
        """(K, m), the fitted values."""
        return self.intercepts[self._level] + self._rest @ self.slopes

    @property
    def predicted_variance(self) -> Floats:
        """(K,), if the weights are inverse variances."""
        totals = np.where(self.totals > 0, self.totals, self.totals.sum())
        return 1 / totals[self._level] + self._spread(self._rest - self._centres[self._level])

    def coefficients(self) -> tuple[Floats, Floats]:
        """The first level's intercept, the slopes, and each other level's gap to the first; and their variances."""
        first, *others = np.flatnonzero(self.totals)
        values = np.vstack([self.intercepts[first], self.slopes, self.intercepts[others] - self.intercepts[first]])
        gaps = (
            1 / self.totals[others]
            + 1 / self.totals[first]
            + self._spread(self._centres[others] - self._centres[first])
        )
        first_variance = 1 / self.totals[first] + self._spread(self._centres[[first]])
        return values, np.concatenate([first_variance, (self._root**2).sum(axis=1), gaps])

    def _means(self, columns: Floats, weights: Floats) -> Floats:
        """(L, m), each level's weighted means."""
        sums, known = _sums(weights[:, None] * columns, self._level), self.totals[:, None] > 0
        return np.where(known, sums / np.where(known, self.totals[:, None], 1), sums.sum(axis=0) / self.totals.sum())

    def _spread(self, directions: Floats) -> Floats:
        """The variance of the slopes' part in a prediction, for each row of covariates."""
        return ((directions @ self._root) ** 2).sum(axis=1)


def _basis_of_many(design: Floats, level: Ints | None) -> Floats | None:
    """An orthonormal basis of the design, or of its other columns within levels; None unless the quick way applies."""
    if not _MANY_COLUMNS < design.shape[1] <= len(design):
        return None
    columns = _compact(design) if level is None else _compact(design)[:, 1:]
    products = _dense(columns.T @ columns)
    lengths = np.sqrt(products.diagonal())
    if level is None:
        return None if (root := _inverse_root(products, lengths)) is None else columns @ root
    unit = _unit_in_levels(design[:, 0], level)
    means = _dense(sparse.csr_array((unit, (level, np.arange(len(level))))) @ columns)
    if (root := _inverse_root(products - means.T @ means, lengths)) is None:
        return None
    basis, shared = columns @ root, (means @ root)[level]
    shared *= unit[:, None]
    basis -= shared
    return basis


def _inverse_root(products: Floats, lengths: Floats) -> Floats | None:
    """What turns columns with these cross-products into orthonormal ones, if they are far apart for their `lengths`.

    Columns of zeros are passed over.
    """
    used = lengths > 1e-150
    factor, failed = lapack.dpotrf(products[used][:, used] / np.outer(lengths[used], lengths[used]))
    if failed or not used.any() or not np.abs(inverse := lapack.dtrtri(factor)[0]).max() < _FAR_APART:
        return None
    root = np.zeros((len(lengths), len(inverse)))
    root[used] = inverse / lengths[used, None]
    return root


def _compact(matrix: Floats) -> Floats | sparse.csr_array:
    """The columns of a covariate with many levels are nearly all zeros."""
    filled = matrix != 0
    if np.count_nonzero(filled) > _MOSTLY_ZERO * filled.size:
        return matrix
    places = np.divmod(np.flatnonzero(filled), matrix.shape[1])
    return sparse.csr_array((matrix[places], places), matrix.shape)


def _dense(matrix: Floats | sparse.csr_array) -> Floats:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def _unit_in_levels(intercept: Floats, level: Ints) -> Floats:
    """(K,), the intercept column scaled to length 1 within each level."""
    return intercept / np.sqrt(np.bincount(level, intercept**2)[level])


def _sums(columns: Floats, level: Ints) -> Floats:
    """(L, m), each level's sums."""
    if columns.shape[1] > _MANY_COLUMNS:
        return sparse.csr_array((np.ones(len(level)), (level, np.arange(len(level))))) @ columns
    sums = np.empty((level.max() + 1, columns.shape[1]))
    for index, column in enumerate(columns.T):
        sums[:, index] = np.bincount(level, column)
    return sums
