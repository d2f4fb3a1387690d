-- One row per unit: each metric as given (m), and as analysed (x), with empty cells filled and caps applied.
-- The bound of 1e308 keeps NaN and infinity from being capped out of sight.
-- `by_rank` gives what percentile_cont does, which some databases lack and others only approximate.
select
    unit_values.experiment,
    {% for metric in metrics %}
    {% set amount = "coalesce(unit_values.%s, 0)" % metric if metric in zeros else "unit_values." ~ metric %}
    {% set cap = "caps_%s.cap" % metric if metric in quantiles else caps.get(metric) %}
    unit_values.{{ metric }},
    {% if cap is none %}
    {{ amount }} as x{{ loop.index0 }},
    {% else %}
    case when {{ amount }} > {{ cap }} and {{ amount }} < 1e308 then {{ cap }} else {{ amount }} end
        as x{{ loop.index0 }},
    {% endif %}
    {% endfor %}
    unit_values.{{ carried | join(", unit_values.") }}
from ({{ unit_values }}) as unit_values
{% for metric, level in quantiles.items() %}
{% set amount = "coalesce(pooled.%s, 0)" % metric if metric in zeros else "pooled." ~ metric %}
left join (
    {% if by_rank %}
    select
        ranked.experiment,
        sum(ranked.amount * (1 - abs(ranked.distance))) as cap
    from (
        select
            pooled.experiment,
            {{ amount }} as amount,
            row_number() over (partition by pooled.experiment order by {{ amount }}) - 1
            - {{ "%.17e" % level }} * (count(*) over (partition by pooled.experiment) - 1) as distance
        from ({{ unit_values }}) as pooled
        where {{ amount }} is not null
    ) as ranked
    where abs(ranked.distance) < 1
    group by ranked.experiment
    {% else %}
    select
        pooled.experiment,
        percentile_cont({{ level }}) within group (order by {{ amount }}) as cap
    from ({{ unit_values }}) as pooled
    group by pooled.experiment
    {% endif %}
) as caps_{{ metric }} on unit_values.experiment = caps_{{ metric }}.experiment
{% endfor %}
