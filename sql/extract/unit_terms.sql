-- One row per unit: each metric as given (m), and as analysed (x), with empty cells filled and caps applied.
-- The bound of 1e308 keeps NaN and infinity from being capped out of sight.
select
    unit_values.experiment,
    {% for metric in metrics %}
    {% set amount = "coalesce(unit_values.%s, 0)" % metric if zero else "unit_values." ~ metric %}
    {% set cap = "caps." ~ metric if metric in quantiles else caps.get(metric) %}
    unit_values.{{ metric }},
    {% if cap is none %}
    {{ amount }} as x{{ loop.index0 }},
    {% else %}
    case when {{ amount }} > {{ cap }} and {{ amount }} < 1e308 then {{ cap }} else {{ amount }} end
        as x{{ loop.index0 }},
    {% endif %}
    {% endfor %}
    unit_values.arm
from ({{ unit_values }}) as unit_values
{% if quantiles %}
inner join (
    select
        {% for metric, level in quantiles.items() %}
        percentile_cont({{ level }}) within group (
            order by {{ "coalesce(pooled.%s, 0)" % metric if zero else "pooled." ~ metric }}
        ) as {{ metric }},
        {% endfor %}
        pooled.experiment
    from ({{ unit_values }}) as pooled
    group by pooled.experiment
) as caps on unit_values.experiment = caps.experiment
{% endif %}
