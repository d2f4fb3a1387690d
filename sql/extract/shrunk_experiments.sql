-- One row per experiment that is added up from parts, and has lost units with a part since the last run.
-- `old_arms` and `old_moments` are that run's file_arms and arm_moments. `marker` starts the source of additive rows.
-- sqlfluff:templater:jinja:context:marker:null
-- sqlfluff:templater:jinja:context:old_arms:previous.file_arms
-- sqlfluff:templater:jinja:context:old_moments:previous.arm_moments
with lost_a_part as (
    select old_arms.experiment
    from {{ old_arms }} as old_arms
    where old_arms.file not in (select source_files.file from source_files)
    union
    select experiment
    from previous.arm_moments
    where source = {{ kept }} and file is null
    union
    select old_rows.experiment
    from {{ old_moments }} as old_rows
    anti join arm_moments
        on
            old_rows.experiment = arm_moments.experiment and old_rows.file = arm_moments.file
            and old_rows.snapshot is not distinct from arm_moments.snapshot
    where starts_with(old_rows.source, {{ marker }})
),

sizes as (
    select
        experiment,
        metric,
        sum(n) filter (where not is_old) as n,
        sum(n) filter (where is_old) as old_n
    from (
        select
            *,
            false as is_old
        from arm_moments
        union all by name
        select
            *,
            true as is_old
        from {{ old_moments }}
    ) as both_runs
    where file is null or starts_with(source, {{ marker }})
    group by experiment, metric
)

select distinct sizes.experiment
from sizes
inner join lost_a_part on sizes.experiment = lost_a_part.experiment
where sizes.n < sizes.old_n
