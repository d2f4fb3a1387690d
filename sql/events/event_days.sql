-- One row per file and day of a log: its events, those with a time of day, and those of units that no experiment has.
-- For each metric, also the events that count, and those whose value is empty or no number.
select
    dated.place,
    dated.day_number,
    {% for value in values %}
    {{ "sum" if value in flags else "count" }}(dated.{{ value }}) as matched_{{ value }},
    sum(dated.empty_{{ value }}) as empty_{{ value }},
    sum(dated.odd_{{ value }}) as odd_{{ value }},
    {% endfor %}
    count(*) as row_count,
    count(*) - count(dated.unit) as unknown,
    sum(case when dated.moment = dated.day_number * 86400000000 then 0 else 1 end) as timed,
    sum(dated.digest) as digest
from (
    select
        events.*,
        floor(events.moment / 86400000000) as day_number
    from ({{ events }}) as events
) as dated
group by dated.place, dated.day_number
