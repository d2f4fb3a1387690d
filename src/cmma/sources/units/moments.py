"""Unit rows to arm moments: the SQL, which any database can run, and its result in the warehouse's layout."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from cmma.common.terms import Pair, needed_pairs
from cmma.config import Cap, Config, Source
from cmma.store.queries import literal, query

# Plain sums lose log10(mean² / variance) of their 16 digits.
_MAX_DIGITS_LOST = 4


@dataclass(frozen=True)
class MomentPlan:
    """Which moments to take of unit rows with the columns experiment, arm, unit, and m0, m1, … for `metrics`."""

    metrics: tuple[str, ...]
    terms: Mapping[str, tuple[str, int]]
    pairs: Sequence[Pair]
    caps: Mapping[str, Cap]
    empty_cells: str

    @classmethod
    def of(cls, config: Config, source: Source, available: Sequence[str]) -> "MomentPlan":
        terms = {term: origin for term, origin in config.terms.items() if origin[0] in available}
        pairs = needed_pairs(config.kpi, config.candidates, config.max_degree)
        return cls(
            tuple(metric for metric in config.metrics if metric in available),
            terms,
            [both for both in pairs if set(both) <= terms.keys()],
            {metric: cap for metric, cap in config.caps.items() if metric in available},
            source.empty_cells,
        )

    @cached_property
    def aliases(self) -> dict[str, str]:
        return {metric: f"m{index}" for index, metric in enumerate(self.metrics)}

    @property
    def can_skip_zeros(self) -> bool:
        return all(cap.value is not None and cap.value >= 0 for cap in self.caps.values())

    def sql(self, unit_rows: str, repeated: str | None, *, centred: bool, skip_zeros: bool = False) -> str:
        """One wide row per arm. `repeated` is a query for the units to leave out."""
        names, drop = list(self.aliases.values()), self.empty_cells == "drop"
        caps = {self.aliases[metric]: cap for metric, cap in self.caps.items()}
        units = query(
            "extract/unit_terms",
            unit_values=query("extract/unit_values", unit_rows=unit_rows, repeated=repeated, metrics=names, drop=drop),
            metrics=names,
            zero=self.empty_cells == "zero",
            caps={name: f"{cap.value:.17e}" for name, cap in caps.items() if cap.value is not None},
            quantiles={name: cap.quantile for name, cap in caps.items() if cap.quantile},
        )
        plain = {term: [f"units.x{self.metrics.index(m)}"] * power for term, (m, power) in self.terms.items()}
        factors = plain
        if centred:
            factors = {t: [f"({' * '.join(x)} - centres.c{i})"] for i, (t, x) in enumerate(plain.items())}
        # Equal products are summed once: without centres, M times M² is M³.
        products: dict[str, int] = {}

        def sum_of(*terms: str) -> int:
            return products.setdefault(_product([x for term in terms for x in factors[term]]), len(products))

        term_sums = [sum_of(term) for term in self.terms]
        pair_sums = [(sum_of(a, b), sum_of(a), sum_of(b)) for a, b in self.pairs]
        power_sums = [[sum_of(*[metric] * power) for power in range(1, 5)] for metric in self.metrics]
        sums = query(
            "extract/arm_sums",
            units=units,
            metrics=names,
            products=list(products),
            centres=[" * ".join(x) for x in plain.values()] if centred else [],
            skip_zeros=skip_zeros,
        )
        return query(
            "extract/arm_moments",
            arm_sums=sums,
            power_sums=power_sums,
            term_sums=term_sums,
            pair_sums=pair_sums,
            centred=centred,
            drop=drop,
        )

    def export_sql(self, unit_rows: str, repeated: str | None) -> str:
        """The moments as an `arms` source. Where empty cells exclude a metric, its moments are null."""

        def complete(both: Pair) -> str:
            empties = {f"moments.e{self.metrics.index(self.terms[term][0])}" for term in both}
            return f"{' + '.join(sorted(empties))} = 0" if self.empty_cells == "exclude" else "moments.n > 0"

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
        return query("extract/arm_export", arm_moments=self.sql(unit_rows, repeated, centred=True), pairs=pairs)

    def imprecise(self, wide: pd.DataFrame) -> list[str]:
        """The experiments whose plain sums lost too many digits, and need centring."""
        means = _block(wide, "mean", len(self.terms))
        variances = _block(wide, "cov", len(self.pairs))[:, [self.pairs.index((t, t)) for t in self.terms]]
        with np.errstate(over="ignore"):
            lossy = (means**2 > 10**_MAX_DIGITS_LOST * variances).any(axis=1)
        return sorted(set(wide["experiment"][lossy]))

    def to_long(self, wide: pd.DataFrame) -> pd.DataFrame:
        """Rows for `arm_moments`, with each metric's number of empty cells beside its own row."""
        first, second = (np.array(side, dtype=object) for side in zip(*self.pairs, strict=True))
        own = [self.pairs.index((term, term)) for term in self.terms]
        linear = [self.pairs.index((metric, metric)) for metric in self.metrics]
        covariance = _block(wide, "cov", len(self.pairs))
        covariance[:, own] = np.maximum(covariance[:, own], 0)  # a constant leaves rounding error
        n, mean, empty, concentration = np.full((4, *covariance.shape), np.nan)
        n[:, own] = wide[["n"]].to_numpy(float)
        mean[:, own] = _block(wide, "mean", len(self.terms))
        empty[:, linear] = _block(wide, "e", len(self.metrics))
        with np.errstate(all="ignore"):
            squares = ((n - 1) * covariance)[:, linear]
            concentration[:, linear] = np.clip(_block(wide, "fourth", len(self.metrics)) / squares**2, 0, 1)
        values = {"n": n, "mean": mean, "covariance": covariance, "empty": empty, "concentration": concentration}
        return pd.DataFrame(
            {key: wide[key].to_numpy(object).repeat(len(first)) for key in ("experiment", "arm")}
            | {"metric": np.tile(first, len(wide)), "other_metric": np.tile(second, len(wide))}
            | {name: array.ravel() for name, array in values.items()}
        )


def _product(factors: list[str]) -> str:
    """Higher powers build on lower ones, which lets the database compute each once."""
    ordered = sorted(factors, key=lambda factor: (-factors.count(factor), factor))
    return " * ".join(ordered)


def _block(wide: pd.DataFrame, prefix: str, count: int) -> np.ndarray:
    return wide[[f"{prefix}{index}" for index in range(count)]].to_numpy(float, copy=True, na_value=np.nan)
