-- One row per row of `events`, with its number among the `comparable` rows that share its `keys`, the earliest first.
-- With `values`, it also says whether those rows differ in any of them.
{% set copies = "partition by " ~ keys | join(", ") %}
select
    events.*,
    {% if values %}
    case
        when not ({{ comparable }}) then 0
        {% for value in values %}
        when min({{ value }}) over ({{ copies }}) <> max({{ value }}) over ({{ copies }}) then 1
        when count({{ value }}) over ({{ copies }}) not in (0, count(*) over ({{ copies }})) then 1
        {% endfor %}
        else 0
    end as differs,
    {% endif %}
    case
        when {{ comparable }} then row_number() over ({{ copies }} order by events.moment nulls last, events.file_id)
        else 1
    end as copy_number
from ({{ events }}) as events
