-- One row per experiment and unit: its arm, its first exposure, and why it is left out, if it is.
-- Times are microseconds. An assignment after the end, such as a roll-out's, does not put a unit in two arms.
-- `ends` has each experiment's end, and the `last_start` that leaves room for a complete window.
select
    assignments.experiment,
    assignments.unit,
    min(case when assignments.moment < ends.ended then assignments.arm end) as arm,
    min(assignments.moment) as started,
    min(ends.ended) as ended,
    case
        when min(assignments.moment) >= min(ends.ended) then 'exposed_after_end'
        when
            min(case when assignments.moment < ends.ended then assignments.arm end)
            <> max(case when assignments.moment < ends.ended then assignments.arm end)
            then 'unit_in_two_arms'
        when min(assignments.moment) > min(ends.last_start) then 'window_incomplete'
        else 'kept'
    end as fate
from ({{ assignments }}) as assignments
inner join ({{ ends }}) as ends on assignments.experiment = ends.experiment
where assignments.arm is not null and assignments.unit is not null and assignments.moment is not null
group by assignments.experiment, assignments.unit
