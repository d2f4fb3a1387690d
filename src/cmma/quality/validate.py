"""Select the experiments, check their trials, and say what was excluded and why."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import cast

import pandas as pd

from cmma.common.errors import InputError
from cmma.common.text import listing
from cmma.config import Config
from cmma.quality.experiments import Timing, experiment_suite, timeline, trial_count, unselected_experiments
from cmma.quality.facts import MISSING_OR_LEVEL, covariate_values, experiment_days, load_facts
from cmma.quality.gather import gather
from cmma.quality.launches import holdout_marks, reaches, shipped_arms
from cmma.quality.looks import Look, Status, with_early_looks
from cmma.quality.notes import crossover_notes, design_notes, page_notes, read_notes
from cmma.quality.suite import run_suite
from cmma.quality.team import unknown_names
from cmma.quality.trials import Fault, check_trials
from cmma.result.model import Exclusion, Quality
from cmma.result.notices import TEMPLATES, Note
from cmma.sources.extract import Extraction
from cmma.sources.vanished import kept_sources
from cmma.store.queries import Connection, Relation, column, cursor_of, literal, literals

# Experiments that are not selected for these reasons are still checked, and get this status.
_STATUSES: dict[str, Status] = {"still_running": "running", "kpi_not_in_yet": "running", "holdout": "holdout"}


@dataclass(frozen=True)
class Pending:
    """What the checks found in the trials that are running or await their KPI.

    Attributes:
        faults: By trial, the exclusions that it would get if it had ended.
        uneven: The experiments whose arms differ in size, with no plan to say that they should.
        notes: What would be noted of them if they had ended.
        with_guardrail: By guardrail, the experiments that have any figure for it.
    """

    faults: list[list[Fault]]
    uneven: set[str]
    notes: list[Note]
    with_guardrail: Mapping[str, set[str]]


@dataclass(frozen=True)
class Validation:
    """What passed, and what did not.

    Attributes:
        moments: A table of the rows of kept_moments.sql.
        looks: The final trials that have the KPI, then the running ones and holdouts, and then the early looks.
        covariates: Each covariate's value by experiment: floats for numbers, else text.
        families: The family of each experiment that belongs to one.
        days, shipped, reaches, holdouts: From `experiment_days` and the functions of launches.py.
    """

    quality: Quality
    excluded: list[Exclusion]
    moments: Relation
    looks: list[Look]
    covariates: Mapping[str, Mapping[str, float | str]]
    families: Mapping[str, str]
    metrics_kept: set[str]
    pending: Pending
    days: Mapping[str, float]
    times: Mapping[str, Timing]
    shipped: pd.DataFrame | None
    reaches: Mapping[str, float]
    holdouts: Mapping[str, bool]

    def require_trials(self, config: Config) -> None:
        places = listing(source.location for source in config.sources)
        if not self.quality.kept:
            raise InputError(f"{places}: no trial is left to analyse. {self.why_lost(config.kpi)}")
        if not set(config.candidates) & self.metrics_kept:
            raise InputError(f"{places}: no trial is left for any candidate. {self.why_lost(config.candidates[0])}")

    def why_lost(self, metric: str) -> str:
        """A sentence on the most common reason for which this metric's trials were excluded."""
        rows = [row for row in self.excluded if row["metric"] in (metric, None)]
        if self.quality.kept:
            rows = [row for row in rows if row["metric"]] or rows
        if not rows:
            return "Every arm is left out."
        reason, times = Counter(row["reason"] for row in rows).most_common(1)[0]
        first = next(row for row in rows if row["reason"] == reason)
        return (
            f"The most common reason is {reason} ({times:,}), as in experiment {first['experiment']}: "
            f"{first['detail']}."
        )


def validate(db: Connection, config: Config, extraction: Extraction) -> Validation:
    """Check the workspace's tables of what was read. They stay as they are."""
    with cursor_of(db) as cursor:
        return _validate(cursor, config, extraction)


def _validate(db: Connection, config: Config, extraction: Extraction) -> Validation:
    gathered = gather(db, config, {**extraction.sources, **kept_sources(extraction.sources.values())})
    arms = gathered.arms
    facts = load_facts(db, [*config.descriptors, "start", "end", "planned_split", "is_running", "stale"], arms)
    covariates = {name: covariate_values(name, facts[name], config) for name in config.covariates}
    times = timeline(arms, facts, _with_metric(db, config, gathered.results, config.kpi), gathered.last_days)
    marks = holdout_marks(db, config)
    holdouts, left = [name for name in marks if marks[name]], unselected_experiments(db, arms, extraction.sources)
    experiments, *suites = experiment_suite(arms, facts, config, times, holdouts, left)
    failures, counts = zip(*(run_suite("experiments", [experiments], checks) for checks in suites), strict=True)
    unselected, faulty = ({failure.row.experiment: failure for failure in some} for some in failures)
    unknown, rejected = unknown_names(config, arms), faulty | unselected

    statuses: dict[str, Status] = {name: "final" for name in arms if name not in rejected}
    statuses |= {name: _STATUSES[failure.reason] for name, failure in unselected.items() if failure.reason in _STATUSES}
    used = [arm for name, own in arms.items() if name in statuses for arm in own]
    latest = [
        Look(trial, trial, statuses[arm.experiment], *arm, times[arm.experiment].age) for trial, arm in enumerate(used)
    ]
    looks, results, of_snapshots = with_early_looks(db, config, gathered, latest, facts)
    # A running test's guardrails are checked as its candidates are.
    configs = {"final": config} | {own: config.with_watched() for own in sorted(set(statuses.values()) - {"final"})}
    checked = check_trials(
        db, configs, gathered, [look for look in looks if look.experiment not in faulty], results, facts
    )
    shown, metrics_kept = _used_looks(db, config, looks, checked.moments)

    faults: list[list[Fault]] = [[] for _ in latest]
    for look in latest:
        if whole := faulty.get(look.experiment):
            faults[look.trial].append(Fault(look.trial, None, whole.reason, whole.detail))
    for fault in checked.faults:
        faults[fault.trial].append(fault)
    lost = [(look, faults[look.trial]) for look in latest if look.status == "final" and faults[look.trial]]
    rows: list[tuple[str | None, ...]] = [
        (name, None, None, failure.reason, failure.detail) for name, failure in rejected.items()
    ]
    rows += [(look.experiment, look.arm, *fault[1:]) for look, own in lost for fault in own]
    rows.sort(key=lambda row: [cell or "" for cell in row])
    left_out = sum(own[0].reason == "left_out" for _, own in lost)
    of_running = [note for note in checked.notes.get("running", ()) if TEMPLATES[note.reason].rank != "routine"]
    quality = Quality(
        trials=sum(trial_count(own) for name, own in arms.items() if name not in unselected) - left_out,
        kept=sum(look.status == "final" for look in shown),
        faulty=sum(trial_count(arms[name]) for name in faulty if name not in unselected) + len(lost) - left_out,
        checks=[*counts[0], *counts[1], *checked.counts],
        notes=[
            *read_notes(db, config, gathered.results),
            *gathered.notes,
            *of_snapshots,
            *checked.notes["final"],
            *of_running,
            *page_notes(db),
            *crossover_notes(db),
            *unknown,
            *design_notes(config, facts, [name for name in arms if times[name].endless and name not in rejected]),
        ],
    )
    with_guardrail = {name: _with_metric(db, config, gathered.results, name) for name in config.guardrails}
    named = facts[config.family].text if config.family else {}
    return Validation(
        quality,
        [cast(Exclusion, dict(zip(Exclusion.__annotations__, row, strict=True))) for row in rows],
        checked.moments,
        shown,
        covariates,
        {experiment: family for experiment, family in named.items() if family.lower() not in MISSING_OR_LEVEL},
        metrics_kept,
        Pending(faults, checked.uneven, [*of_running, *of_snapshots], with_guardrail),
        experiment_days(facts, arms),
        times,
        shipped_arms(db, config, gathered, left),
        reaches(db, config),
        marks,
    )


def _used_looks(db: Connection, config: Config, looks: list[Look], moments: Relation) -> tuple[list[Look], set[str]]:
    """`Validation.looks`, and the terms that some final trial has kept."""
    trials, metrics = db.execute(
        f"""select list(distinct trial) filter (where status = 'early' or metric = {literal(config.kpi)}),
            list(distinct metric) filter (where status = 'final')
        from {moments} where metric = other_metric"""
    ).fetchall()[0]
    kept = [looks[trial] for trial in sorted(trials or ())]
    final = sorted((look for look in kept if look.status == "final"), key=lambda look: (look.experiment, look.arm))
    # A running experiment whose only arm is the control is still told why it has no forecast.
    treated = {look.experiment for look in looks if not look.is_control}
    running = [
        look
        for look in looks
        if look.status in ("running", "holdout")
        and look.name not in config.leave_out
        and (look.name or look.experiment not in treated)
    ]
    return [*final, *running, *(look for look in kept if look.age_bucket)], set(metrics or ())


def _with_metric(db: Connection, config: Config, results: Relation, name: str) -> set[str]:
    """The experiments that have any figure, sound or not, for each metric that this one is made from."""
    needed = config.parts_of(name)
    sql = f"""select experiment from {results}
        where metric = other_metric and metric in {literals(needed)} and n is distinct from 0
            and coalesce(fault not in ('missing_metric', 'window_open'), mean is not null or covariance is not null)
        group by experiment having count(distinct metric) = {len(needed)}"""
    return set(column(db, sql))
