-- One row per unit of the `experiments`, as it is in `unit_rows`, without the repeated units.
-- sqlfluff:templater:jinja:context:experiments:'e1'
select unit_rows.*
from ({{ unit_rows }}) as unit_rows
{% if repeated %}
left join ({{ repeated }}) as repeated_units
    on unit_rows.experiment = repeated_units.experiment and unit_rows.unit = repeated_units.unit
{% endif %}
where unit_rows.experiment in ({{ experiments }}){{ " and repeated_units.unit is null" if repeated }}
