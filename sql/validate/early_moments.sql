-- One row per rung, trial and pair of sound terms, from the snapshots that `trial_arms` holds as experiments.
-- A term is sound if both its sides are, and the trial's final result has it.
with cells as (
    select
        chosen.rung,
        chosen.age,
        chosen.experiment,
        trial_arms.arm,
        trial_arms.metric,
        trial_arms.other_metric,
        min(trial_arms.n) filter (where trial_arms.side = 'control') as n_control,
        min(trial_arms.n) filter (where trial_arms.side = 'treatment') as n_treatment,
        min(trial_arms.mean) filter (where trial_arms.side = 'control') as mean_control,
        min(trial_arms.mean) filter (where trial_arms.side = 'treatment') as mean_treatment,
        min(trial_arms.covariance) filter (where trial_arms.side = 'control') as covariance_control,
        min(trial_arms.covariance) filter (where trial_arms.side = 'treatment') as covariance_treatment,
        min(trial_arms.mean) filter (where trial_arms.side = 'effect') as given_effect,
        min(trial_arms.covariance) filter (where trial_arms.side = 'effect') as given_covariance
    from trial_arms
    inner join chosen on trial_arms.experiment = chosen.label and trial_arms.arm = chosen.arm
    group by chosen.rung, chosen.age, chosen.experiment, trial_arms.arm, trial_arms.metric, trial_arms.other_metric
    having
        (bool_or(trial_arms.side = 'effect') or count(*) = 2)
        and bool_and(coalesce(
            trial_arms.fault is null and not trial_arms.conflicts and isfinite(trial_arms.covariance) and (
                trial_arms.metric <> trial_arms.other_metric
                or (
                    isfinite(trial_arms.mean) and trial_arms.covariance > 0
                    and (trial_arms.side = 'effect' or (trial_arms.n >= 2 and isfinite(trial_arms.n)))
                )
            ),
            false
        ))
),

sound as (
    select cells.*
    from cells
    semi join kept_moments
        on
            cells.experiment = kept_moments.experiment and cells.arm = kept_moments.arm
            and cells.metric = kept_moments.metric and cells.metric = kept_moments.other_metric
    where cells.metric = cells.other_metric and cells.metric in (select terms.term from terms)
)

-- Left joins keep their order. A correlation past 1, beyond rounding, is a fault of the pair.
select cells.*
from cells
left join sound as firsts
    on
        cells.rung = firsts.rung and cells.experiment = firsts.experiment
        and cells.arm = firsts.arm and cells.metric = firsts.metric
left join sound as seconds
    on
        cells.rung = seconds.rung and cells.experiment = seconds.experiment
        and cells.arm = seconds.arm and cells.other_metric = seconds.metric
where
    greatest(
        abs(cells.covariance_control) / sqrt(firsts.covariance_control) / sqrt(seconds.covariance_control),
        abs(cells.covariance_treatment) / sqrt(firsts.covariance_treatment) / sqrt(seconds.covariance_treatment),
        abs(cells.given_covariance) / sqrt(firsts.given_covariance) / sqrt(seconds.given_covariance)
    ) <= 1.001
