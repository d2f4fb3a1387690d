"""Moments by period of allocation, with errors by cluster, for the experiments that need either.

They are kept in `arm_snapshots`, beside the plain moments of whole arms. Validation pools them, as only it knows
the control. Their side is PERIOD and the period's first day. With CLUSTERS in its place, n counts the clusters.
"""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from cmma.config import Source
from cmma.sources.design.clusters import Grouping
from cmma.sources.design.outside import Arms, in_test
from cmma.sources.design.periods import find_periods
from cmma.sources.reading import Reading
from cmma.sources.units.moments import MomentPlan
from cmma.store.queries import literal, query

Census = dict[str, pd.DataFrame]
PERIOD, CLUSTERS = "period ", "clusters "
# Units whose day is unknown are a period of their own, before any other.
UNDATED = -(10**9)
_LAST_DAY = 10**9
# SQLite takes few unions in a row.
_MOST_UNIONS = 200


@dataclass(frozen=True)
class Design:
    """What unit rows say of their randomisation.

    Attributes:
        days: What their column `first_day` is the first day of, if they have it.
        clusters: Whether the config maps their column `cluster_id`, or it only has the role's name.
        outside: The arms that are not in the test.
    """

    days: Literal["exposure", "activity"] | None = None
    clusters: Literal["mapped", "named"] | None = None
    outside: Arms = frozenset()

    @classmethod
    def of(
        cls, source: Source, roles: Collection[str], outside: Arms = frozenset(), *, dated: bool = False
    ) -> "Design":
        """`dated` says that the day of exposure is known, though no role is named so."""
        is_unit = source.columns.get("cluster") == source.columns.get("unit", "unit")
        has_clusters = "cluster" in roles and not is_unit
        dated = dated or "exposure" in roles or "first_exposure" in roles
        return cls(
            "exposure" if dated else "activity" if "snapshot" in roles else None,
            ("mapped" if "cluster" in source.columns else "named") if has_clusters else None,
            outside,
        )

    @property
    def columns(self) -> list[str]:
        return [name for name, has in (("first_day", self.days), ("cluster_id", self.clusters)) if has]


def stratify(
    run: Callable[[str], pd.DataFrame],
    plan: MomentPlan,
    design: Design,
    rows: str,
    repeated: str | None,
    *,
    steps: str = "",
    census_rows: str | None = None,
    by_rank: bool = False,
) -> Reading:
    """The moments by period of those experiments of the query `rows` that have several periods, or clusters.

    Args:
        run: Gives the result of portable SQL.
        repeated: A query for the units to leave out.
        steps: A `with` clause that the queries read.
        census_rows: A quicker query for the same units, without their metrics.
    """
    reading = Reading()
    if not design.columns:
        return reading
    shape = {"dated": bool(design.days), "in_test": in_test(design.outside), "undated": UNDATED}
    everyone = query("extract/unit_members", unit_rows=census_rows or rows, repeated=repeated, experiments=None)

    def census(*, clustered: bool) -> Census:
        counts = run(steps + query("extract/unit_census", members=everyone, clustered=clustered, **shape))
        counts = counts.astype(dict.fromkeys(counts.columns.drop(["experiment", "arm"]), float))
        return {str(experiment): its_counts for experiment, its_counts in counts.groupby("experiment")}

    by_unit = census(clustered=False)
    by_cluster = _clustered(census(clustered=True), by_unit, design, reading) if design.clusters else {}
    for name, counts in by_cluster.items():
        if not counts["draws"].any():  # validation has to learn that no cluster is left
            nothing = {"metric": plan.metrics, "other_metric": plan.metrics, "side": f"{CLUSTERS}{UNDATED}", "n": 0.0}
            reading.add("arm_snapshots", pd.DataFrame(nothing).assign(experiment=name, arm=counts["arm"].min()))
    for clustered, experiments in ((True, by_cluster), (False, by_unit)):
        starts = {
            name: days
            for name, counts in experiments.items()
            if (clustered or name not in by_cluster) and (len(days := _period_starts(counts, design)) > 1 or clustered)
        }
        if starts:
            has_loners = clustered and any(counts["is_loner"].any() for counts in experiments.values())
            units = query(
                "extract/unit_periods",
                metrics=list(plan.aliases.values()),
                periods=_periods_query(starts),
                clustered=clustered,
                has_loners=has_loners,
                **shape,
            )
            names = ", ".join(map(literal, starts))
            members = query("extract/unit_members", unit_rows=rows, repeated=repeated, experiments=names)
            # These are read twice, and nested they would be too deep for SQLite.
            more = f"{steps + ',' if steps else 'with'} cmma_members as ({members}\n), cmma_periods as ({units}\n)\n"
            queries = (
                plan.sums_sql(
                    "select * from cmma_periods", None, only, by_rank=by_rank, periods=True, clusters=clustered
                )
                for only in plan.slices
            )
            _add_moments([run(more + sql) for sql in queries], plan, reading, clustered=clustered)
    return reading


def _clustered(census: Census, of_units: Census, design: Design, reading: Reading) -> Census:
    """The census of each experiment that was randomised by cluster."""
    clustered = {}
    for experiment, counts in census.items():
        if not counts["shared"].any():
            continue
        arm_units = of_units[experiment].groupby("arm")["draws"].sum().to_numpy()
        chance = 1 - np.square(arm_units / arm_units.sum()).sum()
        grouping = Grouping(len(arm_units), chance, *counts[["shared", "sharing", "agreeing"]].sum())
        if grouping.is_within_arms or (design.clusters == "mapped" and not grouping.is_across_arms):
            clustered[experiment] = counts.assign(draws=counts["draws"] * (1 - counts["in_two_arms"]))
            reading.note(
                "cluster_in_two_arms", counts["draws"] @ counts["in_two_arms"], counts["draws"].sum(), experiment
            )
            reading.note("clustered" if design.clusters == "mapped" else "clustered_by_name", 1, 0, experiment)
        elif design.clusters == "mapped":
            reading.note("not_clustered", 1, 0, experiment)
    return clustered


def _period_starts(census: pd.DataFrame, design: Design) -> list[int]:
    """The first day of each of an experiment's periods. The first starts just after UNDATED, or with it if alone."""
    day, arm, draws = (census[name].to_numpy() for name in ("first_day", "arm", "draws"))
    is_dated = day > UNDATED
    days, row = np.unique(day[is_dated], return_inverse=True)
    column, arms = pd.factorize(arm[is_dated])
    counts = np.zeros((len(days), len(arms)))
    np.add.at(counts, (row, column), draws[is_dated])
    cuts = find_periods(counts, by_activity=design.days == "activity")[1:]
    return [UNDATED, UNDATED + 1, *(int(days[cut]) for cut in cuts)] if cuts else [UNDATED]


def _periods_query(starts: Mapping[str, list[int]]) -> str:
    rows = [
        f"select {literal(name)} as experiment, {first} as period_start, {stop} as period_stop"
        for name, days in starts.items()
        for first, stop in zip(days, [*days[1:], _LAST_DAY], strict=True)
    ]
    return " union all ".join(
        f"select * from ({' union all '.join(rows[start : start + _MOST_UNIONS])}) as some_periods"
        for start in range(0, len(rows), _MOST_UNIONS)
    )


def _add_moments(sums: list[pd.DataFrame], plan: MomentPlan, reading: Reading, *, clustered: bool) -> None:
    """Add the moments of each arm and period. With clusters, a covariance over n is still that of the two means."""
    if sums[0].empty:
        return
    wide = pd.concat([some.set_index(["experiment", "arm", "period_start"]) for some in sums], axis=1)
    wide = wide.loc[:, ~wide.columns.duplicated()].copy().reset_index()
    moments = plan.moments(plan.read_sums(wide)).drop(columns=["empty", "has_bad_cell", "concentration"])
    period = wide["period_start"].astype("int64").astype(str).repeat(len(plan.pairs)).to_numpy()
    if clustered:
        # The sums were over clusters, each of which had the total of its units' deviations from their mean.
        reading.add(
            "arm_snapshots", moments.assign(side=CLUSTERS + period, mean=None, covariance=None).dropna(subset="n")
        )
        clusters, size = (wide[name].to_numpy(float).repeat(len(plan.pairs)) for name in ("n", "unit_count"))
        moments["covariance"] *= clusters / np.maximum(size, 1)
        moments["n"] = np.where(moments["n"].isna(), np.nan, size)
    reading.add("arm_snapshots", moments.assign(side=PERIOD + period))
