"""Unit rows to arm moments: the SQL, which any database can run, and its result in the warehouse's layout."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from cmma.common.terms import Pair
from cmma.config import Cap, Config, Source
from cmma.store.queries import literal, query

# Plain sums lose log10(mean² / variance) of their 16 digits.
_MAX_DIGITS_LOST = 4
_MOST_PAIRS = 400


@dataclass(frozen=True)
class MomentPlan:
    """Which moments to take of unit rows with the columns experiment, arm, unit, and m0, m1, … for `metrics`."""

    metrics: tuple[str, ...]
    terms: Mapping[str, tuple[str, int]]
    pairs: Sequence[Pair]
    caps: Mapping[str, Cap]
    empty_cells: str
    adjusters: tuple[str, ...] = ()

    @classmethod
    def of(cls, config: Config, source: Source, available: Sequence[str]) -> "MomentPlan":
        recipe = config.recipe
        terms = {term: origin for term, origin in recipe.terms.items() if origin[0] in available}
        # A metric's history is capped like the metric.
        origins = {metric: recipe.events[metric].of if metric in recipe.events else metric for metric in available}
        return cls(
            tuple(metric for metric in config.recipe.metrics if metric in available),
            terms,
            [both for both in recipe.pairs if set(both) <= terms.keys()],
            {metric: config.caps[origin] for metric, origin in origins.items() if origin in config.caps},
            source.empty_cells,
            tuple(sorted(recipe.adjusters)),
        )

    def linear(self, metrics: Collection[str]) -> "MomentPlan":
        """The plan for these of its metrics, without their powers."""
        return replace(
            self,
            metrics=tuple(metric for metric in self.metrics if metric in metrics),
            terms={term: origin for term, origin in self.terms.items() if term in metrics},
            pairs=[both for both in self.pairs if all(term in metrics for term in both)],
            caps={metric: cap for metric, cap in self.caps.items() if metric in metrics},
        )

    @cached_property
    def aliases(self) -> dict[str, str]:
        return {metric: f"m{index}" for index, metric in enumerate(self.metrics)}

    @property
    def can_skip_zeros(self) -> bool:
        return all(cap.value is not None and cap.value >= 0 for cap in self.caps.values())

    def for_empty(self, metric: str) -> str:
        """What becomes of this metric's empty cells."""
        return "zero" if metric in self.adjusters and self.empty_cells == "exclude" else self.empty_cells

    @property
    def slices(self) -> list[range]:
        """The pairs in as many parts as keep a query under every database's limit on columns."""
        return [range(len(self.pairs))[start : start + _MOST_PAIRS] for start in range(0, len(self.pairs), _MOST_PAIRS)]

    def units(self, unit_rows: str, repeated: str | None, *, by_rank: bool = False) -> str:
        """The units that count, with each metric as given (m0, m1, …) and as analysed (x0, x1, …).

        Args:
            repeated: A query for the units to leave out.
            by_rank: Whether to find quantiles by window functions, which every database has.
        """
        names, drop = list(self.aliases.values()), self.empty_cells == "drop"
        caps = {self.aliases[metric]: cap for metric, cap in self.caps.items()}
        return query(
            "extract/unit_terms",
            unit_values=query("extract/unit_values", unit_rows=unit_rows, repeated=repeated, metrics=names, drop=drop),
            metrics=names,
            zeros=[self.aliases[metric] for metric in self.metrics if self.for_empty(metric) == "zero"],
            by_rank=by_rank,
            caps={name: f"{cap.value:.17e}" for name, cap in caps.items() if cap.value is not None},
            quantiles={name: cap.quantile for name, cap in caps.items() if cap.quantile},
        )

    def sql(
        self, unit_rows: str, repeated: str | None, *, centred: bool, only: range | None = None, by_rank: bool = False
    ) -> str:
        """One wide row per arm, from `units`. It has `only` some of the pairs, if those are given."""
        plain = {term: [f"units.x{self.metrics.index(m)}"] * power for term, (m, power) in self.terms.items()}
        factors = plain
        if centred:
            factors = {term: [f"units.d{index}"] for index, term in enumerate(plain)}
        # Equal products are summed once: without centres, M times M² is M³.
        products: dict[str, int] = {}

        def sum_of(*terms: str) -> int:
            return products.setdefault(_product([x for term in terms for x in factors[term]]), len(products))

        term_sums = [sum_of(term) for term in self.terms]
        pairs = {index: self.pairs[index] for index in only or range(len(self.pairs))}
        pair_sums = [(index, sum_of(a, b), sum_of(a), sum_of(b)) for index, (a, b) in pairs.items()]
        power_sums = [[sum_of(*[metric] * power) for power in range(1, 5)] for metric in self.metrics]
        sums = query(
            "extract/arm_sums",
            units=self.units(unit_rows, repeated, by_rank=by_rank),
            metrics=list(self.aliases.values()),
            products=list(products),
            centres=[" * ".join(x) for x in plain.values()] if centred else [],
        )
        return query(
            "extract/arm_moments",
            arm_sums=sums,
            power_sums=power_sums,
            term_sums=term_sums,
            pair_sums=pair_sums,
            centred=centred,
            drop=self.empty_cells == "drop",
        )

    def export_sql(self, unit_rows: str, repeated: str | None, *, by_rank: bool) -> str:
        """The moments as an `arms` source. Where empty cells exclude a metric, its moments are null."""

        def complete(both: Pair) -> str:
            metrics = {self.terms[term][0] for term in both}
            empties = [f"moments.e{self.metrics.index(m)}" for m in sorted(metrics) if self.for_empty(m) == "exclude"]
            return f"{' + '.join(empties)} = 0" if empties else "moments.n > 0"

        pairs = [
            {
                "id": index,
                "first": literal(a),
                "second": literal(b),
                "complete": complete((a, b)),
                "term": list(self.terms).index(a) if a == b else None,
            }
            for index, (a, b) in enumerate(self.pairs)
        ]
        return "\nunion all\n".join(
            query(
                "extract/arm_export",
                arm_moments=self.sql(unit_rows, repeated, centred=True, only=only, by_rank=by_rank),
                pairs=pairs[only.start : only.stop],
            )
            for only in self.slices
        )

    def imprecise(self, wide: pd.DataFrame) -> list[str]:
        """The experiments whose plain sums lost too many digits, and need centring."""
        means = _block(wide, "mean", len(self.terms))
        variances = _block(wide, "cov", len(self.pairs))[:, [self.pairs.index((t, t)) for t in self.terms]]
        with np.errstate(over="ignore"):
            lossy = (means**2 > 10**_MAX_DIGITS_LOST * variances).any(axis=1)
        return sorted(set(wide["experiment"][lossy]))

    def to_long(self, wide: pd.DataFrame) -> pd.DataFrame:
        """Rows for `arm_moments`, with each metric's number of empty cells beside its own row."""
        own = [self.pairs.index((term, term)) for term in self.terms]
        linear = [self.pairs.index((metric, metric)) for metric in self.metrics]
        covariance = _block(wide, "cov", len(self.pairs))
        covariance[:, own] = np.maximum(covariance[:, own], 0)  # a constant leaves rounding error
        n, mean, empty, concentration = np.full((4, *covariance.shape), np.nan)
        n[:, own] = wide["n"].to_numpy(float)[:, None]
        mean[:, own] = _block(wide, "mean", len(self.terms))
        empty[:, linear] = _block(wide, "e", len(self.metrics))
        with np.errstate(all="ignore"):
            squares = ((n - 1) * covariance)[:, linear]
            concentration[:, linear] = np.clip(_block(wide, "fourth", len(self.metrics)) / squares**2, 0, 1)
        values = {"n": n, "mean": mean, "covariance": covariance, "empty": empty, "concentration": concentration}
        arm, pair = np.indices(covariance.shape, np.int32).reshape(2, -1)
        first, second = (pd.array(side, "str").take(pair) for side in zip(*self.pairs, strict=True))
        return pd.DataFrame(
            {key: pd.array(wide[key], "str").take(arm) for key in ("experiment", "arm")}
            | {"metric": first, "other_metric": second}
            | {name: array.ravel() for name, array in values.items()},
            copy=False,
        )


def _product(factors: list[str]) -> str:
    """Higher powers build on lower ones, which lets the database compute each once."""
    ordered = sorted(factors, key=lambda factor: (-factors.count(factor), factor))
    return " * ".join(ordered)


def _block(wide: pd.DataFrame, prefix: str, count: int) -> np.ndarray:
    places = {name: place for place, name in enumerate(wide.columns.tolist())}  # pandas is slow to look up names
    block = wide.take([places[f"{prefix}{index}"] for index in range(count)], axis=1)
    return block.to_numpy(float, copy=True, na_value=np.nan)
