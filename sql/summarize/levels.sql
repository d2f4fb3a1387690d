-- One row per trial and term: its mean over both arms together, whose noise is unrelated to the effect's.
select
    experiment,
    arm,
    metric,
    other_metric,
    mean_control + (mean_treatment - mean_control) * n_treatment / (n_treatment + n_control) as level
from kept_moments
where metric = other_metric
