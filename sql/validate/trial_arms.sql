-- One row per trial of `sides`, side and pair of terms, at the trial's latest snapshot. The side is control or
-- treatment, or effect where a source gives nothing more. Repeats are merged, and flagged if they differ.
with moments as not materialized (
    select
        sides.trial,
        results.* replace (coalesce(results.side, sides.side) as side)
    from {{ results }} as results
    inner join {{ sides }} as sides
        on
            results.experiment = sides.experiment and results.look = sides.look
            and lower(results.arm) = sides.arm_key and (results.side is null) = sides.is_unpaired
    where results.metric in {{ terms }} and results.other_metric in {{ terms }}
),

latest as (
    select
        trial,
        snapshot as latest_snapshot
    from moments
    where snapshot is not null and metric = other_metric
    group by trial, snapshot
    -- A treatment that stopped early is compared with the control as it then stood.
    qualify row_number() over (partition by trial order by count(distinct side) desc, snapshot desc) = 1
),

current_moments as (
    select moments.*
    from moments
    left join latest using (trial)
    where moments.snapshot is null or moments.snapshot = latest.latest_snapshot
)

select
    trial,
    side,
    metric,
    other_metric,
    min(n) as n,
    min(mean) as mean,
    min(covariance) as covariance,
    max(concentration) as concentration,
    differs(min(n), max(n)) or differs(min(mean), max(mean)) or differs(min(covariance), max(covariance)) as conflicts,
    min(fault) as fault,
    arg_min(detail, (fault, detail)) as detail,
    min(file) as file,
    max(file) as other_file
from current_moments
group by trial, side, metric, other_metric
