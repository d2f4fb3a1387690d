-- One row per trial and pair of terms: the sampling covariance of the two effects.
select
    pairs.trial,
    pairs.metric,
    pairs.other_metric,
    coalesce(
        pairs.covariance_treatment / sizes.n_treatment + pairs.covariance_control / sizes.n_control,
        pairs.given_covariance
    ) as covariance
from {{ moments }} as pairs
inner join {{ moments }} as sizes using (trial, metric)
where sizes.metric = sizes.other_metric
