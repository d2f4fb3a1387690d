-- One row per final or running trial, side and term that is analysed for it, with the metric that it is a power of.
select
    arms.status,
    arms.experiment,
    arms.arm,
    terms.metric as base_metric,
    own.covariance as variance,
    own.* exclude (own.other_metric, own.covariance)
from {{ trial_arms }} as own
inner join {{ arms }} as arms using (trial)
inner join {{ terms }} as terms on arms.status = terms.status and own.metric = terms.term
where own.metric = own.other_metric and arms.status <> 'early'
