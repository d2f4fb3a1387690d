-- The rows of `events` without the later copies of each `event_id`, and of each value of `keys` where there is no id.
select ranked.*
from (
    select
        events.*,
        row_number() over (
            partition by
                {% for name in keys %}
                case when events.event_id is null then events.{{ name }} end,
                {% endfor %}
                events.unit,
                events.event_id
            order by events.moment nulls last
        ) as copy_number
    from ({{ events }}) as events
) as ranked
where ranked.copy_number = 1{{ "" if keys else " or ranked.event_id is null" }}
