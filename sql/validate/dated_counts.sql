-- One row per trial of `sides`: the treated and the control units that each of its snapshots added, in their order.
-- The counts are the KPI's, or for a trial that has none yet, another metric's.
with counts as (
    select
        sides.trial,
        dated.snapshot,
        dated.metric,
        bool_or(dated.is_period) as is_period,
        sum(dated.n) filter (where coalesce(dated.side, sides.side) = 'treatment') as treated,
        sum(dated.n) filter (where coalesce(dated.side, sides.side) = 'control') as untreated
    from (select distinct * exclude (file, position) from {{ dated }}) as dated
    inner join {{ sides }} as sides
        on
            dated.experiment = sides.experiment
            and lower(dated.arm) = sides.arm_key and (dated.side is null) = sides.is_unpaired
    where dated.metric = dated.other_metric
    group by sides.trial, dated.snapshot, dated.metric
    having isfinite(treated + untreated)
    qualify dense_rank() over (partition by sides.trial order by dated.metric <> {{ kpi }}, dated.metric) = 1
),

added as (
    select
        trial,
        snapshot,
        treated - if(is_period, 0, lag(treated, 1, 0) over earlier) as treated,
        untreated - if(is_period, 0, lag(untreated, 1, 0) over earlier) as untreated
    from counts
    window earlier as (partition by trial order by snapshot)
)

select
    trial,
    list([treated, untreated] order by snapshot) as counts
from added
group by trial
order by trial
