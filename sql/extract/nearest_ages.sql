-- One row per rung and group of `keys`: of the ages that are nearer to the rung than to any other, the nearest.
-- Distances are in log age.
-- sqlfluff:templater:jinja:context:ages:from trial_snapshots
-- sqlfluff:templater:jinja:context:keys:experiment
-- sqlfluff:templater:jinja:context:rungs:[1, 3]
with distances as (
    select
        ages.*,
        rungs.rung,
        abs(ln(ages.age / rungs.rung)) as distance
    from ({{ ages }}) as ages
    cross join unnest({{ rungs }}) as rungs (rung)
    qualify row_number() over (partition by {{ keys }}, ages.age order by distance, rungs.rung) = 1
)

select * exclude (distance)
from distances
qualify row_number() over (partition by {{ keys }}, rung order by distance, age) = 1
