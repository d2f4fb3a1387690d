-- One row per experiment and unit: its arm, its first exposure, and why it is left out, if it is.
-- Times are microseconds. An assignment before the start or after the end, such as a roll-out's, does not count.
-- `ends` has each experiment's `Bounds`.
-- sqlfluff:templater:jinja:context:clustered:True
select
    assignments.experiment,
    assignments.unit,
    min(assignments.counted_arm) as arm,
    min(assignments.since_start) as started,
    min(assignments.ended) as ended,
    cast(floor(coalesce(min(assignments.since_start) - min(assignments.origin), 0) / 86400000000) as integer)
        as first_day,
    {% if clustered %}
    min(case when assignments.counted_arm is not null then assignments.cluster_id end) as cluster_id,
    {% endif %}
    case
        when min(assignments.since_start) is null then 'exposed_before_start'
        when min(assignments.since_start) >= min(assignments.ended) then 'exposed_after_end'
        when min(assignments.counted_arm) <> max(assignments.counted_arm) then 'unit_in_two_arms'
        when min(assignments.since_start) > min(assignments.last_start) then 'window_incomplete'
    end as exclusion
from (
    select
        logged.experiment,
        logged.unit,
        {% if clustered %}
        logged.cluster_id,
        {% endif %}
        ends.origin,
        ends.ended,
        ends.last_start,
        case when logged.moment >= ends.begun then logged.moment end as since_start,
        case when logged.moment >= ends.begun and logged.moment < ends.ended then logged.arm end as counted_arm
    from ({{ assignments }}) as logged
    inner join ({{ ends }}) as ends on logged.experiment = ends.experiment
    where
        logged.arm is not null
        and logged.unit is not null
        and logged.moment >= ends.earliest
        and logged.moment <= ends.latest
) as assignments
group by assignments.experiment, assignments.unit
