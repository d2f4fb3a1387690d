-- Copy into the workspace what the last run had and the sources no longer give.
-- sqlfluff:templater:jinja:context:marker:null

-- Rows that add up stay marked so by their source.
{% for table in ["arm_moments", "given_effects", "arm_snapshots", "file_arms"] %}
create or replace temp view old_{{ table }} as
select * replace (if(starts_with(source, {{ marker }}), {{ marker }} || {{ kept }}, {{ kept }}) as source)
from previous.{{ table }};

{% endfor %}
-- An experiment that is added up from parts, and has lost units with a part, is taken whole from the last run.
create or replace temp table shrunk as
with lost_a_part as (
    select old_arms.experiment
    from old_file_arms as old_arms
    where old_arms.file not in (select source_files.file from source_files)
    union
    select experiment
    from previous.arm_moments
    where source = {{ kept }} and file is null
    union
    select old_rows.experiment
    from old_arm_moments as old_rows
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
        from old_arm_moments
    ) as both_runs
    where file is null or starts_with(source, {{ marker }})
    group by experiment, metric
)

select distinct sizes.experiment
from sizes
inner join lost_a_part on sizes.experiment = lost_a_part.experiment
where sizes.n < sizes.old_n;

{% for table in ["arm_moments", "arm_snapshots"] %}
delete from {{ table }}
where (file is null or starts_with(source, {{ marker }})) and experiment in (select shrunk.experiment from shrunk);

{% endfor %}
create or replace temp table fresh as
select
    experiment,
    metric
from arm_moments
where metric = other_metric
union
select
    experiment,
    metric
from given_effects
where metric = other_metric;

{% for table in ["arm_moments", "given_effects", "arm_snapshots"] %}
insert into {{ table }}
select old_rows.*
from old_{{ table }} as old_rows
anti join fresh as firsts on old_rows.experiment = firsts.experiment and old_rows.metric = firsts.metric
anti join fresh as seconds on old_rows.experiment = seconds.experiment and old_rows.other_metric = seconds.metric;

{% endfor %}
-- The files that held each arm's units show which labels are one arm's.
insert into file_arms
select distinct old_arms.*
from old_file_arms as old_arms
semi join arm_moments
    on old_arms.source = arm_moments.source and old_arms.experiment = arm_moments.experiment;

insert into experiment_facts
select old_rows.* replace ({{ kept }} as source)
from previous.experiment_facts as old_rows
anti join experiment_facts
    on old_rows.experiment = experiment_facts.experiment and old_rows.fact = experiment_facts.fact;
