-- One row per trial, side and term, with the columns that validation checks, and one per trial and
-- metric that has no rows. Where a check does not apply, its column holds a value that passes.
-- sqlfluff:templater:jinja:context:kpi:'gmv'
with own as (
    select
        trial_arms.* exclude (trial_arms.other_metric, trial_arms.covariance),
        trial_arms.covariance as variance,
        terms.metric as base_metric,
        -- A candidate whose spread is empty or 0 throughout is exact: none of its rows has lost a variance.
        terms.metric <> {{ kpi }}
        and coalesce(max(trial_arms.covariance) over (partition by trial_arms.metric), 0) = 0 as is_exact
    from trial_arms
    inner join terms on trial_arms.metric = terms.term
    where trial_arms.metric = trial_arms.other_metric
),

by_trial as (
    select
        experiment,
        arm,
        metric,
        bool_or(side = 'effect') or count(*) = 2 as is_whole,
        -- An effect that is also given by its arms must agree with them.
        differs(
            min(mean) filter (where side = 'control') + min(mean) filter (where side = 'effect'),
            min(mean) filter (where side = 'treatment')
        ) as conflicts
    from own
    group by experiment, arm, metric
),

absent as (
    select
        trials.experiment,
        trials.arm,
        terms.metric
    from usable_arms as trials
    cross join terms
    left join by_trial
        on trials.experiment = by_trial.experiment and trials.arm = by_trial.arm and terms.term = by_trial.metric
    where trials.is_control is not true and terms.term = terms.metric and by_trial.is_whole is not true
)

select
    own.* exclude (own.is_exact) replace (
        own.conflicts or by_trial.conflicts as conflicts,
        if(own.side = 'effect', 2, own.n) as n,
        if(own.is_exact and own.variance = 0, nullif(own.fault, 'variance_lost'), own.fault) as fault
    ),
    false as is_absent,
    -- A power may lack its variance, and so may a metric that has none anywhere.
    own.variance is null
    and own.metric = own.base_metric
    and not own.is_exact
    and count(own.variance) over (partition by own.metric) > 0 as lacks_variance
from own
inner join by_trial
    on own.experiment = by_trial.experiment and own.arm = by_trial.arm and own.metric = by_trial.metric
union all by name
select
    experiment,
    arm,
    metric,
    metric as base_metric,
    2 as n,
    0 as mean,
    false as conflicts,
    true as is_absent,
    false as lacks_variance
from absent
order by experiment, arm, metric, side
