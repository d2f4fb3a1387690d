-- One row: the unit with the most rows, and how often any unit's `amounts` fall and rise from one moment to the next.
-- noqa: disable=LT02
{% set by_time = "(partition by unit, metric order by moment)" %}
select
    unit,
    count(*) as row_count,
    sum(sum(falls)) over () as falls,
    sum(sum(rises)) over () as rises
from (
    select
        unit,
        {% for name, sign in [("falls", "<"), ("rises", ">")] %}
        0
        {% for amount in amounts %}
        + case when {{ amount }} {{ sign }} lag({{ amount }}) over {{ by_time }} then 1 else 0 end
        {% endfor %}
            as {{ name }}{{ "," if loop.first }}
        {% endfor %}
    from {{ relation }}
    where unit is not null
) as steps
group by unit
order by row_count desc, unit asc
limit 1
