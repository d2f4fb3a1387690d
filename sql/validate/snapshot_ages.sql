-- One row per source, experiment and snapshot whose age in days is known. `is_latest` marks the last of each age.
-- A plain number is an age. A date counts from the start, or else from the first snapshot, which is one step old if
-- the source's snapshots are a regular step apart. Of an ended experiment, a lone date or day 1 says nothing.
-- Age is that of the data. Days on which no figure changed don't count, and nor do those before the first snapshot
-- if its units, at the rate at which more then came, took under half of them.
-- The `exact` sources have seen to that.
-- sqlfluff:templater:jinja:context:late_start:3
with snapshots as (
    select
        source,
        experiment,
        snapshot,
        if(snapshot >= {{ first_date }}, floor(snapshot / 86400), null) as day_number,
        sum(units) as units,
        bit_xor(figures) as figures,
        bool_or(is_period) as is_period
    from {{ sightings }}
    group by source, experiment, snapshot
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

stated as (
    select
        snapshots.*,
        schedule.oldest,
        case
            when schedule.has_ended and snapshots.snapshot = 1 and count(*) over experiments = 1 then null
            when snapshots.day_number is null then snapshots.snapshot
            when schedule.start_day is not null then snapshots.day_number - schedule.start_day + 1
            when not schedule.has_ended or count(distinct snapshots.day_number) over experiments > 1
                then snapshots.day_number - min(snapshots.day_number) over experiments + steps.step
        end as stated_age
    from snapshots
    inner join {{ schedule }} as schedule using (experiment)
    left join steps using (source)
    window experiments as (partition by snapshots.source, snapshots.experiment)
),

idle as (
    select
        *,
        lead(stated_age) over later - stated_age as next_step,
        lead(units) over later - if(is_period, 0, units) as next_units,
        round(next_step * greatest(units / nullif(next_units, 0), 1)) as age_by_units,
        case
            when source in {{ exact }} then 0
            when not is_period and figures = lag(figures) over later then stated_age - lag(stated_age) over later
            when
                row_number() over later = 1 and next_step > 0 and next_units > 0
                and stated_age - age_by_units >= greatest(age_by_units, {{ late_start }})
                then stated_age - age_by_units
            else 0
        end as idle_days
    from stated
    where stated_age is not null
    window later as (partition by source, experiment order by snapshot)
),

aged as (
    select
        *,
        stated_age - sum(idle_days) over (partition by source, experiment order by snapshot) as age
    from idle
)

select
    source,
    experiment,
    snapshot,
    age,
    snapshot = max(snapshot) over (partition by source, experiment, age) as is_latest
from aged
qualify day_number is not null or max(age) over (partition by source, experiment) <= oldest
