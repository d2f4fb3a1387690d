-- One row per day, type of event and number of `times` that a row without an id occurs with the same time and `keys`:
-- how many such events there are, and how many of them are neighbours, which repeat another within a `tick`.
-- The type is the first metric that counts the event, so rare copies show among common events. At midnight it is 0.
select
    day_number,
    event_type,
    times,
    count(*) as events,
    sum(case when moment - previous_moment <= {{ tick }} then 1 else 0 end) as neighbours
from (
    select
        alike.*,
        floor(alike.moment / 86400000000) as day_number,
        lag(alike.moment) over (
            partition by alike.event_type, {{ keys | join(", ") }} order by alike.moment  -- noqa: RF03
        ) as previous_moment
    from (
        select
            {{ keys | join(", ") }},
            moment,
            case
                when moment % 86400000000 = 0 then 0
                {% for value in values %}
                when {{ value }} {{ "= 1" if value in flags else "is not null" }} then {{ loop.index }}
                {% endfor %}
                else {{ values | length + 1 }}
            end as event_type,
            count(*) as times
        from ({{ events }}) as events
        where unit is not null and moment is not null and event_id is null
        group by {{ keys | join(", ") }}, moment
    ) as alike
) as ordered
group by day_number, event_type, times
