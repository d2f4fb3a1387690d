-- One row per type of event: the rows that repeat another in time and in `keys`, and the first day that has one.
-- Their neighbours repeat another in the next tick of the clock. Half of those lie in the same pair of ticks.
-- sqlfluff:templater:jinja:context:tick:1000
-- sqlfluff:templater:jinja:context:event_type:1
select
    pairs.event_type,
    sum(pairs.copies) as copies,
    2 * sum(pairs.ticks - 1) as neighbours,
    min(case when pairs.copies > 0 then floor(pairs.moment / 86400000000) end) as day_number
from (
    select
        alike.event_type,
        min(alike.moment) as moment,
        count(*) - count(distinct alike.moment) as copies,
        count(distinct alike.moment) as ticks
    from (
        select
            events.*,
            {{ event_type }} as event_type,
            floor(events.moment / {{ 2 * tick }}) as pair_of_ticks
        from ({{ events }}) as events
        where events.moment is not null
    ) as alike
    where alike.event_type > 0 and alike.unit is not null
    group by alike.event_type, alike.pair_of_ticks, alike.{{ keys | join(", alike.") }}
) as pairs
group by pairs.event_type
