-- For each experiment and each of `columns`, and for the arm: how many `times` a value is shared by so many units,
-- and whether those lie in several arms.
with cmma_units as ({{ units }})

select
    cells.experiment,
    cells.name,
    cells.units_each,
    cells.is_split,
    count(*) as times
from (
    {% for name in columns + ["arm"] %}
    select
        experiment,
        '{{ name }}' as name,
        count(*) as units_each,
        case when min(arm) = max(arm) then 0 else 1 end as is_split
    from cmma_units
    where {{ name }} is not null
    group by experiment{{ ", " ~ name }}
    {% if not loop.last %}
    union all
    {% endif %}
    {% endfor %}
) as cells
group by cells.experiment, cells.name, cells.units_each, cells.is_split
