-- One row per trial, side, ratio and input: the ratio's value, and its derivative by that input's mean.
-- For R = N / D, the derivatives are 1 / D and -R / D. `parts` is from step_inputs.sql.
select
    trial,
    side,
    term,
    first_mean / nullif(second_mean, 0) as mean,
    unnest([first, second]) as input,
    unnest([1, -mean]) / nullif(second_mean, 0) as weight,
    term || ' is a ratio, and ' || case
        when side = 'effect' then 'it needs the means of each arm, and the source gives effects alone'
        when second_mean = 0 then 'its denominator is 0 in the ' || side
        when differs(n, second_n) then 'its two parts are measured on different numbers of units'
        when covariance is null then 'the source gives no covariance of its two parts'
    end as problem
from {{ parts }}
where has_second
