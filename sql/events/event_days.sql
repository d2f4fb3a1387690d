-- One row per file and day of a log: its events, those with a time of day, and those whose unit is not among `units`.
-- For each metric, also the events that count, the unknown among them, and the `faults`: values that are empty or no
-- number. For each of `ticks`, the events whose time is a multiple of it.
-- sqlfluff:templater:jinja:context:ticks:x
select
    dated.place,
    dated.day_number,
    {% for value in values %}
    {{ "sum" if value in flags else "count" }}(dated.{{ value }}) as matched_{{ value }},
    {{ "sum" if value in flags else "count" }}(case when known.unit is null then dated.{{ value }} end)
        as unknown_{{ value }},
    {% endfor %}
    {% for tick in ticks %}
    sum(case when dated.moment % {{ tick }} = 0 then 1 else 0 end) as on_{{ tick }},
    {% endfor %}
    {% for fault in faults %}
    sum(dated.{{ fault }}) as {{ fault }},
    {% endfor %}
    count(*) as row_count,
    count(*) - count(known.unit) as unknown,
    sum(case when dated.moment = dated.day_number * 86400000000 then 0 else 1 end) as timed,
    sum({{ digest }}) as digest
from (
    select
        events.*,
        {% if in_duckdb %}
        (events.moment // 86400000000)::integer as day_number
        {% else %}
        case when events.moment is not null then floor(events.moment / 86400000000) end as day_number
        {% endif %}
    from ({{ events }}) as events
) as dated
left join ({{ units }}) as known on dated.unit = known.unit
group by dated.place, dated.day_number
