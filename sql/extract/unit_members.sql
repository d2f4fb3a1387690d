-- One row per unit that is not `repeated`, as it is in `unit_rows`.
select unit_rows.*
from ({{ unit_rows }}) as unit_rows
left join ({{ repeated }}) as repeated_units
    on unit_rows.experiment = repeated_units.experiment and unit_rows.unit = repeated_units.unit
where repeated_units.unit is null
