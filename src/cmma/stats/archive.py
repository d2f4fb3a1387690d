"""All trials of an analysis as arrays, from which each regression takes its own."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, wraps
from itertools import combinations, combinations_with_replacement, pairwise
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from cmma.common.terms import Pair, metric_of, pair, powers
from cmma.stats.covariates import independent_columns, residualize, with_intercept
from cmma.stats.trials import Floats, Ints, Mask, Trials

# Where sources give no covariance, the interval of a candidate's own fit holds at both of these noise correlations.
BRACKET = (0.0, 0.9)
MANY_LEVELS = 20
# What an archive works out once, and what holds whichever trials are excluded.
_FOR_ANY_TRIALS = ("noiseless", "lacks_covariances", "_filled_noise", "_kept_columns", "_many_levels", "_full_design")

Method = TypeVar("Method", bound=Callable[..., Any])


def _memoized(method: Method) -> Method:
    """Each archive works the answer out once for the same arguments, as every fit asks again."""

    @wraps(method)
    def memoizing(archive: "Archive", *arguments: Any, **named: Any) -> Any:
        answers, key = archive._memo, (method.__name__, *arguments, *named.items())
        if key not in answers:
            answers[key] = method(archive, *arguments, **named)
        return answers[key]

    return cast(Method, memoizing)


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
        levels: By term, its mean over each trial's two arms together.
        given_as_share: By metric, the trials whose source gave a relative effect, which is now at the baseline.
        day: Each trial's date, in days since 1970, if any has one.
        funnels: The orders that the team declares. A metric may cause those after it, and never those before.
        family, growth: As in `Trials`.
        robust: Whether fits bound their leverage.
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
    levels: Mapping[str, Floats] = field(default_factory=dict)
    given_as_share: Mapping[str, Mask] = field(default_factory=dict)
    family: Ints | None = None
    growth: float = 0.0
    robust: bool = False
    day: Floats | None = None
    funnels: tuple[tuple[str, ...], ...] = ()

    @property
    def metrics(self) -> tuple[str, ...]:
        return (self.kpi, *self.candidates)

    @property
    def family_number(self) -> Ints:
        return self.experiment if self.family is None else self.family

    def sign(self, metric: str) -> int:
        """−1 if lower is better, and else 1."""
        return -1 if metric in self.lower_is_better else 1

    @_memoized
    def declared_before(self, metric: str) -> frozenset[str]:
        """The metrics that the funnels put before it, also by way of one another."""
        nearest = {first for funnel in self.funnels for first, second in pairwise(funnel) if second == metric}
        return frozenset(nearest).union(*map(self.declared_before, nearest))

    @cached_property
    def after_kpi(self) -> list[str]:
        """The candidates that the funnels put after the KPI, so that they can't cause it."""
        return [name for name in self.candidates if self.kpi in self.declared_before(name)]

    @_memoized
    def rows(self, *metrics: str) -> Mask:
        """The trials with an effect on the KPI and on each of `metrics`."""
        rows = np.logical_and.reduce(np.isfinite([self.effect(name) for name in (self.kpi, *metrics)]))
        rows.flags.writeable = False
        return rows

    def effect(self, term: str) -> Floats:
        """(K,), all NaN for a term that no trial has."""
        return self.effects.get(term, self._unknown)

    def covariance(self, first: str, second: str) -> Floats:
        """(K,), the sampling covariance of two terms' effects, with NaN where it is not given."""
        return self.noise.get(pair(first, second), self._unknown)

    def variance(self, term: str) -> Floats:
        """The sampling variance that fits use, which is 0 where it is unknown."""
        return np.nan_to_num(self.covariance(term, term)) * (not self.noiseless)

    def has_noise(self, metric: str) -> bool:
        """A candidate without it is taken as exact."""
        return bool((self.covariance(metric, metric) > 0).any())

    def usual_correlation(self, first: str, second: str) -> float:
        """The mean noise correlation of the trials that give it; else the configured one; else NaN."""
        if pair(first, second) in self.noise:
            products = self.variance(first) * self.variance(second)
            given = self.covariance(first, second) / np.sqrt(np.where(products > 0, products, np.nan))
            if np.isfinite(given).any():
                return float(np.nanmean(given))
        if self.noise_correlation is None:
            return np.nan
        return self.noise_correlation * self.sign(first) * self.sign(second)

    @cached_property
    def noiseless(self) -> bool:
        """Whether the KPI has no standard errors, so that no fit can correct for noise."""
        return not np.isfinite(self.covariance(self.kpi, self.kpi)).any()

    @cached_property
    def lacks_covariances(self) -> bool:
        """Whether two noisy metrics are measured together, and no trial gives their covariance."""
        rows = {name: self.rows(name) for name in self.metrics if self.has_noise(name) and not self.noiseless}
        together = (both for both in combinations(rows, 2) if (rows[both[0]] & rows[both[1]]).any())
        return any(np.isnan(self.covariance(*both)).all() for both in together)

    @property
    def correlations(self) -> tuple[float, ...]:
        """The values to assume for unknown noise correlations. Estimates are reported at the first."""
        if self.noise_correlation is not None:
            return (self.noise_correlation,)
        return BRACKET if self.lacks_covariances else BRACKET[:1]

    @_memoized
    def why_unrankable(self, name: str) -> str | None:
        """Why no amount of trials would let this candidate be ranked, if there is such a reason."""
        kpi, effects = (self.effect(metric)[self.rows(name)] for metric in (self.kpi, name))
        if not kpi.any():
            return "no experiment changes the KPI at all"
        if np.linalg.norm(residualize(kpi, effects[:, None])[0]) < 1e-7 * np.linalg.norm(kpi):
            return "it is the KPI under another name or in other units"
        return None

    @_memoized
    def known_degree(self, candidate: str, *, with_noise: bool) -> int:
        """The highest power given for all the candidate's trials."""
        rows = self.rows(candidate)
        for degree in range(2, self.max_degree + 1):
            terms = powers(candidate, degree)
            needed = [self.effect(terms[-1])]
            if with_noise:
                pairs = combinations_with_replacement([self.kpi, *terms], 2)
                needed += [self.covariance(*both) for both in pairs]
            if (np.isnan(needed) & rows).any():
                return degree - 1
        return self.max_degree

    def trials(self, terms: Sequence[str], correlation: float = 0.0, *, outcome: str | None = None) -> Trials:
        """The regression of the KPI, or of another `outcome`, on `terms`."""
        names = [outcome or self.kpi, *terms]
        rows = self.rows(*names)
        return Trials(
            np.column_stack([self.effect(name)[rows] for name in names]),
            self.noise_of(names, correlation)[rows],
            self.design(rows)[0],
            self.experiment[rows],
            self.control_share[rows],
            None if self.family is None else self.family[rows],
            0.0 if outcome else self.growth,
            self.robust,
            self.level(rows),
        )

    def noise_of(self, terms: Sequence[str], correlation: float) -> Floats:
        """(K, T, T), with 0 for an unknown variance. `correlation` stands in where no trial gives a covariance."""
        noise = np.zeros((len(self.experiment), len(terms), len(terms)))
        if not self.noiseless:
            for i, j in combinations_with_replacement(range(len(terms)), 2):
                if (key := (terms[i], terms[j], correlation)) not in self._filled_noise:
                    self._filled_noise[key] = self._filled(*key)
                noise[:, i, j] = noise[:, j, i] = self._filled_noise[key]
        return noise

    @cached_property
    def _filled_noise(self) -> dict[tuple[str, str, float], Floats]:
        """What `_filled` gave. Fits of many candidates together ask for the same pairs again and again."""
        return {}

    def _filled(self, first: str, second: str, correlation: float) -> Floats:
        """(K,), two terms' sampling covariance, from the usual or the assumed correlation where it is not given."""
        known = self.covariance(first, second)
        if not (unknown := np.isnan(known)).any():
            return known
        for power, other in ((first, second), (second, first)):
            if (metric := metric_of(power)) not in (power, metric_of(other)) and other != self.kpi:
                # A power's covariance with another candidate is not stored. It is taken to run through its metric.
                variance = self.covariance(metric, metric)
                slope = np.nan_to_num(self.covariance(power, metric) / np.where(variance > 0, variance, np.inf))
                return slope * self._filled(metric, other, correlation)
        assumed = correlation * self.sign(first) * self.sign(second)
        if not unknown.all():
            assumed = np.nan_to_num(self.usual_correlation(first, second), nan=assumed)
        return np.where(unknown, assumed * np.sqrt(self.variance(first) * self.variance(second)), known)

    def design(self, rows: Mask) -> tuple[Floats, list[str]]:
        """The intercept and covariates of these trials without redundant columns, and the columns' names."""
        matrix, names = self._full_design
        if (key := np.packbits(rows).tobytes()) not in self._kept_columns:
            self._kept_columns[key] = independent_columns(matrix[rows], self.level(rows))
        kept = self._kept_columns[key]
        design = matrix[rows]
        return design if len(kept) == len(names) else design[:, kept], [names[index] for index in kept]

    @cached_property
    def _kept_columns(self) -> dict[bytes, list[int]]:
        """By set of trials. Most fits of an archive use the same few sets."""
        return {}

    def level(self, rows: Mask) -> Ints | None:
        """These trials' levels of the covariate that `design` leaves out for having so many, if there is one."""
        return self._many_levels[2][rows] if self._many_levels else None

    def level_names(self, rows: Mask) -> list[str]:
        """Those that these trials have, but for the first."""
        if not self._many_levels:
            return []
        name, labels, numbers = self._many_levels
        return [f"{name} = {label}" for label in labels[np.unique(numbers[rows])[1:]]]

    def only(self, rows: Mask, **weighting: Any) -> "Archive":
        """The archive with every other trial excluded. `weighting` may change `growth` and `robust`."""
        effects = {**self.effects, self.kpi: np.where(rows, self.effect(self.kpi), np.nan)}
        rest = replace(self, effects=effects, **weighting)
        vars(rest).update({name: getattr(self, name) for name in _FOR_ANY_TRIALS})
        return rest

    def take(self, rows: Ints) -> "Archive":
        """These trials alone, in this order. Experiments and families keep their numbers."""

        def each(arrays: Mapping[Any, NDArray[Any]]) -> dict[Any, NDArray[Any]]:
            return {key: values[rows] for key, values in arrays.items()}

        return replace(
            self,
            experiment=self.experiment[rows],
            effects=each(self.effects),
            noise=each(self.noise),
            control_share=self.control_share[rows],
            null_variance=each(self.null_variance),
            covariates=each(self.covariates),
            levels=each(self.levels),
            given_as_share=each(self.given_as_share),
            family=None if self.family is None else self.family[rows],
            day=None if self.day is None else self.day[rows],
        )

    def noisier(self, factor: float) -> "Archive":
        """The archive with every sampling variance and covariance multiplied by `factor`."""
        return replace(
            self,
            noise={both: factor * values for both, values in self.noise.items()},
            null_variance={name: factor * values for name, values in self.null_variance.items()},
        )

    @cached_property
    def _memo(self) -> dict[tuple[Any, ...], Any]:
        return {}

    @cached_property
    def _unknown(self) -> Floats:
        return np.full(len(self.experiment), np.nan)

    @cached_property
    def _many_levels(self) -> tuple[str, NDArray[Any], Ints] | None:
        """The category with the most levels, if they are many: its name, its labels and each trial's number."""
        categories = [
            (name, *np.unique(v, return_inverse=True)) for name, v in self.covariates.items() if v.dtype.kind != "f"
        ]
        return max((one for one in categories if len(one[1]) > MANY_LEVELS), key=lambda one: len(one[1]), default=None)

    @cached_property
    def _full_design(self) -> tuple[Floats, list[str]]:
        """The intercept and covariates of all trials, and the columns' names."""
        columns, names = [np.empty((len(self.experiment), 0))], ["intercept"]
        for name, values in self.covariates.items():
            if values.dtype.kind == "f":
                columns.append(values - np.median(values))
                names.append(name)
            elif not (self._many_levels and name == self._many_levels[0]):
                levels = np.unique(values)[1:]
                columns.append((values[:, None] == levels).astype(float))
                names += [f"{name} = {level}" for level in levels]
        return with_intercept(np.column_stack(columns)), names
