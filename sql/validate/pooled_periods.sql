-- The rows of `trial_arms`, with each side's periods pooled under the weights of `periods`.
-- A covariance is scaled so that, over n, it is that of the pooled means. Faults stay those of the whole arm.
with pooled as (
    select
        periods.trial,
        periods.side,
        strata.metric,
        strata.other_metric,
        sum(periods.n) as n,
        sum(periods.weight * strata.mean) as mean,
        if(
            count(strata.covariance) = count(*),
            sum(periods.n) * sum(periods.weight * periods.weight * strata.covariance / periods.n),
            null
        ) as covariance
    from {{ periods }} as periods
    inner join {{ strata }} as strata using (source, experiment, look, label, period_start)
    where periods.weight > 0 and not strata.counts_clusters
    group by periods.source, periods.trial, periods.side, strata.metric, strata.other_metric
    qualify periods.source = min(periods.source) over (partition by periods.trial, strata.metric, strata.other_metric)
),

stratified as (
    select
        arms.trial,
        strata.metric,
        strata.other_metric,
        if(bool_or(strata.counts_clusters), 'clusters', 'units') as draws,
        'it and the control lack two ' || draws || ' each to compare in any one period' as lack
    from {{ strata }} as strata
    inner join {{ arms }} as arms using (experiment, look)
    group by arms.trial, strata.metric, strata.other_metric
),

joined as (
    select
        trial_arms.* replace (
            if(trial_arms.metric = trial_arms.other_metric, coalesce(pooled.n, trial_arms.n), trial_arms.n) as n,
            if(pooled.n is null, trial_arms.mean, pooled.mean) as mean,
            if(pooled.n is null, trial_arms.covariance, pooled.covariance) as covariance
        ),
        if(
            pooled.n is null and trial_arms.fault is null
            and trial_arms.metric = trial_arms.other_metric and trial_arms.side <> 'effect',
            stratified.lack,
            null
        ) as lack
    from {{ trial_arms }} as trial_arms
    left join stratified using (trial, metric, other_metric)
    left join pooled using (trial, side, metric, other_metric)
)

select * exclude (lack) replace (if(lack is null, fault, 'too_few_units') as fault, coalesce(lack, detail) as detail)
from joined
