"""Pair arms into trials, run the suites, and keep what passes."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import pandas as pd

from cmma.common import limits
from cmma.common.errors import InputError
from cmma.common.text import listing
from cmma.config import Config, Source
from cmma.config.recipe import make_recipe
from cmma.quality.arms import ARM_CHECKS, COVARIANCE_CHECKS
from cmma.quality.derived import derive
from cmma.quality.experiments import (
    MISSING_OR_LEVEL,
    PENDING_REASONS,
    SELECTION_REASONS,
    Fact,
    covariate_values,
    experiment_days,
    experiment_suite,
    load_facts,
    shipped_arms,
    timeline,
    today,
)
from cmma.quality.gather import gather_arms
from cmma.quality.levels import UNIT_CHECKS, odd_units, unit_sizes
from cmma.quality.notes import ROUTINE, crossover_notes, design_notes, heavy_tail_notes, page_notes, read_notes
from cmma.quality.pairing import create_like, pair_arms, read_terms, set_terms, side_by_side
from cmma.quality.snapshots import look_back
from cmma.quality.split import SPLIT_CHECKS, period_sizes, split_frame, split_notes
from cmma.quality.suite import Check, check_counts, first_faults, run_checks, run_in_parts
from cmma.quality.team.leave_out import left_out_trials, unknown_names
from cmma.quality.team.suite import team_faults, trials_table
from cmma.result.model import CheckCount, Exclusion, Quality
from cmma.result.notices import Note
from cmma.sources.extract import Extraction
from cmma.sources.vanished import kept_sources
from cmma.store.queries import Connection, append, column, frames, literal, literals, query, records, scalar

_COLUMNS = list(Exclusion.__annotations__)


@dataclass(frozen=True)
class Pending:
    """The trials that are running or await their KPI. Those that pass the checks are in the table `running_moments`.

    Attributes:
        trials: The experiment and arm of each.
        faults: The exclusions that they would get if they had ended.
        uneven: The experiments whose arms differ in size, with no plan to say that they should.
        notes: What would be noted of them if they had ended.
    """

    trials: list[tuple[str, str]]
    faults: pd.DataFrame
    uneven: set[str]
    notes: list[Note]


@dataclass(frozen=True)
class _Checked:
    """What the checks on some trials found. `sizes` is from `unit_sizes`."""

    exclusions: pd.DataFrame
    counts: list[CheckCount]
    notes: list[Note]
    uneven: set[str]
    sizes: pd.DataFrame


@dataclass(frozen=True)
class Validation:
    """`covariates` has each covariate's value by experiment: floats for numbers, else text.

    `families` has the family of each experiment that belongs to one. `days` has each experiment's date, in days
    since 1970, or NaN. `times` is the experiments' `timeline`, and `shipped` is from `shipped_arms`.
    """

    quality: Quality
    exclusions: pd.DataFrame
    covariates: Mapping[str, pd.Series]
    families: Mapping[str, str]
    metrics_kept: set[str]
    pending: Pending
    days: pd.Series
    times: pd.DataFrame
    shipped: pd.DataFrame | None

    @property
    def excluded(self) -> list[Exclusion]:
        return records(self.exclusions)

    def require_trials(self, config: Config) -> None:
        places = listing(source.location for source in config.sources)
        if not self.quality.kept:
            raise InputError(f"{places}: no trial is left to analyse. {self.why_lost(config.kpi)}")
        if not set(config.candidates) & self.metrics_kept:
            raise InputError(f"{places}: no trial is left for any candidate. {self.why_lost(config.candidates[0])}")

    def why_lost(self, metric: str) -> str:
        """A sentence on the most common reason for which this metric's trials were excluded."""
        rows = self.exclusions[self.exclusions["metric"].isna() | (self.exclusions["metric"] == metric)]
        if metric in set(rows["metric"].dropna()) and self.quality.kept:
            rows = rows.dropna(subset="metric")
        if rows.empty:
            return "Every arm is left out."
        reason, times = Counter(rows["reason"]).most_common(1)[0]
        first = rows[rows["reason"] == reason].iloc[0]
        return (
            f"The most common reason is {reason} ({times:,}), as in experiment {first['experiment']}: "
            f"{first['detail']}."
        )


def validate(db: Connection, config: Config, extraction: Extraction) -> Validation:
    """Fill `kept_moments`, and say what was excluded and why."""
    set_terms(db, read_terms(config))
    sources = {**extraction.sources, **kept_sources(extraction.sources.values())}
    gathered = gather_arms(db, sources)
    arms = _experiment_arms(db, config, sources)
    names = pd.Index(sorted(set(arms["experiment"])), name="experiment")
    facts = load_facts(db, [*config.descriptors, "start", "end", "planned_split", "is_running"], names)
    covariates = {name: covariate_values(name, facts[name], config) for name in config.covariates}
    times = timeline(facts, _with_kpi(db, config), today())
    experiments, suite = experiment_suite(arms, facts, config, times)
    failures = run_checks("experiments", experiments, suite)
    whole = first_faults(experiments, failures)
    unknown = unknown_names(config, arms)
    ended = _check_trials(db, config, arms[~arms["experiment"].isin(whole["experiment"])], facts)
    in_trials, checks = ended.exclusions, [*check_counts("experiments", experiments, failures), *ended.counts]
    waiting = whole["experiment"][whole["reason"].isin(PENDING_REASONS)]
    if_ended = first_faults(experiments, [failure for failure in failures if failure[0].reason not in PENDING_REASONS])
    pending = _check_pending(db, config.with_watched(), arms[arms["experiment"].isin(waiting)], facts, if_ended, ended)

    # Without one clear control, an experiment would have had a trial for every arm but one.
    trials = experiments["treatments"].where(experiments["controls"] == 1, experiments["arms"] - 1)
    trials = trials.clip(lower=1).set_axis(experiments["experiment"])
    by_choice = whole["reason"].isin(SELECTION_REASONS)
    is_left_out = in_trials["reason"] == "left_out"
    quality = Quality(
        trials=trials.drop(whole["experiment"][by_choice]).sum() - is_left_out.sum(),
        kept=scalar(db, f"select count(*) from ({query('summarize/effects')}) where metric = {literal(config.kpi)}"),
        faulty=trials[whole["experiment"][~by_choice]].sum()
        + len(in_trials[~is_left_out].drop_duplicates(_COLUMNS[:2])),
        checks=checks,
        notes=[
            *read_notes(db, config),
            *gathered,
            *ended.notes,
            *pending.notes,
            *page_notes(db),
            *crossover_notes(db),
            *unknown,
            *design_notes(config, names, facts, times.drop(whole["experiment"])),
        ],
    )
    look_back(db, config, arms, facts)
    db.execute("drop table analysed_moments; drop table analysed_effects")  # large copies that no later stage reads
    exclusions = pd.concat([whole.reindex(columns=_COLUMNS), in_trials]).astype("string")
    exclusions = exclusions.sort_values(_COLUMNS, na_position="first", ignore_index=True)
    named = facts[config.family].text.dropna().to_dict() if config.family else {}
    families = {experiment: family for experiment, family in named.items() if family.lower() not in MISSING_OR_LEVEL}
    return Validation(
        quality,
        exclusions,
        covariates,
        families,
        set(column(db, "select distinct metric from kept_moments where metric = other_metric")),
        pending,
        experiment_days(facts),
        times,
        shipped_arms(db, config, arms),
    )


def _check_trials(
    db: Connection,
    config: Config,
    arms: pd.DataFrame,
    facts: Mapping[str, Fact],
    other_sizes: pd.DataFrame | None = None,
) -> _Checked:
    """Fill `kept_moments` with the trials of these arms that pass. `other_sizes` has other trials' `unit_sizes`."""
    checks: list[CheckCount] = []

    def failing(name: str, parts: Iterable[pd.DataFrame], suite: list[Check]) -> pd.DataFrame:
        rows, counts = run_in_parts(name, parts, suite)
        checks.extend(counts)
        return rows

    create_like(db, "usable_arms", arms, "experiment_arms")
    set_terms(db, read_terms(config))
    pair_arms(db, arms, len(config.recipe.pairs), "from analysed_strata where snapshot is null")
    notes = derive(db, config)
    set_terms(db, config.terms)
    periods = period_sizes(db)
    splits = split_frame(_sample_sizes(db, config), periods, arms, facts["planned_split"])
    sizes = unit_sizes(db)
    errors, of_units = odd_units(sizes, other_sizes)
    of_splits = failing("splits", [splits], SPLIT_CHECKS)
    of_arms = failing("arms", frames(db, query("validate/checked_arms", kpi=literal(config.kpi))), ARM_CHECKS)
    of_sizes = failing("units", [errors], UNIT_CHECKS)
    of_pairs = failing("covariances", frames(db, query("validate/checked_covariances")), COVARIANCE_CHECKS)
    failed = pd.concat(
        [of_splits, of_arms.assign(metric=of_arms["base_metric"]), of_sizes, _by_candidate(of_pairs, config)]
    )
    named = left_out_trials(config, arms)
    is_named = pd.MultiIndex.from_frame(failed[_COLUMNS[:2]]).isin(pd.MultiIndex.from_frame(named[_COLUMNS[:2]]))
    failed = _keep_the_rest(db, named, failed[~is_named])
    if config.quality.suite:
        of_team, counts = team_faults(trials_table(db, config, facts), config, is_archive=other_sizes is None)
        failed, checks = _keep_the_rest(db, failed, of_team), [*checks, *counts]
    uneven = set(splits["experiment"][splits["uneven"]])
    notes += [*of_units, *split_notes(sorted(uneven), periods), *heavy_tail_notes(db, config)]
    return _Checked(failed, checks, notes, uneven, sizes)


def _keep_the_rest(db: Connection, *faults: pd.DataFrame) -> pd.DataFrame:
    """Fill `kept_moments` with what none of these faults touches. Returns them as exclusions."""
    failed = pd.concat(faults).reindex(columns=_COLUMNS).drop_duplicates(_COLUMNS[:3])
    db.execute("create or replace temp table exclusions (experiment text, arm text, metric text)")
    append(db, "exclusions", failed[_COLUMNS[:3]].astype("string"))
    db.execute(f"truncate kept_moments; insert into kept_moments by name {side_by_side('kept_sides')}")
    return failed


def _check_pending(
    db: Connection,
    config: Config,
    arms: pd.DataFrame,
    facts: Mapping[str, Fact],
    faulty: pd.DataFrame,
    ended: _Checked,
) -> Pending:
    """The same checks on the trials of these arms, as if they had ended. `kept_moments` stays as it is.

    `faulty` has the experiments that fail a check for another reason than that they are pending.
    """
    if arms.empty:
        return Pending([], pd.DataFrame(columns=_COLUMNS), set(), [])
    failed = faulty[faulty["experiment"].isin(arms["experiment"])]
    db.execute("create or replace temp table ended_moments as from kept_moments")
    checked = _check_trials(db, config, arms[~arms["experiment"].isin(failed["experiment"])], facts, ended.sizes)
    db.execute(
        """create or replace temp table running_moments as from kept_moments;
        truncate kept_moments; insert into kept_moments from ended_moments; drop table ended_moments"""
    )
    is_treatment = ~arms["is_control"].fillna(False)
    shown = arms[is_treatment | ~is_treatment.groupby(arms["experiment"]).transform("any")]
    shown = shown.drop(left_out_trials(config, shown).index)
    return Pending(
        list(zip(shown["experiment"], shown["arm"], strict=True)),
        pd.concat([failed.reindex(columns=_COLUMNS), checked.exclusions]).astype("string"),
        checked.uneven,
        [
            remark.model_copy(update={"message": f"Among the running tests: {remark.message}"})
            for remark in checked.notes
            if remark.reason not in ROUTINE
        ],
    )


def _with_kpi(db: Connection, config: Config) -> list[str]:
    """The experiments that have any figure, sound or not, for each metric that the KPI is made from."""
    parts = make_recipe(config.kpi, (), 1, config.metrics)
    needed = set(parts.metrics) - parts.adjusters
    return column(
        db,
        f"""select experiment from (
            from analysed_moments union all by name select *, effect as mean from analysed_effects
        )
        where metric = other_metric and metric in {literals(needed)} and n is distinct from 0
            and coalesce(fault <> 'missing_metric', mean is not null or covariance is not null)
        group by experiment having count(distinct metric) = {len(needed)}""",
    )


def _experiment_arms(db: Connection, config: Config, sources: Mapping[str, Source]) -> pd.DataFrame:
    """Each experiment's arms, and which is the control. They are also left in the table `experiment_arms`."""
    labels = {key: [label.lower() for label in source.control] for key, source in sources.items()}
    db.execute("create or replace temp table control_labels (source text, labels text[])")
    db.executemany(
        "insert into control_labels values (?, [to_word(label) for label in ?::text[]])", list(labels.items())
    )
    db.execute(f"create or replace temp table experiment_arms as {query('validate/experiment_arms')}")
    arms = db.execute("from experiment_arms order by all").df().astype({"is_control": "boolean"})
    if arms.empty:
        raise InputError(f"{config.label}: every arm is left out. Look at ignore_arms and `where`.")
    if (trials := int((~arms["is_control"].fillna(False)).sum())) > limits.TRIALS:
        raise InputError(
            f"{config.label}: the sources have {trials:,} trials; the limit is {limits.TRIALS:,}. "
            "Are experiment and arm the right columns?"
        )
    return arms


def _sample_sizes(db: Connection, config: Config) -> pd.DataFrame:
    """Each trial's `n_control` and `n_treatment`."""
    return db.execute(
        f"""select experiment, arm,
            min(n) filter (where side = 'control') as n_control, min(n) filter (where side = 'treatment') as n_treatment
        from (
            from trial_arms where other_metric = metric and not conflicts and n is not null
            -- The KPI's counts, or for a trial that has none yet, another metric's.
            qualify rank() over (partition by experiment, arm order by metric <> {literal(config.kpi)}, metric) = 1
        )
        group by all having least(n_control, n_treatment) >= 2 and isfinite(n_control + n_treatment) order by all"""
    ).df()


def _by_candidate(pairs: pd.DataFrame, config: Config) -> pd.DataFrame:
    """A row for each candidate in a bad covariance, which costs the trial to them and not to the KPI."""
    metrics = {term: metric for term, (metric, _) in config.terms.items()}
    both = pd.concat([pairs.assign(metric=pairs[side].map(metrics)) for side in ("metric", "other_metric")])
    return both[both["metric"] != config.kpi].sort_values(["experiment", "arm", "metric", "detail"])
