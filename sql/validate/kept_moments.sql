-- One row per trial and pair of terms that no exclusion touches, with its two arms side by side.
with touched as (
    select distinct
        exclusions.experiment,
        exclusions.arm,
        terms.term
    from exclusions
    inner join terms on coalesce(exclusions.metric, terms.metric) = terms.metric
)

select
    trial_arms.experiment,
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
anti join touched as firsts
    on trial_arms.experiment = firsts.experiment and trial_arms.arm = firsts.arm and trial_arms.metric = firsts.term
anti join touched as seconds
    on
        trial_arms.experiment = seconds.experiment and trial_arms.arm = seconds.arm
        and trial_arms.other_metric = seconds.term
group by trial_arms.experiment, trial_arms.arm, trial_arms.metric, trial_arms.other_metric
