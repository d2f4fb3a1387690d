-- The rows of trial_arms, with each side's periods pooled under the weights of `trial_periods`.
-- A covariance is scaled so that, over n, it is that of the pooled means. Faults stay those of the whole arm.
with pooled as (
    select
        periods.experiment,
        periods.arm,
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
    from trial_periods as periods
    inner join strata
        on
            periods.source = strata.source and periods.experiment = strata.experiment
            and periods.label = strata.label and periods.period_start = strata.period_start
    where periods.weight > 0 and not strata.counts_clusters
    group by periods.source, periods.experiment, periods.arm, periods.side, strata.metric, strata.other_metric
    qualify periods.source = min(periods.source) over (
        partition by periods.experiment, periods.arm, strata.metric, strata.other_metric
    )
),

stratified as (
    select
        experiment,
        metric,
        other_metric,
        if(bool_or(counts_clusters), 'clusters', 'units') as draws
    from strata
    group by experiment, metric, other_metric
),

joined as (
    select
        trial_arms.*,
        pooled.n as pooled_n,
        pooled.mean as pooled_mean,
        pooled.covariance as pooled_covariance,
        stratified.draws,
        stratified.draws is not null and pooled.n is null and trial_arms.metric = trial_arms.other_metric
        and trial_arms.fault is null as is_uncompared
    from trial_arms
    left join stratified
        on
            trial_arms.experiment = stratified.experiment and trial_arms.side <> 'effect'
            and trial_arms.metric = stratified.metric and trial_arms.other_metric = stratified.other_metric
    left join pooled
        on
            trial_arms.experiment = pooled.experiment and trial_arms.arm = pooled.arm and trial_arms.side = pooled.side
            and trial_arms.metric = pooled.metric and trial_arms.other_metric = pooled.other_metric
)

select
    * exclude (pooled_n, pooled_mean, pooled_covariance, draws, is_uncompared) replace (
        if(metric = other_metric, coalesce(pooled_n, n), n) as n,
        if(pooled_n is null, mean, pooled_mean) as mean,
        if(pooled_n is null, covariance, pooled_covariance) as covariance,
        if(is_uncompared, 'too_few_units', fault) as fault,
        if(is_uncompared, 'it and the control lack two ' || draws || ' each to compare in any one period', detail)
            as detail
    )
from joined
