-- One row per trial, side, adjusted metric and input: the adjusted mean, and its derivative by that input's mean.
-- For Y adjusted by X, the derivatives are 1 and -theta, where theta is the slope of Y on X among all the experiment's
-- units. X is taken around the control's mean, so that the control keeps its own mean of Y.
-- An experiment in which X is lacking, faulty or constant has no rows, and stays unadjusted.
with shared as (
    select
        parts.*,
        arms.experiment,
        arms.look,
        -- Each trial has a copy of the control.
        if(parts.side = 'control', 2 / count(*) over (partition by arms.experiment, arms.look, parts.term), 1) as share
    from {{ parts }} as parts
    inner join {{ arms }} as arms using (trial)
    where parts.side <> 'effect' and parts.first_fault is null
),

centred as (
    select
        *,
        second_mean - sum(share * n * second_mean) over looks / sum(share * n) over looks as dx,
        first_mean - sum(share * n * first_mean) over looks / sum(share * n) over looks as dy,
        max(second_mean) filter (where side = 'control') over (partition by trial, term) as control_x,
        is_second_sound and n = second_n and second_variance > 0
        and isfinite(first_mean + second_mean + second_variance + covariance) as is_usable
    from shared
    window looks as (partition by experiment, look, term)
),

slopes as (
    select
        *,
        sum(share * ((n - 1) * covariance + n * dx * dy)) over looks
        / sum(share * ((n - 1) * second_variance + n * dx * dx)) over looks as theta
    from centred
    window looks as (partition by experiment, look, term)
    qualify bool_and(coalesce(is_usable, false)) over looks
)

select
    trial,
    side,
    term,
    first_mean - theta * (second_mean - control_x) as mean,
    unnest([first, second]) as input,
    unnest([1, -theta]) as weight,
    null::text as problem
from slopes
