-- One row per trial, side, adjusted metric and input: the adjusted mean, and its derivative by that input's mean.
-- For Y adjusted by X, the derivatives are 1 and -theta, where theta is the slope of Y on X among all the experiment's
-- units. X is taken around the control's mean, so that the control keeps its own mean of Y.
-- An experiment in which X is lacking, faulty or constant has no rows, and stays unadjusted.
with parts as (
    select
        metrics.experiment,
        metrics.arm,
        metrics.side,
        inputs.*,
        metrics.n,
        metrics.mean as y,
        adjusters.mean as x,
        adjusters.covariance as xx,
        mixed.covariance as xy,
        -- Each trial has a copy of the control.
        if(metrics.side = 'control', 2 / count(*) over (partition by metrics.experiment, inputs.term), 1) as share,
        adjusters.fault is null and not adjusters.conflicts and metrics.n = adjusters.n
        and isfinite(metrics.mean + adjusters.mean + adjusters.covariance + mixed.covariance) as is_usable
    from inputs
    inner join trial_arms as metrics on inputs.term = metrics.metric and inputs.term = metrics.other_metric
    left join trial_arms as adjusters
        on
            inputs.second = adjusters.metric and inputs.second = adjusters.other_metric
            and metrics.experiment = adjusters.experiment and metrics.arm = adjusters.arm
            and metrics.side = adjusters.side
    left join trial_arms as mixed
        on
            least(inputs.term, inputs.second) = mixed.metric
            and greatest(inputs.term, inputs.second) = mixed.other_metric
            and metrics.experiment = mixed.experiment and metrics.arm = mixed.arm and metrics.side = mixed.side
    where metrics.side <> 'effect' and metrics.fault is null
),

centred as (
    select
        *,
        x - sum(share * n * x) over experiments / sum(share * n) over experiments as dx,
        y - sum(share * n * y) over experiments / sum(share * n) over experiments as dy,
        max(x) filter (where side = 'control') over (partition by experiment, arm, term) as control_x
    from parts
    window experiments as (partition by experiment, term)
),

slopes as (
    select
        experiment,
        term,
        sum(share * ((n - 1) * xy + n * dx * dy)) / sum(share * ((n - 1) * xx + n * dx * dx)) as theta
    from centred
    group by experiment, term
    having bool_and(coalesce(is_usable, false)) and min(xx) > 0
)

select
    centred.experiment,
    centred.arm,
    centred.side,
    centred.term,
    centred.y - slopes.theta * (centred.x - centred.control_x) as mean,
    unnest([centred.first, centred.second]) as input,
    unnest([1, -slopes.theta]) as weight,
    null::text as problem
from centred
inner join slopes on centred.experiment = slopes.experiment and centred.term = slopes.term
