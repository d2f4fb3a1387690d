-- One row per trial, side and term of `inputs` whose first input is there, with the moments of its two inputs.
with own as (
    select * from {{ trial_arms }}
    where metric = other_metric
)

select
    inputs.*,
    firsts.trial,
    firsts.side,
    firsts.n,
    firsts.mean as first_mean,
    firsts.fault as first_fault,
    seconds.n as second_n,
    seconds.mean as second_mean,
    seconds.covariance as second_variance,
    seconds.trial is not null as has_second,
    seconds.fault is null and not seconds.conflicts as is_second_sound,
    mixed.covariance
from {{ inputs }} as inputs
inner join own as firsts on inputs.first = firsts.metric
left join own as seconds
    on inputs.second = seconds.metric and firsts.trial = seconds.trial and firsts.side = seconds.side
left join {{ trial_arms }} as mixed
    on
        least(inputs.first, inputs.second) = mixed.metric and greatest(inputs.first, inputs.second) = mixed.other_metric
        and firsts.trial = mixed.trial and firsts.side = mixed.side
