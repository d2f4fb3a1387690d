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
    """`covariance` (p, p) is that of true effects on the columns, in standard units.

    The candidates that are `in_doubt` may only follow the KPI, and one of their `heirs` would then be the cause.
    """

    data: Observations
    covariance: Floats
    terms: Terms
    scored: Sequence[CauseSet]
    in_doubt: frozenset[str] = frozenset()
    heirs: frozenset[str] = frozenset()

    def mixed_with(self, rival: "Posterior") -> "Posterior":
        """With the posterior that bars the candidates in doubt."""
        scored: list[CauseSet] = []
        for own, odds in ((self, priors.DOUBTED_ODDS), (rival, 1)):
            shift = np.log(odds) - special.logsumexp(own._log_evidence)
            scored += [replace(causes, log_evidence=causes.log_evidence + shift) for causes in own.scored]
        in_doubt = rival.terms.barred.intersection(name for group in self.drivers for name in group)
        heirs = [
            name
            for group in rival.drivers
            for name in group
            if self.probability(name) < priors.CREDIBLE
            or any(abs(self.correlation(name, other)) > priors.RELATED / 2 for other in in_doubt)
        ]
        return replace(self, scored=scored, in_doubt=in_doubt, heirs=frozenset(heirs))

    @cached_property
    def candidates(self) -> list[str]:
        return [name for name in self.data.names[1:] if name == metric_of(name)]

    @cached_property
    def proposed(self) -> list[str]:
        """The candidates that may stand in a set of causes."""
        return [name for name in self.candidates if self.terms.parent[self._column[name]] < 0]

    @property
    def any_link(self) -> float:
        """The probability that the KPI has a cause among the candidates, or one that they follow."""
        return float(self._weights @ self._has_term.any(axis=1))

    def probability(self, *names: str) -> float:
        """That at least one of these candidates is a direct cause."""
        return min(float(self._weights @ self._share(names)), 1.0)

    def best_with(self, term: int) -> CauseSet:
        """The likeliest set that has this term, or the empty set."""
        nothing = CauseSet((), np.zeros(0), np.zeros((0, 0)), -np.inf)
        return max((own for own in self.scored if term in own.terms), key=lambda own: own.log_evidence, default=nothing)

    def correlation(self, first: str, second: str) -> float:
        """Of their true effects."""
        return float(self._correlation[self._column[first], self._column[second]])

    def are_apart(self, first: str, second: str) -> bool:
        """Whether too few trials measure both for the model to know how they go together."""
        return bool(self.data.apart[self._column[first], self._column[second]])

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
        drivers, free = [], self._likeliest_first(self.candidates)
        for lead in free:
            if lead in free and (members := self._credible_set(lead, free)):
                drivers.append(self._likeliest_first(members, least=-1))
                free = tuple(name for name in free if name not in members)
        return drivers

    @cached_property
    def probable(self) -> Group:
        """The likeliest set of related candidates outside the drivers, if it is likelier than not to hold a cause."""
        free = self._likeliest_first(set(self.candidates).difference(*self.drivers))
        groups = [self._likeliest_first(self._with_related(lead, free)) for lead in free[: priors.SHORTLIST]]
        best = max(groups, key=lambda group: self.probability(*group), default=())
        return best if best and self.probability(*best) > 0.5 else ()

    def _likeliest_first(self, names: Collection[str], least: float = priors.NEGLIGIBLE) -> Group:
        chance = {name: round(self.probability(name), 9) for name in names}
        return tuple(sorted((name for name in names if chance[name] > least), key=lambda name: (-chance[name], name)))

    def _with_related(self, lead: str, free: Group) -> set[str]:
        """`lead` with as few related candidates as make a cause credible, and the near-copies that may be it too."""
        rivals = self.in_doubt | self.heirs
        members = {lead} | (rivals.intersection(free) if lead in rivals else set())
        related = [
            name for name in free if abs(self.correlation(lead, name)) > priors.RELATED or self.are_apart(lead, name)
        ]
        # Beside a sure cause, a near-copy has to be likely in its own right.
        copies = self._likeliest_first(free, 0.5) if self.probability(lead) >= priors.COVERAGE else free
        while True:
            members.update(*(set(group) & set(copies) for group in self.terms.copies if members & set(group)))
            chance, best = self.probability(*members), max(related, key=lambda name: self.probability(name, *members))
            if chance >= priors.COVERAGE or self.probability(best, *members) < chance + priors.NEGLIGIBLE:
                return members
            members.add(best)

    def _credible_set(self, lead: str, free: Group) -> set[str]:
        """The related candidates around `lead`, if they very likely hold a cause."""
        members = self._with_related(lead, free)
        if self.probability(*members) >= priors.CREDIBLE:
            return members
        # What is lacking may lie with an unlisted cause that is possible, but not likely. Its followers then tie.
        for term in np.flatnonzero(self.terms.is_latent & (self.unlisted is None)):
            followers, either = self.terms.metrics[term], self._holds(members) | self._has_term[:, term]
            if lead in followers and self._weights @ either >= priors.CREDIBLE:
                unlikely = {name for name in followers if self.probability(name) <= priors.NEGLIGIBLE}
                return members | (set(followers) & set(free)) | (unlikely - self.terms.barred)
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
        """Of two causes that no trial measures together, either may only stand in for the other, or both are causes.

        Two that act only where they are measured are one cause, so the last is ruled out.
        """
        single = [term for term in causes.terms if self.terms.is_straight[term] and len(self.terms.metrics[term]) == 1]
        pairs = (both for both in combinations(single, 2) if self.are_apart(*(self.terms.metrics[t][0] for t in both)))
        if len({self.terms.metrics[term] for term in single}) < len(single):
            return  # it has one candidate twice
        if both := next(pairs, None):
            are_one = self.terms.only_measured[list(both)].any()
            share = replace(causes, log_evidence=causes.log_evidence - np.log(2 if are_one else 3))
            yield from [] if are_one else [share]
            for term in both:
                yield from self._stand_ins(share.without(term))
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
    def _shares(self) -> dict[str, Floats]:
        """By candidate, its chance of being a cause in each of `cause_sets`. Near-copies as one term hold one cause."""
        shares = {name: np.zeros(len(self.cause_sets)) for name in self.candidates}
        for term in np.flatnonzero(~self.terms.is_latent):
            for name in (names := self.terms.metrics[term]):
                shares[name] += self._has_term[:, term] / len(names)
        return shares

    def _share(self, names: Collection[str]) -> Floats:
        return np.minimum(np.sum([self._shares[name] for name in sorted(set(names))], axis=0), 1)

    def _holds(self, names: Collection[str]) -> Mask:
        """Which of `cause_sets` have any of these candidates."""
        return self._share(names) > 0

    @cached_property
    def _column(self) -> dict[str, int]:
        return {name: index for index, name in enumerate(self.data.names[1:])}

    @cached_property
    def _correlation(self) -> Floats:
        return to_correlation(self.covariance)
