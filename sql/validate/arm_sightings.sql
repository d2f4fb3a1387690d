-- One row per arm, file and snapshot in which it is seen. The control of a comparison is no arm of its own.
-- With no snapshot, that is minus infinity. Unit rows come with the files that hold them.
with sightings as (
    select
        source,
        file,
        experiment,
        lower(arm) as arm_key,
        coalesce(snapshot, '-infinity') as snapshot,
        min(arm) as arm,
        bool_or(side is null) as is_unpaired,
        coalesce(max(n), 'nan') as n,
        list(metric order by metric) as metrics,
        list(mean order by metric) as means,
        list(sqrt(abs(covariance / n)) order by metric) as errors
    from {{ results }}
    where metric = other_metric and side is distinct from 'control' and metric in {{ metrics }}
    group by source, file, experiment, lower(arm), coalesce(snapshot, '-infinity')
),

unit_files as (
    select
        source,
        experiment,
        lower(arm) as arm_key,
        list(distinct file) as files
    from file_arms
    group by source, experiment, lower(arm)
)

select
    sightings.*,
    coalesce(unit_files.files, [sightings.file]) as files
from sightings
left join unit_files using (source, experiment, arm_key)
order by sightings.experiment, sightings.arm_key, nullif(sightings.snapshot, '-infinity'), sightings.file
