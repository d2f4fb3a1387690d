-- One row per trial and term: the average treatment effect and its standard error.
-- A power such as ndcg^2 is a term of its own, so this gives effects on powers, not powers of effects.
select
    experiment,
    arm,
    metric,
    coalesce(mean_treatment - mean_control, given_effect) as effect,
    sqrt(coalesce(covariance_treatment / n_treatment + covariance_control / n_control, given_covariance)) as se
from kept_moments
where metric = other_metric and coalesce(mean_treatment - mean_control, given_effect) is not null
