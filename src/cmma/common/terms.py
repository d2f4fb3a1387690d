"""Names of terms. A term is a metric or a power of one: `ndcg`, `ndcg^2`."""

import re
from collections.abc import Sequence
from itertools import combinations, combinations_with_replacement

Pair = tuple[str, str]


def powers(metric: str, degree: int) -> list[str]:
    """A metric's terms up to a degree: `mrr`, `mrr^2`, …."""
    return [metric if power == 1 else f"{metric}^{power}" for power in range(1, degree + 1)]


def metric_of(term: str) -> str:
    return term[:-2] if re.search(r"\^\d$", term) else term


def power_of(term: str) -> int:
    return 1 if metric_of(term) == term else int(term[-1])


def all_terms(kpi: str, candidates: Sequence[str], degree: int) -> dict[str, tuple[str, int]]:
    """Map each term of an analysis to its metric and power, the KPI first."""
    terms = {kpi: (kpi, 1)}
    for metric in candidates:
        terms |= {term: (metric, power) for power, term in enumerate(powers(metric, degree), 1)}
    return terms


def pair(first: str, second: str) -> Pair:
    """The key of two terms' covariance, in sorted order."""
    return (first, second) if first <= second else (second, first)


def needed_pairs(kpi: str, candidates: Sequence[str], degree: int) -> list[Pair]:
    """The covariances that fits use: within each candidate's fit, and between candidates' linear terms."""
    found = [(kpi, kpi), *combinations(candidates, 2)]
    for metric in candidates:
        found += combinations_with_replacement([kpi, *powers(metric, degree)], 2)
    return list(dict.fromkeys(pair(*both) for both in found))
