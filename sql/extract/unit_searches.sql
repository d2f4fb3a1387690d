-- One row per unit row, with each ranking metric's mean over the unit's searches, or 0 if it has none.
-- A log without experiments is joined on the window from the unit's exposure to the experiment's end;
-- where either is unknown the metrics are empty.
with unit_rows as not materialized ({{ unit_rows }}),

windows as (
    select
        unit_rows.*,
        {% if ends %}
        ends.ended
        {% else %}
        timestamp 'infinity' as ended
        {% endif %}
    from unit_rows
    {% if ends %}
    left join ({{ ends }}) as ends on unit_rows.experiment = ends.experiment
    {% endif %}
),

means as (
    select
        {% if ends %}
        windows.experiment,
        {% else %}
        scores.experiment,
        {% endif %}
        {% for metric, score in scored.items() %}
        avg(scores.{{ score }}) as {{ metric }},
        {% endfor %}
        scores.unit
    from {{ scores }} as scores
    {% if ends %}
    inner join windows
        on scores.unit = windows.unit and scores.searched_at >= windows.exposure and scores.searched_at < windows.ended
    {% endif %}
    where scores.fault is null
    group by all
)

select
    {% for metric in scored %}
    case
        when {{ "windows.exposure is not null and " if ends else "" }}windows.ended is not null
            then coalesce(means.{{ metric }}, 0)
    end as {{ metric }},
    {% endfor %}
    windows.* exclude (windows.ended)
from windows
left join means on windows.experiment = means.experiment and windows.unit = means.unit
