-- One row per experiment and age in days at which it has unit rows. The `cutoff` is its last snapshot of that age.
-- A plain number is an age. A date counts from the start, or else from the first day, which is age 1.
-- An experiment has no ages if a row's date is unknown, or if it has running totals of one date and no start.
-- sqlfluff:templater:jinja:context:dates:select * from unit_table
-- sqlfluff:templater:jinja:context:starts:start_table
-- sqlfluff:templater:jinja:context:first_date:100000000
with days as (
    select
        experiment,
        snapshot >= {{ first_date }} as is_date,
        if(snapshot >= {{ first_date }}, floor(snapshot / 86400), snapshot) as day_number,
        max(snapshot) as cutoff
    from ({{ dates }}) as dates
    group by all
),

aged as (
    select
        days.experiment,
        days.cutoff,
        days.day_number
        - if(days.is_date, coalesce(starts.start_day, min(days.day_number) over experiments) - 1, 0) as age
    from days
    left join {{ starts }} as starts on days.experiment = starts.experiment
    window experiments as (partition by days.experiment)
    qualify
        bool_and(coalesce(isfinite(days.cutoff), false)) over experiments
        and min(days.is_date) over experiments = max(days.is_date) over experiments
        and ({{ additive }} or not days.is_date or starts.start_day is not null or count(*) over experiments > 1)
)

select
    *,
    max(age) over (partition by experiment) as last_age
from aged
where age > 0
