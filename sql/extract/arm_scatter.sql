-- One row per metric of a source of arms or comparisons: how far its means scatter, in terms of their stated spread.
-- `as_given` is about 1 or more if the spread is right. `as_errors` is, if the spreads are really standard errors.
with latest as (
    select
        experiment,
        metric,
        n,
        mean,
        covariance,
        if(side is null, '', arm) as trial
    from arm_moments
    where
        source = {{ source }} and metric = other_metric and fault is null and covariance > 0 and n > 1
        and isfinite(mean + covariance + n) and abs(mean) < 1e100
    qualify snapshot is not distinct from max(snapshot) over (partition by experiment, metric)
),

experiments as (
    select
        metric,
        avg(n) as n,
        avg(mean) as mean,
        avg(covariance) as variance,
        var_samp(mean) / avg(covariance / n) as as_given,
        var_samp(mean) / avg(covariance) as as_errors
    from latest
    group by experiment, trial, metric
    having count(*) > 1
)

select
    metric,
    avg(least(as_given, 9)) as as_given,
    avg(least(as_errors, 9)) as as_errors,
    var_samp(mean) / avg(variance) as among_experiments
from experiments
group by metric
having count(*) >= 10 and median(n) >= 30
