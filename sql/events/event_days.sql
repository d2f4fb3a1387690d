-- One row per file and day of a log: its events, and those with a time of day, a unit, an id, or a unit that is not
-- among `units`. For each metric, also the events that count, the unknown among them, and the values that are empty or
-- no number. For each of `ticks`, the events whose time is a multiple of it.
select
    dated.file_id,
    dated.day_number,
    {% for value in values %}
    {{ "sum" if value in flags else "count" }}(dated.{{ value }}) as matched_{{ value }},
    {{ "sum" if value in flags else "count" }}(case when known.unit is null then dated.{{ value }} end)
        as unknown_{{ value }},
    {% endfor %}
    {% for tick in ticks %}
    sum(case when dated.moment % {{ tick }} = 0 then 1 else 0 end) as on_{{ tick }},
    {% endfor %}
    {% for flag in empties %}
    sum(dated.{{ flag }}) as {{ flag }},
    {% endfor %}
    {% for value in amounts %}
    count(dated.{{ value }}) - count(case when abs(dated.{{ value }}) < 1e300 then 1 end) as unreadable_{{ value }},
    {% endfor %}
    count(dated.unit) as named,
    count(dated.event_id) as identified,
    count(*) as row_count,
    count(*) - count(known.unit) as unknown,
    sum(case when dated.moment = dated.day_number * 86400000000 then 0 else 1 end) as timed,
    sum({{ checksum }}) as checksum
from (
    select
        events.*,
        case when events.moment is not null then floor(events.moment / 86400000000) end as day_number
    from ({{ events }}) as events
) as dated
left join ({{ units }}) as known on dated.unit = known.unit
group by dated.file_id, dated.day_number
