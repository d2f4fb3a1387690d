-- One row per age bucket and group of `keys`: of the ages that are nearer to it than to any other, the nearest.
-- Distances are in log age.
-- sqlfluff:templater:jinja:context:ages:from trial_snapshots
-- sqlfluff:templater:jinja:context:keys:experiment
-- sqlfluff:templater:jinja:context:buckets:[1, 3]
with distances as (
    select
        ages.*,
        buckets.age_bucket,
        abs(ln(ages.age / buckets.age_bucket)) as distance
    from ({{ ages }}) as ages
    cross join unnest({{ buckets }}) as buckets (age_bucket)
    qualify row_number() over (partition by {{ keys }}, ages.age order by distance, buckets.age_bucket) = 1
)

select * exclude (distance)
from distances
qualify row_number() over (partition by {{ keys }}, age_bucket order by distance, age) = 1
