-- One row per row of `windows`, with each metric aggregated over the unit's events in its window, or 0 if it has none.
-- `windows` has a unit, and when it `started` and `ended`; `identity` names the columns that tell its rows apart.
-- A window is half-open. Where it is unknown, the metrics are empty. One log serves all overlapping experiments.
select
    {% for log in logs %}
    {% for metric in log.metrics %}
    case
        when windows.started is not null and windows.ended is not null then coalesce({{ log.name }}.{{ metric.name }}, 0)
    end as {{ metric.name }},
    {% endfor %}
    {% endfor %}
    {% for name in carried %}
    windows.{{ name }} as {{ name }}{{ "" if loop.last else "," }}
    {% endfor %}
from ({{ windows }}) as windows
{% for log in logs %}
left join (
    select
        {% for name in identity %}
        spans.{{ name }},
        {% endfor %}
        {% for metric in log.metrics %}
        {% if metric.start == log.start and not metric.is_cut %}
        {{ metric.opening }}events.{{ metric.value }}) as {{ metric.name }}{{ "" if loop.last else "," }}
        {% else %}
        {{ metric.opening }}case
            when
                events.moment >= spans.started + {{ metric.start }}
                and events.moment < spans.started + {{ metric.stop }}
                then events.{{ metric.value }}
        end) as {{ metric.name }}{{ "" if loop.last else "," }}
        {% endif %}
        {% endfor %}
    from ({{ log.rows }}) as events
    inner join ({{ windows }}) as spans
        on {% for name in log.on %}{{ "" if loop.first else " and " }}events.{{ name }} = spans.{{ name }}{% endfor %}

    where events.moment >= spans.started + {{ log.start }} and events.moment < spans.ended
    group by spans.{{ identity | join(", spans.") }}
) as {{ log.name }}
    on
        {% for name in identity %}
        {{ "" if loop.first else "and " }}windows.{{ name }} = {{ log.name }}.{{ name }}
        {% endfor %}
{% endfor %}
