-- One row per arm and place where it is seen, which is a file and a snapshot. The control of a comparison is no arm
-- of its own. Unit rows come with the files that hold them.
with results as (
    select
        source,
        file,
        experiment,
        arm,
        snapshot,
        metric,
        n,
        mean,
        covariance,
        side is null as is_unpaired
    from arm_moments
    where metric = other_metric and side is distinct from 'control'
    union all by name
    select
        source,
        file,
        experiment,
        arm,
        metric,
        effect as mean,
        covariance,
        false as is_unpaired
    from given_effects
    where metric = other_metric
),

sightings as (
    select
        source,
        file,
        experiment,
        lower(arm) as arm_key,
        snapshot,
        min(arm) as arm,
        bool_or(is_unpaired) as is_unpaired,
        max(n) as n,
        list(metric order by metric) as metrics,
        list(mean order by metric) as means,
        list(sqrt(abs(covariance / n)) order by metric) as errors
    from results
    where metric in (select terms.metric from terms)
    group by source, file, experiment, lower(arm), snapshot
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
left join unit_files
    on
        sightings.source = unit_files.source and sightings.experiment = unit_files.experiment
        and sightings.arm_key = unit_files.arm_key
order by sightings.experiment, sightings.arm_key, sightings.snapshot, sightings.file
