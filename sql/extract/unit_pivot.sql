-- Unit rows in long form, made wide: one row per unit, or two where one of its metrics is repeated.
-- Of the columns that are `carried`, a unit keeps its least value.
select
    wide.experiment,
    wide.arm,
    {% for metric in metrics %}
    wide.{{ metric }},
    {% endfor %}
    {% for name in carried %}
    wide.{{ name }},
    {% endfor %}
    wide.unit
from (
    select
        experiment,
        arm,
        unit,
        {% for metric in metrics %}
        max(case when metric = '{{ metric }}' then amount end) as {{ metric }},
        {% endfor %}
        {% for name in carried %}
        min({{ name }}) as {{ name }},
        {% endfor %}
        count(metric)
        {% for metric in metrics %}
        - max(case when metric = '{{ metric }}' then 1 else 0 end)
        {% endfor %}
            as repeats
    from ({{ unit_rows }}) as long_rows
    where unit is not null
    group by experiment, arm, unit
) as wide
inner join (
    select 0 as needs
    union all
    select 1 as needs
) as copies on wide.repeats >= copies.needs
