-- One row per source, trial, side, label and period, with its units (n) and its `draws`, which are clusters or units.
-- A period is compared if both sides have two draws in it. Both then give it the same Mantel-Haenszel weight,
-- which `weight` shares out among a side's labels.
with sizes as (
    select
        source,
        experiment,
        look,
        lower(arm) as arm_key,
        label,
        period_start,
        max(n) filter (where not counts_clusters) as n,
        coalesce(max(n) filter (where counts_clusters), max(n)) as draws,
        bool_or(counts_clusters) as is_clustered
    from {{ strata }}
    where metric = other_metric
    group by source, experiment, look, lower(arm), label, period_start
),

paired as (
    select
        sizes.*,
        sides.trial,
        sides.side,
        if(sizes.draws >= 2, sizes.n, 0) as usable,
        sum(usable) over (partition by sizes.source, sides.trial, sizes.period_start, sides.side) as own_side,
        sum(usable) over (partition by sizes.source, sides.trial, sizes.period_start) as both_sides,
        if(usable > 0, usable * (both_sides - own_side) / both_sides, 0) as information
    from sizes
    inner join {{ sides }} as sides using (experiment, look, arm_key)
    where sides.is_unpaired
)

select
    * exclude (usable, own_side, both_sides, information),
    if(information > 0, information / sum(information) over (partition by source, trial, side), 0) as weight
from paired
