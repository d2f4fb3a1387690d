"""What has to be read, and then derived from it, to get the metrics that a config analyses."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product

from cmma.common.terms import Pair, all_terms, metric_of, needed_pairs, pair
from cmma.config.sections import Metric


@dataclass(frozen=True)
class FromEvents:
    """The defined metric `of`, taken after each unit's exposure or else over the `days_before` it."""

    of: str
    definition: Metric
    days_before: float | None = None


@dataclass(frozen=True)
class Step:
    """One Jacobian. Each term has two inputs: a numerator and a denominator, or itself and what adjusts it.

    `pairs` are the covariances that it has to give.
    """

    is_ratio: bool
    inputs: Mapping[str, tuple[str, str]]
    pairs: Sequence[Pair]


@dataclass(frozen=True)
class Recipe:
    """`metrics`, `terms` and `pairs` are what sources are asked for. `names` also has all that is derived.

    `adjusters` only serve to adjust another metric, so an empty one may be read as 0 without bias.
    """

    metrics: tuple[str, ...]
    terms: Mapping[str, tuple[str, int]]
    pairs: Sequence[Pair]
    events: Mapping[str, FromEvents]
    steps: Sequence[Step]
    adjusters: frozenset[str]
    names: tuple[str, ...]


def ratio_parts(metric: str) -> tuple[str, str]:
    """The names under which an export's own ratio offers its two parts."""
    return f"{metric} (numerator)", f"{metric} (denominator)"


def make_recipe(
    kpi: str, candidates: Sequence[str], degree: int, defined: Mapping[str, Metric], guardrails: Sequence[str] = ()
) -> Recipe:
    """Of `guardrails` that are not analysed otherwise, it asks only for their own means and variances."""
    resolver = _Resolver(defined)
    for name in (kpi, *candidates, *guardrails):
        resolver.add(name)
    main, adjusted = set(resolver.depths), {}
    for name in (kpi, *candidates, *guardrails):
        if (own := defined.get(name)) and (own.adjust_by or own.adjust_days):
            adjusted[name] = (name, resolver.add(own.adjust_by or name, own.adjust_days))
    layers = [
        (True, {name: parts for name, parts in resolver.ratios.items() if resolver.depths[name] == depth})
        for depth in range(1, max(resolver.depths.values()) + 1)
    ]
    # A ratio stays linear: it has no value for each unit, and so no powers.
    terms = {t: o for t, o in all_terms(kpi, candidates, degree).items() if metric_of(t) not in resolver.ratios}
    wanted = {*terms, *resolver.ratios}
    pairs = [both for both in needed_pairs(kpi, candidates, degree) if wanted.issuperset(both)]
    pairs += [(name, name) for name in guardrails]
    steps = []
    for is_ratio, inputs in [*layers, (False, adjusted)][::-1]:
        if inputs:
            steps.append(Step(is_ratio, inputs, [both for both in pairs if not inputs.keys().isdisjoint(both)]))
            expanded = (product(*(inputs.get(term, (term,)) for term in both)) for both in pairs)
            pairs = list(dict.fromkeys(pair(*both) for some in expanded for both in some))
    metrics = tuple(name for name in resolver.depths if name not in resolver.ratios)
    return Recipe(
        metrics,
        terms | {name: (name, 1) for name in metrics},
        pairs,
        resolver.events,
        steps[::-1],
        frozenset(metrics) - main,
        tuple(resolver.depths),
    )


class _Resolver:
    """Follows definitions down to what can be read. `depths` counts the ratios that lie between."""

    def __init__(self, defined: Mapping[str, Metric]) -> None:
        self.defined = defined
        self.depths: dict[str, int] = {}
        self.ratios: dict[str, tuple[str, str]] = {}
        self.events: dict[str, FromEvents] = {}

    def add(self, name: str, days_before: float | None = None, within: tuple[str, ...] = ()) -> str:
        if name in within:
            raise ValueError(f'the ratio "{name}" is defined by itself')
        own, depth = self.defined.get(name), 0
        term = f"{name} ({days_before:g} days before)" if days_before else name
        if own and own.ratio:
            top, bottom = (self.add(part, days_before, (*within, name)) for part in own.ratio)
            self.ratios[term], depth = (top, bottom), 1 + max(self.depths[top], self.depths[bottom])
        elif own and own.aggregate:
            self.events[term] = FromEvents(name, own, days_before)
        elif days_before:
            raise ValueError(f'adjust_days looks back on events, and "{name}" is not made from events. Use adjust_by')
        self.depths[term] = depth
        return term
