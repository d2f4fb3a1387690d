-- One row per unit that counts. With `drop`, a unit with one empty metric has them all empty.
select
    unit_rows.experiment,
    {% for metric in metrics %}
    {% if drop %}
    case when unit_rows.{{ metrics | join(" + unit_rows.") }} is not null then unit_rows.{{ metric }} end
        as {{ metric }},
    {% else %}
    unit_rows.{{ metric }},
    {% endif %}
    {% endfor %}
    unit_rows.{{ carried | join(", unit_rows.") }}
from ({{ unit_rows }}) as unit_rows
{% if repeated %}
left join ({{ repeated }}) as repeated_units
    on unit_rows.experiment = repeated_units.experiment and unit_rows.unit = repeated_units.unit
where repeated_units.unit is null
{% endif %}
