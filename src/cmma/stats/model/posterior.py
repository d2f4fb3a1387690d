"""Averaging over the sets of causes: each candidate's probability, the drivers, and the slopes held fixed."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np
from scipy import special

from cmma.common.terms import metric_of
from cmma.stats.model import priors
from cmma.stats.model.correlations import to_correlation
from cmma.stats.model.observations import Observations
from cmma.stats.model.terms import Terms
from cmma.stats.trials import Floats, Mask

Group = tuple[str, ...]


@dataclass(frozen=True)
class CauseSet:
    """Some terms, their slopes in standard units with the covariance of those, and the set's log evidence."""

    terms: tuple[int, ...]
    slopes: Floats
    cov: Floats
    log_evidence: float

    def without(self, term: int) -> "CauseSet":
        kept = np.array(self.terms) != term
        terms = tuple(other for other in self.terms if other != term)
        return replace(self, terms=terms, slopes=self.slopes[kept], cov=self.cov[np.ix_(kept, kept)])


@dataclass(frozen=True)
class Posterior:
    """`covariance` (p, p) is that of true effects on the columns, in standard units."""

    data: Observations
    covariance: Floats
    terms: Terms
    scored: Sequence[CauseSet]

    @cached_property
    def candidates(self) -> list[str]:
        return [name for name in self.data.names[1:] if name == metric_of(name)]

    @property
    def any_link(self) -> float:
        """The probability that the KPI has a cause among the candidates, or one that they follow."""
        return float(self._weights @ self._has_term.any(axis=1))

    def probability(self, *names: str) -> float:
        """That at least one of these candidates is a cause."""
        return min(float(self._weights @ self._holds(names)), 1.0)

    def correlation(self, first: str, second: str) -> float:
        """Of their true effects."""
        return float(self._correlation[self._column[first], self._column[second]])

    def are_apart(self, first: str, second: str) -> bool:
        """Whether too few trials measure both for the model to know how they go together."""
        return bool(self._apart[self._column[first], self._column[second]])

    @cached_property
    def unlisted(self) -> tuple[float, Group] | None:
        """The probability of an unlisted cause and the candidates that follow it, if it is likelier than not."""
        chances = self._weights @ self._has_term * self.terms.is_latent
        near = self.terms.metrics[chances.argmax()]
        overlaps = self.terms.is_latent & [not set(near).isdisjoint(metrics) for metrics in self.terms.metrics]
        chance = min(float(self._weights @ self._has_term[:, overlaps].any(axis=1)), 1.0)
        return (chance, tuple(name for name in near if self.probability(name) < 0.5) or near) if chance > 0.5 else None

    @cached_property
    def drivers(self) -> list[Group]:
        """Credible sets as in SuSiE (Wang and others, 2020), each with its likeliest member first."""
        drivers, chance = [], {name: self.probability(name) for name in self.candidates}
        free = sorted(self.candidates, key=lambda name: -round(chance[name], 9))
        free = [name for name in free if chance[name] > priors.NEGLIGIBLE]
        for lead in free[:]:
            if lead in free and (members := self._credible_set(lead, free)):
                drivers.append(tuple(sorted(members, key=lambda name: (-round(chance[name], 9), name))))
                free = [name for name in free if name not in members]
        return drivers

    def _credible_set(self, lead: str, free: list[str]) -> set[str]:
        """`lead` with its near-copies, and as few related candidates as make a cause credible; or none."""
        members = {lead}
        related = [
            name for name in free if abs(self.correlation(lead, name)) > priors.RELATED or self.are_apart(lead, name)
        ]
        while True:
            members.update(*(set(group) & set(free) for group in self.terms.copies if members & set(group)))
            chance, best = self.probability(*members), max(related, key=lambda name: self.probability(name, *members))
            if chance >= priors.COVERAGE or self.probability(best, *members) < chance + priors.NEGLIGIBLE:
                break
            members.add(best)
        if chance >= priors.CREDIBLE:
            return members
        # What is lacking may lie with an unlisted cause that is possible, but not likely. Its followers then tie.
        for term in np.flatnonzero(self.terms.is_latent & (self.unlisted is None)):
            followers, either = self.terms.metrics[term], self._holds(members) | self._has_term[:, term]
            if lead in followers and self._weights @ either >= priors.CREDIBLE:
                return members | {
                    name for name in followers if name in free or self.probability(name) <= priors.NEGLIGIBLE
                }
        return set()

    def slopes(self, given: Sequence[Collection[str]] = (), *, with_unlisted: bool = False) -> tuple[Floats, Floats]:
        """The posterior mean (p,) and covariance of the columns' slopes, in the metrics' own units.

        Each group in `given` is taken to hold a cause. `with_unlisted` adds what a column predicts through a cause
        that it only follows.
        """
        evidence = self._log_evidence
        for group in given:
            if np.isfinite(evidence[holds := self._holds(group)]).any():
                evidence = np.where(holds, evidence, -np.inf)
        # Occam's window (Madigan and Raftery, 1994). Within a group, even an unlikely member needs its slope.
        if given and all(len(group) == 1 for group in given):
            evidence = np.where(evidence > evidence.max() - priors.WINDOW, evidence, -np.inf)
        weights, size = special.softmax(evidence), len(self.terms.metrics)
        mean, second = np.zeros(size), np.zeros((size, size))
        for index in np.flatnonzero(weights > priors.RIDGE**2):
            terms, causes = list(self.cause_sets[index].terms), self.cause_sets[index]
            mean[terms] += weights[index] * causes.slopes
            second[np.ix_(terms, terms)] += weights[index] * (causes.cov + np.outer(causes.slopes, causes.slopes))
        used = np.flatnonzero(second.diagonal() * (with_unlisted | ~self.terms.is_latent))
        loadings = self.terms.loadings[:, used] * (self.data.units[0] / self.data.units[1:, None])
        return loadings @ mean[used], loadings @ (second - np.outer(mean, mean))[np.ix_(used, used)] @ loadings.T

    @cached_property
    def cause_sets(self) -> list[CauseSet]:
        """The scored sets, and the variants in which a cause only stands in for another."""
        return [variant for causes in self.scored for variant in self._stand_ins(causes)]

    def _stand_ins(self, causes: CauseSet) -> Iterator[CauseSet]:
        """Of two causes that no trial measures together, either may only stand in for the other: a third each."""
        columns = [term for term in causes.terms if term < len(self._apart)]
        if both := next((both for both in combinations(columns, 2) if self._apart[both]), None):
            third = replace(causes, log_evidence=causes.log_evidence - np.log(3))
            yield third
            for term in both:
                yield from self._stand_ins(third.without(term))
        else:
            yield causes

    @cached_property
    def _log_evidence(self) -> Floats:
        return np.array([causes.log_evidence for causes in self.cause_sets])

    @cached_property
    def _weights(self) -> Floats:
        """The posterior probability of each of `cause_sets`."""
        return special.softmax(self._log_evidence)

    @cached_property
    def _has_term(self) -> Mask:
        has_term = np.zeros((len(self.cause_sets), len(self.terms.metrics)), bool)
        for row, causes in zip(has_term, self.cause_sets, strict=True):
            row[list(causes.terms)] = True
        return has_term

    @cached_property
    def _has_candidate(self) -> dict[str, Mask]:
        has_candidate = {name: np.zeros(len(self.cause_sets), bool) for name in self.candidates}
        for term in np.flatnonzero(~self.terms.is_latent):
            for name in self.terms.metrics[term]:
                has_candidate[name] |= self._has_term[:, term]
        return has_candidate

    def _holds(self, names: Collection[str]) -> Mask:
        """Which of `cause_sets` have any of these candidates."""
        return np.logical_or.reduce([self._has_candidate[name] for name in names])

    @cached_property
    def _column(self) -> dict[str, int]:
        return {name: index for index, name in enumerate(self.data.names[1:])}

    @cached_property
    def _correlation(self) -> Floats:
        return to_correlation(self.covariance)

    @cached_property
    def _apart(self) -> Mask:
        """(p, p), whether too few trials measure both columns."""
        seen = self.data.seen[:, 1:] * 1.0
        together = seen.T @ seen
        return together < np.minimum(np.minimum.outer(*[together.diagonal()] * 2) / 2, priors.FEWEST_TOGETHER)
