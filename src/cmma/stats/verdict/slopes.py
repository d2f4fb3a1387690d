"""Every candidate's slopes with the others held fixed, and the lifts that follow from them."""

from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from cmma.common.errors import NotEstimableError
from cmma.common.terms import metric_of
from cmma.stats.archive import Archive
from cmma.stats.estimators.fit import Estimate
from cmma.stats.forecast.moments import true_moments
from cmma.stats.model.causes import Model
from cmma.stats.model.posterior import Group
from cmma.stats.trials import Floats, Mask
from cmma.stats.verdict.candidate import weights_for_lift
from cmma.stats.verdict.paths import Equation


@dataclass(frozen=True)
class Slopes:
    """For the p `terms`, in the metrics' own units.

    Attributes:
        coef, cov: (p,) and (p, p).
        lift_weights: (p,), on the coefficients, for a 10% improvement; NaN for a candidate that has no lift.
        gain_weights: (p,), the same for an improvement of the size that tests usually make, in the KPI's units.
        squares: (p, p), the mean products of true effects.
    """

    terms: list[str]
    coef: Floats
    cov: Floats
    df: float
    lift_weights: Floats
    gain_weights: Floats
    squares: Floats

    @property
    def equation(self) -> Equation:
        return Equation(terms=self.terms, coef=self.coef.tolist(), cov=self.cov.tolist(), df=self.df)

    def lift(self, names: Collection[str], less: Collection[str] = ()) -> Estimate | None:
        """Of improving all of `names` by 10%, less that of improving all of `less`."""
        weights = np.where(self.of([*names, *less]), self.lift_weights, 0) * np.where(self.of(less), -1, 1)
        return None if np.isnan(weights).any() else self._estimate(weights)

    def rate(self, names: Collection[str], other: Collection[str]) -> Estimate | None:
        """The lift of `names` over that of `other`, by the delta method. It needs the latter to be clearly not 0."""
        own, base = self.lift(names), self.lift(other)
        if not (own and base and base.significant):
            return None
        ratio = own.value / base.value
        gradient = np.nan_to_num(self.lift_weights) * (self.of(names) - ratio * self.of(other)) / base.value
        return Estimate(ratio, self._estimate(gradient).se, self.df)

    def slope(self, name: str) -> Estimate:
        """Of the candidate's first power."""
        return self._estimate((np.array(self.terms) == name) * 1.0)

    def straight_slope(self, name: str) -> Estimate:
        """Of the line that stands for the candidate's curve over the moves that tests have made."""
        first = self.terms.index(name)
        return self._estimate(self.of([name]) * self.squares[first] / self.squares[first, first])

    def gain(self, names: Collection[str]) -> Estimate:
        return self._estimate(self.gain_weights * self.of(names))

    def gains_more(self, names: Collection[str], other: Collection[str]) -> bool:
        """Whether a usual test clearly gains more through `names`. The size of a usual move is itself an estimate."""
        lead = self._estimate(self.gain_weights * (self.of(names) * 1.0 - self.of(other)))
        of_sizes = np.hypot(self.gain(names).value, self.gain(other).value) / np.sqrt(self.df)
        return Estimate(lead.value, float(np.hypot(lead.se, of_sizes)), self.df).positive

    def benefit(self, names: Collection[str], less: Collection[str] = ()) -> Estimate:
        """Above 0 where improving them helps: the lift, or the gain where there is none."""
        return self.lift(names, less) or self.gain(names)

    def of(self, names: Collection[str]) -> Mask:
        return np.array([metric_of(term) in names for term in self.terms])

    def _estimate(self, weights: Floats) -> Estimate:
        return Estimate(float(weights @ self.coef), max(float(weights @ self.cov @ weights), 0) ** 0.5, self.df)


def slopes_held_fixed(archive: Archive, model: Model, drivers: Sequence[Group]) -> Slopes:
    """The drivers' slopes are averaged over the sets that hold them all.

    Each other candidate has the slope that it gets beside the drivers. Its average would be nearly 0 by the prior
    alone, and claim more than the trials show.
    """
    posterior, terms = model.posterior, model.data.names[1:]
    coef, cov = posterior.slopes(drivers)
    squares = true_moments(model, coef).squares[1:, 1:]
    lift_weights, gain_weights = np.full(len(terms), np.nan), np.zeros(len(terms))
    for name in posterior.candidates:
        own, first = np.array([metric_of(term) == name for term in terms]), terms.index(name)
        if not any(name in group for group in drivers):
            beside, beside_cov = posterior.slopes([[name], *drivers])
            cov[own], cov[:, own] = 0, 0
            coef[own], cov[np.ix_(own, own)] = beside[own], beside_cov[np.ix_(own, own)]
        with suppress(NotEstimableError):
            lift_weights[own] = weights_for_lift(archive, name, int(own.sum()))
        moves = squares[first] / np.sqrt(squares[first, first])
        gain_weights[own] = archive.sign(name) * archive.sign(archive.kpi) * moves[own]
    return Slopes(terms, coef, cov, model.df, lift_weights, gain_weights, squares)
