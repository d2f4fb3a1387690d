-- One row per experiment that is added up from parts, and has lost units or days with a part since the last run.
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
),

-- Running totals with no start count their age from the first day that is left.
ages as (
    select
        old_looks.experiment,
        max(old_looks.snapshot) > (
            select coalesce(max(looks.snapshot), 0) from arm_snapshots as looks
            where looks.experiment = old_looks.experiment
        ) as has_fallen
    from previous.arm_snapshots as old_looks
    where old_looks.file is null
    group by old_looks.experiment
)

select distinct sizes.experiment
from sizes
inner join lost_a_part on sizes.experiment = lost_a_part.experiment
left join ages on sizes.experiment = ages.experiment
where sizes.n < sizes.old_n or (sizes.n = sizes.old_n and ages.has_fallen)
