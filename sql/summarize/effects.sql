-- One row per trial and term: its `moments`, with the average treatment effect and its standard error.
-- A power such as ndcg^2 is a term of its own, so this gives effects on powers, not powers of effects.
select
    *,
    coalesce(mean_treatment - mean_control, given_effect) as effect,
    sqrt(coalesce(covariance_treatment / n_treatment + covariance_control / n_control, given_covariance)) as se,
    -- The mean over both arms together, whose noise is unrelated to the effect's.
    mean_control + (mean_treatment - mean_control) * n_treatment / (n_treatment + n_control) as level,
    -- The variance that the effect would have if the arms did not differ, from the whole trial's spread.
    (
        ((n_treatment - 1) * covariance_treatment + (n_control - 1) * covariance_control)
        * (1 / n_treatment + 1 / n_control)
        + (mean_treatment - mean_control) ** 2
    ) / (n_treatment + n_control - 1) as null_variance,
    -- The share of the noise that trials with this control have in common.
    coalesce(n_treatment / (n_treatment + n_control), 0.5) as control_share
from {{ moments }}
where metric = other_metric
