-- One row per trial and pair of terms: the sampling covariance of the two effects.
-- For a term with itself, also the variance that its effect would have if the arms did not differ, from the
-- whole trial's spread, and the share of the noise that trials with this control have in common.
with sizes as (
    select
        experiment,
        arm,
        metric,
        n_control,
        n_treatment
    from kept_moments
    where metric = other_metric
)

select
    moments.experiment,
    moments.arm,
    moments.metric,
    moments.other_metric,
    coalesce(
        moments.covariance_treatment / sizes.n_treatment + moments.covariance_control / sizes.n_control,
        moments.given_covariance
    ) as covariance,
    (
        ((sizes.n_treatment - 1) * moments.covariance_treatment + (sizes.n_control - 1) * moments.covariance_control)
        * (1 / sizes.n_treatment + 1 / sizes.n_control)
        + (moments.mean_treatment - moments.mean_control) ** 2
    ) / (sizes.n_treatment + sizes.n_control - 1) as null_variance,
    coalesce(sizes.n_treatment / (sizes.n_treatment + sizes.n_control), 0.5) as control_share
from kept_moments as moments
inner join sizes
    on moments.experiment = sizes.experiment and moments.arm = sizes.arm and moments.metric = sizes.metric
