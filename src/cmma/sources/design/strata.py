"""Moments by period of allocation, with errors by cluster, for the experiments that need either.

They are kept in `arm_snapshots`, beside the plain moments of whole arms. Validation pools them, as only it knows
the control. Their side is PERIOD and the period's first day. With CLUSTERS in its place, n counts the clusters.
"""

from collections.abc import Collection
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Literal

import numpy as np
import pandas as pd

from cmma.config import Source
from cmma.sources.design.clusters import Grouping
from cmma.sources.design.outside import Arms, in_test
from cmma.sources.design.periods import find_periods
from cmma.sources.extracted import ExtractedRows
from cmma.sources.units.moments import ArmSums, MomentPlan
from cmma.store.queries import literal, query
from cmma.tables.backend import Backend, values_query

Census = dict[str, pd.DataFrame]
PERIOD, CLUSTERS = "period ", "clusters "
# Units whose day is unknown are a period of their own, before any other.
UNDATED = -(10**9)
_LAST_DAY = 10**9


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


def stratify(backend: Backend, plan: MomentPlan, design: Design, rows: str, keys: str) -> ExtractedRows:
    """The moments by period of those experiments of the query `rows` that have several periods, or clusters.

    `keys` is a query for the same units that need not have their metrics.
    """
    extracted = ExtractedRows()
    if not design.columns:
        return extracted
    shape = {"dated": bool(design.days), "in_test": in_test(design.outside), "undated": UNDATED}

    def census(*, clustered: bool) -> Census:
        counts = backend.run(query("extract/unit_census", members=keys, clustered=clustered, **shape))
        counts = counts.astype(dict.fromkeys(counts.columns.drop(["experiment", "arm"]), float))
        return {str(experiment): its_counts for experiment, its_counts in counts.groupby("experiment")}

    by_unit = census(clustered=False)
    by_cluster = _clustered(census(clustered=True), by_unit, design, extracted) if design.clusters else {}
    for name, counts in by_cluster.items():
        if not counts["draws"].any():  # validation has to learn that no cluster is left
            nothing = {"metric": plan.metrics, "other_metric": plan.metrics, "side": f"{CLUSTERS}{UNDATED}", "n": 0.0}
            extracted.add("arm_snapshots", pd.DataFrame(nothing).assign(experiment=name, arm=counts["arm"].min()))
    for clustered, experiments in ((True, by_cluster), (False, by_unit)):
        starts = {
            name: days
            for name, counts in experiments.items()
            if (clustered or name not in by_cluster)
            and ((days := _period_starts(name, counts, design, extracted)) != [UNDATED] or clustered)
        }
        if starts:
            names = ", ".join(map(literal, starts))
            periods = [(name, *days) for name in starts for days in pairwise([*starts[name], _LAST_DAY])]
            units = query(
                "extract/unit_periods",
                members=backend.step(f"select * from ({rows}) as unit_rows where experiment in ({names})"),
                metrics=list(plan.aliases.values()),
                periods=values_query(periods, ["experiment", "period_start", "period_stop"]),
                clustered=clustered,
                has_loners=clustered and any(counts["is_loner"].any() for counts in experiments.values()),
                **shape,
            )
            strata = ["period_start", "cluster_id", "loner"] if clustered else ["period_start"]
            sums = plan.centred_sums(backend, f"select * from {backend.step(units)}", strata)
            _add_moments(sums, plan, extracted, clustered=clustered)
    return extracted


def _clustered(census: Census, of_units: Census, design: Design, extracted: ExtractedRows) -> Census:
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
            extracted.note(
                "cluster_in_two_arms", counts["draws"] @ counts["in_two_arms"], counts["draws"].sum(), experiment
            )
            extracted.note("clustered" if design.clusters == "mapped" else "clustered_by_name", 1, 0, experiment)
        elif design.clusters == "mapped":
            extracted.note("not_clustered", 1, 0, experiment)
    return clustered


def _period_starts(name: str, census: pd.DataFrame, design: Design, extracted: ExtractedRows) -> list[int]:
    """The first day of each of an experiment's periods, where UNDATED stands before all days.

    Once the split is known to have changed, a unit without a day can't be placed, and is in no period.
    """
    days, row = np.unique(census["first_day"], return_inverse=True)
    column, arms = pd.factorize(census["arm"])
    counts = np.zeros((len(days), len(arms)))
    np.add.at(counts, (row, column), census["draws"])
    undated, counts, days = counts[days <= UNDATED].sum(axis=0), counts[days > UNDATED], days[days > UNDATED]
    if not len(days):
        return [UNDATED]
    extracted.add_row("experiment_facts", experiment=name, fact="last_day", number=days[-1])
    find = partial(find_periods, by_activity=design.days == "activity")
    starts = [UNDATED + 1, *(int(days[cut]) for cut in find(counts)[1:])]
    # The units without a day may be all that is left of another allocation.
    both = np.array([undated, counts.sum(axis=0)])
    are_odd = design.days == "exposure" and counts.any(axis=0).all() and len(find(both, only_certain=True)) > 1
    if are_odd or len(find(counts, only_certain=True)) > 1:
        extracted.add_row("experiment_facts", experiment=name, fact="split_changed", number=1.0)
        extracted.note("unit_without_day", undated.sum(), both.sum(), name)
        return starts
    return [UNDATED, *starts] if starts[1:] else [UNDATED]


def _add_moments(sums: ArmSums, plan: MomentPlan, extracted: ExtractedRows, *, clustered: bool) -> None:
    """Add the moments of each arm and period. With clusters, a covariance over n is still that of the two means."""
    if sums.arms.empty:
        return
    moments = plan.moments(sums).drop(columns=["empty", "concentration"])
    period = sums.arms["period_start"].astype("int64").astype(str).repeat(len(plan.pairs)).to_numpy()
    if clustered:
        # The sums were over clusters, each of which had the total of its units' deviations from their mean.
        extracted.add(
            "arm_snapshots", moments.assign(side=CLUSTERS + period, mean=None, covariance=None).dropna(subset="n")
        )
        clusters, size = (sums.arms[name].to_numpy(float).repeat(len(plan.pairs)) for name in ("n", "unit_count"))
        moments["covariance"] *= clusters / np.maximum(size, 1)
        moments["n"] = np.where(moments["n"].isna(), np.nan, size)
    extracted.add("arm_snapshots", moments.assign(side=PERIOD + period))
