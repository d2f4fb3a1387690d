"""Which moments to take of unit rows, the centred SQL that any database can run, and moments from sums."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from cmma.common.terms import Pair
from cmma.config import Cap, Config, Source
from cmma.store.queries import literal, query
from cmma.tables.backend import Backend

_MOST_PAIRS = 400


@dataclass(frozen=True)
class ArmSums:
    """Sums over each arm's units, of terms less their `centres`. Every array has a row for each of `arms`.

    Attributes:
        arms: The experiment, the arm and n. Sums by period have its start, and those over clusters a unit_count.
        empty: (arms, metrics), the empty cells.
        centres, terms: (arms, terms), what was subtracted from each term, and the sum of what was left.
        products: (arms, pairs).
        third, fourth: (arms, metrics), the sums of those powers.
    """

    arms: pd.DataFrame
    empty: NDArray[np.float64]
    centres: NDArray[np.float64]
    terms: NDArray[np.float64]
    products: NDArray[np.float64]
    third: NDArray[np.float64]
    fourth: NDArray[np.float64]


@dataclass(frozen=True)
class MomentPlan:
    """Which moments to take of unit rows with the columns experiment, arm, and m0, m1, … for `metrics`."""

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
            [pair for pair in recipe.pairs if set(pair) <= terms.keys()],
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
            pairs=[pair for pair in self.pairs if all(term in metrics for term in pair)],
            caps={metric: cap for metric, cap in self.caps.items() if metric in metrics},
        )

    @cached_property
    def aliases(self) -> dict[str, str]:
        return {metric: f"m{index}" for index, metric in enumerate(self.metrics)}

    @cached_property
    def pair_terms(self) -> list[tuple[int, int]]:
        """Each pair as two indices into `terms`."""
        index = {term: position for position, term in enumerate(self.terms)}
        return [(index[first], index[second]) for first, second in self.pairs]

    def empty_policy(self, metric: str) -> str:
        """What becomes of this metric's empty cells."""
        return "zero" if metric in self.adjusters and self.empty_cells == "exclude" else self.empty_cells

    def slices(self, dialect: str) -> list[range]:
        """The pairs in as many parts as keep a query under the database's limit on columns. DuckDB has none."""
        pairs, most = range(len(self.pairs)), len(self.pairs) if dialect == "duckdb" else _MOST_PAIRS
        return [pairs[start : start + most] for start in pairs[::most]]

    def units(self, unit_rows: str, dialect: str, carried: Sequence[str] = ("arm",)) -> str:
        """A query for each unit's experiment, `carried`, and metrics as given (m0, m1, …) and as analysed (x0, …)."""
        names = list(self.aliases.values())
        if self.empty_cells == "drop":
            unit_rows = query("extract/unit_values", unit_rows=unit_rows, metrics=names, carried=carried)
        caps = {self.aliases[metric]: cap for metric, cap in self.caps.items()}
        return query(
            "extract/unit_terms",
            unit_values=unit_rows,
            carried=carried,
            metrics=names,
            zeros=[self.aliases[metric] for metric in self.metrics if self.empty_policy(metric) == "zero"],
            by_rank=dialect != "duckdb",
            caps={name: f"{cap.value:.17e}" for name, cap in caps.items() if cap.value is not None},
            quantiles={name: cap.quantile for name, cap in caps.items() if cap.quantile},
        )

    def centred_sums(self, backend: Backend, unit_rows: str, strata: Sequence[str] = ()) -> ArmSums:
        """Each arm's sums, taken in SQL. `strata` are the columns that unit_periods.sql adds, the period first."""
        keys = ["experiment", "arm", *strata[:1]]
        queries = (self.sums_sql(unit_rows, backend.dialect, only, strata) for only in self.slices(backend.dialect))
        wide = pd.concat([backend.run(sql).set_index(keys) for sql in queries], axis=1)
        positions = {name: index for index, name in enumerate(wide.columns.tolist())}  # pandas looks names up slowly

        def block(prefix: str, names: Collection[object]) -> NDArray[np.float64]:
            columns = wide.take([positions[f"{prefix}{index}"] for index in range(len(names))], axis=1)
            return columns.to_numpy(float, na_value=np.nan)

        return ArmSums(
            wide.take([positions[name] for name in ("n", "unit_count") if name in positions], axis=1).reset_index(),
            empty=block("e", self.metrics),
            centres=block("c", self.terms),
            terms=block("s", self.terms),
            products=block("p", self.pairs),
            third=block("third", self.metrics),
            fourth=block("fourth", self.metrics),
        )

    def sums_sql(self, unit_rows: str, dialect: str, only: range, strata: Sequence[str] = ()) -> str:
        """A query for one wide row of centred sums for each arm, with `only` some of the pairs."""
        carried = ["arm", *strata]
        centres = [" * ".join([f"units.x{self.metrics.index(m)}"] * power) for m, power in self.terms.values()]
        columns = {"carried": carried, "metrics": list(self.aliases.values()), "centres": centres}
        units = self.units(unit_rows, dialect, carried)
        return query(
            "extract/arm_sums",
            deviations=query("extract/unit_deviations", units=units, **columns),
            clustered="cluster_id" in strata,
            **columns,
            products=[(index, *self.pair_terms[index]) for index in only],
            linear=[list(self.terms).index(metric) for metric in self.metrics],
            drop=self.empty_cells == "drop",
        )

    def export_sql(self, unit_rows: str, dialect: str) -> str:
        """A query for the moments as an `arms` source. Where empty cells exclude a metric, its moments are null."""

        def complete(pair: Pair) -> str:
            metrics = sorted({self.terms[term][0] for term in pair})
            empties = [f"sums.e{self.metrics.index(m)}" for m in metrics if self.empty_policy(m) == "exclude"]
            return f"{' + '.join(empties)} = 0" if empties else "sums.n > 0"

        pairs = [
            {"id": index, "first": literal(a), "second": literal(b), "complete": complete((a, b)), "terms": terms}
            for index, ((a, b), terms) in enumerate(zip(self.pairs, self.pair_terms, strict=True))
        ]
        return "\nunion all\n".join(
            query(
                "extract/arm_export",
                arm_sums=self.sums_sql(unit_rows, dialect, only),
                pairs=pairs[only.start : only.stop],
                sums_first=dialect == "postgres",
            )
            for only in self.slices(dialect)
        )

    @np.errstate(all="ignore")  # cells that are not finite give moments that are not, and those are reported
    def moments(self, sums: ArmSums) -> pd.DataFrame:
        """Rows for `arm_moments`. A metric's own row also has `empty`, the number of its empty cells."""
        diagonal = [self.pairs.index((term, term)) for term in self.terms]
        linear = [self.pairs.index((metric, metric)) for metric in self.metrics]
        first, second = np.transpose(self.pair_terms)
        size = sums.arms["n"].to_numpy(float)[:, None]
        scatter = sums.products - sums.terms[:, first] * sums.terms[:, second] / size
        scatter = np.where(size > 1, scatter, np.nan)
        scatter[:, diagonal] = np.maximum(scatter[:, diagonal], 0)  # a constant leaves rounding error
        total, squares = sums.terms[:, first[linear]], sums.products[:, linear]
        shift = total / size
        central_fourth = sums.fourth - shift * (4 * sums.third - shift * (6 * squares - 3 * shift * total))

        n, mean, empty, concentration = np.full((4, *scatter.shape), np.nan)
        n[:, diagonal], mean[:, diagonal], empty[:, linear] = size, sums.centres + sums.terms / size, sums.empty
        concentration[:, linear] = np.clip(central_fourth / scatter[:, linear] ** 2, 0, 1)
        values = {"n": n, "mean": mean, "covariance": scatter / (size - 1), "concentration": concentration}
        arm, pair = np.indices(scatter.shape, np.int32).reshape(2, -1)
        metric, other_metric = (pd.array(side, "str").take(pair) for side in zip(*self.pairs, strict=True))
        return pd.DataFrame(
            {key: pd.array(sums.arms[key], "str").take(arm) for key in ("experiment", "arm")}
            | {"metric": metric, "other_metric": other_metric}
            | {name: array.ravel() for name, array in (values | {"empty": empty}).items()},
            copy=False,
        )
