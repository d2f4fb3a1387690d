"""One pass over the trials of every look: pair their arms, derive their terms, check them, and keep what passes."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from operator import attrgetter
from typing import NamedTuple

import pandas as pd

from cmma.common.terms import metric_of
from cmma.config import Config
from cmma.quality.arms import ARM_CHECKS, COVARIANCE_CHECKS
from cmma.quality.derived import derive
from cmma.quality.facts import Fact
from cmma.quality.gather import Gathered
from cmma.quality.levels import UNIT_CHECKS, odd_units, unit_sizes
from cmma.quality.looks import Look, looks_table
from cmma.quality.notes import heavy_tail_notes
from cmma.quality.running import carried_effects, changed_splits, odd_splits
from cmma.quality.split import SPLIT_CHECKS, Periods, period_sizes, split_frame, split_notes
from cmma.quality.suite import Check, run_suite
from cmma.quality.team import team_faults, trials_table
from cmma.result.model import CheckCount
from cmma.result.notices import Note
from cmma.store.queries import (
    Connection,
    Relation,
    frames,
    inline,
    literal,
    materialise,
    query,
    subquery,
    where,
)

# Pairing arms holds some text for each of their moments, which DuckDB can't spill.
_MOMENTS_AT_ONCE = 2_000_000


class Fault(NamedTuple):
    """Why a trial is excluded for a metric, or with none for them all."""

    trial: int
    metric: str | None
    reason: str
    detail: str


@dataclass(frozen=True)
class Checked:
    """What the pass found.

    Attributes:
        moments: A lasting table of the rows of kept_moments.sql.
        counts: Of the final trials alone.
        notes: By status.
        uneven: The experiments whose arms differ in size, with no plan to say that they should.
    """

    moments: Relation
    faults: list[Fault]
    counts: list[CheckCount]
    notes: dict[str, list[Note]]
    uneven: set[str]


def check_trials(
    db: Connection,
    configs: Mapping[str, Config],
    gathered: Gathered,
    looks: Sequence[Look],
    results: Relation,
    facts: Mapping[str, Fact],
) -> Checked:
    """`looks` and `results` are from `with_early_looks`. `configs` has the config of each status that is reported on.

    Only trials of one status are compared with each other, so that running ones change nothing for final ones.
    """
    config, arms = configs["final"], looks_table(db, looks)
    paired, periods = _pair_arms(db, arms, results, gathered, len(looks) * len(config.recipe.pairs))
    trial_arms, notes = derive(db, paired, arms, configs)
    analysed = {status: own.terms for status, own in {**configs, "early": config}.items()}
    rows = [(status, term, metric) for status, own in analysed.items() for term, (metric, _) in own.items()]
    terms = materialise(db, inline(rows, status="text", term="text", metric="text"))
    trial_terms = materialise(db, subquery("validate/trial_terms", trial_arms=trial_arms, arms=arms, terms=terms))
    counts: list[CheckCount] = []

    def failing(name: str, parts: Iterable[pd.DataFrame], checks: list[Check], *columns: str) -> list[Fault]:
        """Each of the `columns` names a term that a failure costs the trial to. With none, it is lost to all."""
        failures, its_counts = run_suite(name, parts, checks)
        counts.extend(its_counts)
        return [
            Fault(row.trial, metric, reason, detail)
            for row, reason, detail in failures
            for metric in [metric_of(getattr(row, column)) for column in columns] or (None,)
        ]

    def kept(sides: Relation, faults: list[Fault], arms: Relation = arms, terms: Relation = terms) -> Relation:
        exclusions = materialise(db, inline((fault[:2] for fault in faults), trial="int", metric="text"))
        return subquery("validate/kept_moments", trial_arms=sides, arms=arms, terms=terms, exclusions=exclusions)

    splits = split_frame(db, trial_terms, config.kpi, periods, gathered.arms, facts["planned_split"])
    sizes = unit_sizes(db, trial_terms)
    units = {status: odd_units(sizes, status) for status in configs}
    inputs = {"trial_arms": trial_arms, "trial_terms": trial_terms, "arms": arms, "terms": terms}
    found = failing("splits", [splits], SPLIT_CHECKS)
    sides = frames(db, query("validate/checked_arms", kpi=literal(config.kpi), **inputs))
    found += failing("arms", sides, ARM_CHECKS, "metric")
    found += failing("units", [errors for errors, _ in units.values()], UNIT_CHECKS, "metric")
    pairs = frames(db, query("validate/checked_covariances", **inputs))
    of_pairs = failing("covariances", pairs, COVARIANCE_CHECKS, "metric", "other_metric")
    # A bad covariance costs the trial to its candidates, and not to the KPI.
    found += sorted((own for own in of_pairs if own.metric != config.kpi), key=attrgetter("trial", "metric", "detail"))
    if "running" in configs:
        uncapped = [name for name in config.analysed if name not in config.caps]
        doubts = [*odd_splits(splits), *carried_effects(db, trial_terms, uncapped)]
        if gathered.summary_snapshots:
            sides_of = subquery("validate/trial_sides", arms=where(arms, "status = 'running'"))
            doubts[:0] = changed_splits(db, gathered.summary_snapshots, sides_of, config.kpi)
        found += map(Fault._make, doubts)
    named = {look.latest_trial for look in looks if look.name in config.leave_out}
    faults = [Fault(trial, None, "left_out", "named in leave_out") for trial in named]
    faults += [fault for fault in found if fault.trial not in named]
    tables: dict[str, pd.DataFrame] = {}
    sound = kept(where(trial_arms, "metric = other_metric"), faults)
    for status in configs if config.quality.suite else ():
        tables[status] = trials_table(db, config, where(sound, f"status = '{status}'"), facts)
        of_team, team_counts, warned = team_faults(
            tables["final"], tables[status] if status != "final" else None, config
        )
        faults += [Fault(trial, None, "failed_expectation", detail) for trial, detail in of_team]
        counts += team_counts if status == "final" else []
        notes[status] += warned
    moments = kept(trial_arms, faults)
    if any(look.status == "early" for look in looks):
        moments = subquery("validate/early_moments", moments=moments)
    if config.watched:
        # Guardrails of final trials only teach a forecast. As in an early look, a fault just costs that figure.
        as_early = Relation(f"(select * replace ('early' as status) from {arms} where status = 'final')")
        watched = inline((("early", name, name) for name in config.watched), status="text", term="text", metric="text")
        of_final = subquery("validate/early_moments", moments=kept(trial_arms, faults, as_early, watched))
        moments = Relation(f"(from {moments} union all select * replace ('watched' as status) from {of_final})")
    moments = materialise(db, moments, lasting=True)
    uneven = splits[splits["uneven"].astype(bool)]
    for status in configs:
        notes[status] += units[status][1]
        notes[status] += split_notes(set(uneven["experiment"][uneven["status"] == status]), periods, status)
        notes[status] += heavy_tail_notes(db, config, trial_terms, moments, status)
    firsts: dict[tuple[int, str | None], Fault] = {}
    for fault in faults:
        firsts.setdefault(fault[:2], fault)
    return Checked(moments, list(firsts.values()), counts, notes, set(uneven["experiment"]))


def _pair_arms(
    db: Connection, arms: Relation, results: Relation, gathered: Gathered, moments: int
) -> tuple[Relation, list[Periods]]:
    """The rows of trial_arms.sql, and the trials' periods. The `arms` have up to so many `moments` in all.

    Where an experiment has periods or clusters, the figures are those that allow for them.
    """
    sides = materialise(db, subquery("validate/trial_sides", arms=arms))
    terms, turns = gathered.terms, moments // _MOMENTS_AT_ONCE + 1
    parts = (where(sides, f"hash(experiment) % {turns} = {turn}") for turn in range(turns))
    trial_arms = materialise(
        db, *(subquery("validate/trial_arms", results=results, terms=terms, sides=part) for part in parts)
    )
    if not gathered.strata:
        return trial_arms, []
    strata = materialise(db, where(gathered.strata, f"metric in {terms} and other_metric in {terms}"))
    periods = materialise(db, subquery("validate/trial_periods", strata=strata, sides=sides))
    pooled = materialise(
        db, subquery("validate/pooled_periods", trial_arms=trial_arms, periods=periods, strata=strata, arms=arms)
    )
    db.execute(f"drop table {trial_arms}; drop table {strata}")
    return pooled, period_sizes(db, periods, arms)
