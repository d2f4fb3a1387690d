-- One row per trial and pair of terms, with its two arms side by side. `sides` has some of the rows of trial_arms.
-- sqlfluff:templater:jinja:context:sides:from trial_arms
select
    experiment,
    arm,
    metric,
    other_metric,
    min(n) filter (where side = 'control') as n_control,
    min(n) filter (where side = 'treatment') as n_treatment,
    min(mean) filter (where side = 'control') as mean_control,
    min(mean) filter (where side = 'treatment') as mean_treatment,
    min(covariance) filter (where side = 'control') as covariance_control,
    min(covariance) filter (where side = 'treatment') as covariance_treatment,
    min(mean) filter (where side = 'effect') as given_effect,
    min(covariance) filter (where side = 'effect') as given_covariance
from ({{ sides }})
group by experiment, arm, metric, other_metric
