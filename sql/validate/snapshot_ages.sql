-- One row per source, experiment and snapshot whose age in days is known. `is_latest` marks the last of each age.
-- A plain number is an age. A date counts from the start, or else from the first snapshot, which is one step old if
-- the source's snapshots are a regular step apart. Of an ended experiment, a lone date or day 1 says nothing.
with snapshots as (
    select distinct
        source,
        experiment,
        snapshot,
        if(snapshot >= {{ first_date }}, floor(snapshot / 86400), null) as day_number
    from {{ sightings }}
),

gaps as (
    select
        source,
        day_number - lag(day_number) over days as gap,
        row_number() over days = 2 as is_first
    from snapshots
    where day_number is not null
    group by source, experiment, day_number
    window days as (partition by source, experiment order by day_number)
),

steps as (
    select
        source,
        if(abs(median(gap) filter (where is_first) / median(gap) - 1) < 0.1, median(gap), 1) as step
    from gaps
    where gap is not null
    group by source
),

aged as (
    select
        snapshots.source,
        snapshots.experiment,
        snapshots.snapshot,
        case
            when schedule.has_ended and snapshots.snapshot = 1 and count(*) over experiments = 1 then null
            when snapshots.day_number is null then snapshots.snapshot
            when schedule.start_day is not null then snapshots.day_number - schedule.start_day + 1
            when not schedule.has_ended or count(distinct snapshots.day_number) over experiments > 1
                then snapshots.day_number - min(snapshots.day_number) over experiments + steps.step
        end as age
    from snapshots
    inner join {{ schedule }} as schedule using (experiment)
    left join steps using (source)
    window experiments as (partition by snapshots.source, snapshots.experiment)
)

select
    *,
    snapshot = max(snapshot) over (partition by source, experiment, age) as is_latest
from aged
where age is not null
