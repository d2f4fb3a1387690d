-- One row per unit that is not repeated, as it is in `unit_rows`. `experiments` may name the only ones that count.
-- sqlfluff:templater:jinja:context:experiments:'e1'
select unit_rows.*
from ({{ unit_rows }}) as unit_rows
{% if repeated %}
left join ({{ repeated }}) as repeated_units
    on unit_rows.experiment = repeated_units.experiment and unit_rows.unit = repeated_units.unit
{% endif %}
where
    {{ "unit_rows.experiment in (%s)" % experiments if experiments else "1 = 1" }}
    {{ "and repeated_units.unit is null" if repeated }}
