"""One pass over the trials of every look: pair their arms, derive their terms, check them, and keep what passes."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import pandas as pd

from cmma.config import Config
from cmma.quality.arms import ARM_CHECKS, COVARIANCE_CHECKS
from cmma.quality.derived import derive
from cmma.quality.facts import Fact
from cmma.quality.gather import Gathered
from cmma.quality.levels import UNIT_CHECKS, odd_units, unit_sizes
from cmma.quality.looks import Look, looks_table
from cmma.quality.notes import heavy_tail_notes
from cmma.quality.pairing import pair_arms
from cmma.quality.split import SPLIT_CHECKS, split_frame, split_notes
from cmma.quality.suite import Check, Failure, run_suite
from cmma.quality.team.suite import team_faults, trials_table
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
    paired, periods = pair_arms(db, arms, results, gathered, len(looks) * len(config.recipe.pairs))
    trial_arms, notes = derive(db, paired, arms, configs)
    analysed = {status: own.terms for status, own in {**configs, "early": config}.items()}
    rows = [(status, term, metric) for status, own in analysed.items() for term, (metric, _) in own.items()]
    terms = materialise(db, inline(rows, status="text", term="text", metric="text"))
    trial_terms = materialise(db, subquery("validate/trial_terms", trial_arms=trial_arms, arms=arms, terms=terms))
    counts: list[CheckCount] = []

    def failing(name: str, parts: Iterable[pd.DataFrame], checks: list[Check]) -> list[Failure]:
        failures, its_counts = run_suite(name, parts, checks)
        counts.extend(its_counts)
        return failures

    def kept(sides: Relation, faults: list[Fault]) -> Relation:
        exclusions = materialise(db, inline((fault[:2] for fault in faults), trial="int", metric="text"))
        return subquery("validate/kept_moments", trial_arms=sides, arms=arms, terms=terms, exclusions=exclusions)

    splits = split_frame(db, trial_terms, config.kpi, periods, gathered.arms, facts["planned_split"])
    sizes = unit_sizes(db, trial_terms)
    units = {status: odd_units(sizes, status) for status in configs}
    inputs = {"trial_arms": trial_arms, "trial_terms": trial_terms, "arms": arms, "terms": terms}
    of_splits = failing("splits", [splits], SPLIT_CHECKS)
    of_arms = failing("arms", frames(db, query("validate/checked_arms", kpi=literal(config.kpi), **inputs)), ARM_CHECKS)
    of_units = failing("units", [errors for errors, _ in units.values()], UNIT_CHECKS)
    of_pairs = failing("covariances", frames(db, query("validate/checked_covariances", **inputs)), COVARIANCE_CHECKS)
    named = {look.latest_trial for look in looks if look.name in config.leave_out}
    found = [
        *(Fault(failure.row.trial, None, failure.reason, failure.detail) for failure in of_splits),
        *(Fault(failure.row.trial, failure.row.base_metric, failure.reason, failure.detail) for failure in of_arms),
        *(Fault(failure.row.trial, failure.row.metric, failure.reason, failure.detail) for failure in of_units),
        *_by_candidate(of_pairs, {term: metric for _, term, metric in rows}, config.kpi),
    ]
    faults = [Fault(trial, None, "left_out", "named in leave_out") for trial in named]
    faults += [fault for fault in found if fault.trial not in named]
    for status in configs if config.quality.suite else ():
        own = where(kept(where(trial_arms, "metric = other_metric"), faults), f"status = '{status}'")
        table = trials_table(db, configs[status], own, facts)
        of_team, team_counts = team_faults(table, config, is_archive=status == "final")
        faults += [Fault(trial, None, "failed_expectation", detail) for trial, detail in of_team]
        counts += team_counts if status == "final" else []
    moments = kept(trial_arms, faults)
    if any(look.status == "early" for look in looks):
        moments = subquery("validate/early_moments", moments=moments)
    moments = materialise(db, moments, lasting=True)
    uneven = {(row.status, row.experiment) for row in splits.itertuples() if row.uneven}
    for status in configs:
        notes[status] += units[status][1] + split_notes(
            {name for own, name in uneven if own == status}, periods, status
        )
        notes[status] += heavy_tail_notes(db, config, trial_terms, moments, status)
    firsts: dict[tuple[int, str | None], Fault] = {}
    for fault in faults:
        firsts.setdefault(fault[:2], fault)
    return Checked(moments, list(firsts.values()), counts, notes, {name for _, name in uneven})


def _by_candidate(pairs: list[Failure], metrics: Mapping[str, str], kpi: str) -> list[Fault]:
    """A fault for each candidate in a bad covariance, which costs the trial to them and not to the KPI."""
    faults = [
        Fault(failure.row.trial, metrics[term], failure.reason, failure.detail)
        for failure in pairs
        for term in (failure.row.metric, failure.row.other_metric)
        if metrics[term] != kpi
    ]
    return sorted(faults, key=lambda fault: (fault.trial, fault.metric, fault.detail))
