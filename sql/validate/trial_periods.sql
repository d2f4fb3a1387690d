-- One row per source, trial, side, label and period, with its units (n) and its `draws`, which are clusters or units.
-- A period is compared if both sides have two draws in it. Both then give it the same Mantel-Haenszel weight,
-- which `weight` shares out among a side's labels.
with sizes as (
    select
        source,
        experiment,
        lower(arm) as arm_key,
        label,
        period_start,
        max(n) filter (where not counts_clusters) as n,
        coalesce(max(n) filter (where counts_clusters), max(n)) as draws,
        bool_or(counts_clusters) as is_clustered
    from strata
    where metric = other_metric
    group by source, experiment, lower(arm), label, period_start
),

sided as (
    select
        sizes.* exclude (sizes.arm_key),
        trials.arm,
        if(arms.is_control, 'control', 'treatment') as side,
        if(sizes.draws >= 2, sizes.n, 0) as usable
    from sizes
    inner join some_arms as arms on sizes.experiment = arms.experiment and sizes.arm_key = arms.arm_key
    inner join some_arms as trials
        on
            arms.experiment = trials.experiment and not trials.is_control
            and (arms.is_control or arms.arm_key = trials.arm_key)
),

paired as (
    select
        *,
        sum(usable) over (partition by source, experiment, arm, period_start, side) as own_side,
        sum(usable) over (partition by source, experiment, arm, period_start) as both_sides
    from sided
),

weighted as (
    select
        * exclude (usable, own_side, both_sides),
        if(usable > 0, usable * (both_sides - own_side) / both_sides, 0) as information
    from paired
)

select
    * exclude (information),
    if(information > 0, information / sum(information) over (partition by source, experiment, arm, side), 0) as weight
from weighted
