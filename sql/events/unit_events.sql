-- One row per row of `windows`, with each metric aggregated over the unit's events in its window, or 0 if it has none.
-- `windows` has a unit, and when it `started` and `ended`; `identity` names the columns that tell its rows apart.
-- A window is half-open. Where it is unknown, the metrics are empty. One log serves all overlapping experiments.
select
    {% for log in logs %}
    {% for metric in log.metrics %}
    case
        when windows.started is not null and windows.ended is not null
            then cast(coalesce({{ log.name }}.{{ metric.name }}, 0) as double)
    end as {{ metric.name }},
    {% endfor %}
    {% endfor %}
    windows.{{ carried | join(", windows.") }}
from ({{ windows }}) as windows
{% for log in logs %}
left join (
    select
        {% for metric in log.metrics %}
        {% if metric.start == log.start and not metric.is_cut %}
        {{ metric.function }}({{ metric.modifier }}events.{{ metric.value }}) as {{ metric.name }},
        {% else %}
        {{ metric.function }}({{ metric.modifier }}case
            when
                events.{{ log.latest or "moment" }} >= spans.started + {{ metric.start }}
                and events.{{ log.latest or "moment" }} < spans.started + {{ metric.stop }}
                then events.{{ metric.value }}
        end) as {{ metric.name }},
        {% endif %}
        {% endfor %}
        spans.{{ identity | join(", spans.") }}
    from ({{ log.rows }}) as events
    inner join ({{ windows }}) as spans on {{ log.matches }}
    where events.{{ log.latest or "moment" }} >= spans.started + {{ log.start }} and events.moment < spans.ended
    group by spans.{{ identity | join(", spans.") }}
) as {{ log.name }} on {{ log_keys[loop.index0] }}
{% endfor %}
