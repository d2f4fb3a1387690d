-- One row per trial, side, ratio and input: the ratio's value, and its derivative by that input's mean.
-- For R = N / D, the derivatives are 1 / D and -R / D. `inputs` has each ratio's term, first and second.
with parts as (
    select
        tops.experiment,
        tops.arm,
        tops.side,
        inputs.*,
        tops.mean / nullif(bottoms.mean, 0) as mean,
        1 / nullif(bottoms.mean, 0) as inverse,
        case
            when tops.side = 'effect' then 'it needs the means of each arm, and the source gives effects alone'
            when bottoms.mean = 0 then 'its denominator is 0 in the ' || tops.side
            when differs(tops.n, bottoms.n) then 'its two parts are measured on different numbers of units'
            when mixed.covariance is null then 'the source gives no covariance of its two parts'
        end as problem
    from inputs
    inner join trial_arms as tops on inputs.first = tops.metric and inputs.first = tops.other_metric
    inner join trial_arms as bottoms
        on
            inputs.second = bottoms.metric and inputs.second = bottoms.other_metric
            and tops.experiment = bottoms.experiment and tops.arm = bottoms.arm and tops.side = bottoms.side
    left join trial_arms as mixed
        on
            least(inputs.first, inputs.second) = mixed.metric
            and greatest(inputs.first, inputs.second) = mixed.other_metric
            and tops.experiment = mixed.experiment and tops.arm = mixed.arm and tops.side = mixed.side
)

select
    experiment,
    arm,
    side,
    term,
    mean,
    unnest([first, second]) as input,
    unnest([inverse, -mean * inverse]) as weight,
    term || ' is a ratio, and ' || problem as problem
from parts
