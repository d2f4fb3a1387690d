"""All trials of an analysis as arrays, from which each regression takes its own."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import combinations, combinations_with_replacement
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cmma.common.terms import Pair, pair, powers
from cmma.stats.trials import Floats, Ints, Mask, Trials, independent_columns, with_intercept

# Where sources give no covariance, a verdict must hold at both of these noise correlations.
BRACKET = (0.0, 0.9)


@dataclass(frozen=True)
class Archive:
    """K trials. Every array is (K,), with NaN where a value is excluded or unknown.

    Attributes:
        experiment: A number shared by trials with one control.
        effects: By term.
        noise: Sampling covariances, by sorted pair of terms.
        control_share: The share of a trial's noise that comes from its control.
        null_variance: By metric, the effect's variance if the arms did not differ.
        covariates: Floats for numbers, strings for categories.
        baselines: Today's level of each term.
    """

    kpi: str
    candidates: tuple[str, ...]
    experiment: Ints
    effects: Mapping[str, Floats]
    noise: Mapping[Pair, Floats]
    control_share: Floats
    null_variance: Mapping[str, Floats] = field(default_factory=dict)
    covariates: Mapping[str, NDArray[Any]] = field(default_factory=dict)
    baselines: Mapping[str, float] = field(default_factory=dict)
    lower_is_better: frozenset[str] = frozenset()
    max_degree: int = 3
    noise_correlation: float | None = None

    def sign(self, metric: str) -> int:
        return -1 if metric in self.lower_is_better else 1

    def rows(self, *metrics: str) -> Mask:
        """The trials with an effect on the KPI and on each of `metrics`."""
        return np.all([np.isfinite(self.effect(name)) for name in (self.kpi, *metrics)], axis=0)

    def effect(self, term: str) -> Floats:
        return self.effects.get(term, self._unknown)

    def covariance(self, first: str, second: str) -> Floats:
        return self.noise.get(pair(first, second), self._unknown)

    def has_noise(self, metric: str) -> bool:
        return bool(np.isfinite(self.covariance(metric, metric)).any())

    @cached_property
    def noiseless(self) -> bool:
        """Whether standard errors are wanting, so that the paper's fit has to drive the verdict."""
        return not (self.has_noise(self.kpi) and any(map(self.has_noise, self.candidates)))

    @cached_property
    def lacks_covariances(self) -> bool:
        metrics = [name for name in (self.kpi, *self.candidates) if self.has_noise(name)]
        return not self.noiseless and any(
            np.isnan(self.covariance(*both)[self.rows(*both)]).any() for both in combinations(metrics, 2)
        )

    @property
    def correlations(self) -> tuple[float, ...]:
        """The values to assume for unknown noise correlations. Estimates are reported at the first."""
        if self.noise_correlation is not None:
            return (self.noise_correlation,)
        return BRACKET if self.lacks_covariances else BRACKET[:1]

    def known_degree(self, candidate: str, *, with_noise: bool) -> int:
        """The highest power given for all the candidate's trials."""
        rows = self.rows(candidate)
        for degree in range(2, self.max_degree + 1):
            terms = powers(candidate, degree)
            needed = [self.effect(terms[-1])]
            if with_noise:
                pairs = combinations_with_replacement([self.kpi, *terms], 2)
                needed += [self.covariance(*both) for both in pairs]
            if any(np.isnan(values[rows]).any() for values in needed):
                return degree - 1
        return self.max_degree

    def trials(self, terms: Sequence[str], correlation: float = 0.0) -> Trials:
        """The regression of the KPI on `terms`; `correlation` stands in where a covariance is unknown."""
        names, rows = [self.kpi, *terms], self.rows(*terms)
        sd = [np.sqrt(np.nan_to_num(self.covariance(name, name)[rows])) * self.sign(name) for name in names]
        noise = np.zeros((rows.sum(), len(names), len(names)))
        if not self.noiseless:
            for i, j in combinations_with_replacement(range(len(names)), 2):
                known = self.covariance(names[i], names[j])[rows]
                noise[:, i, j] = noise[:, j, i] = np.where(np.isnan(known), correlation * sd[i] * sd[j], known)
        effects = np.column_stack([self.effect(name)[rows] for name in names])
        return Trials(effects, noise, self.design(rows)[0], self.experiment[rows], self.control_share[rows])

    def design(self, rows: Mask) -> tuple[Floats, list[str]]:
        """The intercept and covariates of these trials without redundant columns, and the columns' names."""
        matrix, names = self._full_design
        kept = independent_columns(matrix[rows])
        return matrix[rows][:, kept], [names[index] for index in kept]

    def only(self, rows: Mask) -> "Archive":
        """The archive with every other trial excluded."""
        return replace(self, effects={**self.effects, self.kpi: np.where(rows, self.effect(self.kpi), np.nan)})

    @cached_property
    def _unknown(self) -> Floats:
        return np.full(len(self.experiment), np.nan)

    @cached_property
    def _full_design(self) -> tuple[Floats, list[str]]:
        columns, names = [np.empty((len(self.experiment), 0))], ["intercept"]
        for name, values in self.covariates.items():
            if values.dtype.kind == "f":
                columns.append(values - np.median(values))
                names.append(name)
            else:
                levels = np.unique(values)[1:]
                columns.append((values[:, None] == levels).astype(float))
                names += [f"{name} = {level}" for level in levels]
        return with_intercept(np.column_stack(columns)), names
