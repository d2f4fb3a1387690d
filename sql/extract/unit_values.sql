-- One row per unit, in which one empty metric makes them all empty.
select
    unit_rows.experiment,
    {% for metric in metrics %}
    case when unit_rows.{{ metrics | join(" + unit_rows.") }} is not null then unit_rows.{{ metric }} end
        as {{ metric }},
    {% endfor %}
    unit_rows.{{ carried | join(", unit_rows.") }}
from ({{ unit_rows }}) as unit_rows
