-- Copy into the workspace what the last run had and the sources no longer give.
-- An older release may have stored as 7.0 the name that is now read as 7.

-- An experiment that spans files, and has lost units with a file, is taken whole from the last run.
create or replace temp table shrunk as
with lost_a_file as (
    select old_arms.experiment
    from previous.file_arms as old_arms
    where old_arms.file not in (select source_files.file from source_files)
    union
    select experiment
    from previous.arm_moments
    where source = {{ kept }} and file is null
),

sizes as (
    select
        experiment,
        metric,
        sum(n) as n
    from arm_moments
    where file is null
    group by experiment, metric
),

old_sizes as (
    select
        experiment,
        metric,
        sum(n) as n
    from previous.arm_moments
    where file is null
    group by experiment, metric
)

select distinct sizes.experiment
from sizes
inner join old_sizes on sizes.experiment = old_sizes.experiment and sizes.metric = old_sizes.metric
inner join lost_a_file on sizes.experiment = lost_a_file.experiment
where sizes.n < old_sizes.n;

delete from arm_moments
where file is null and experiment in (select shrunk.experiment from shrunk);

delete from arm_snapshots
where file is null and experiment in (select shrunk.experiment from shrunk);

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
select old_rows.* replace ({{ kept }} as source)
from (
    select * replace (without_zero_decimals(experiment) as experiment, without_zero_decimals(arm) as arm)
    from previous.{{ table }}
) as old_rows
anti join fresh as firsts on old_rows.experiment = firsts.experiment and old_rows.metric = firsts.metric
anti join fresh as seconds on old_rows.experiment = seconds.experiment and old_rows.other_metric = seconds.metric;

{% endfor %}
insert into experiment_facts
select old_rows.* replace ({{ kept }} as source)
from (
    select
        old_facts.* replace (
            without_zero_decimals(old_facts.experiment) as experiment,
            if(old_facts.fact in ('control', 'shipped'), without_zero_decimals(old_facts.value), old_facts.value)
                as value
        )
    from previous.experiment_facts as old_facts
) as old_rows
anti join experiment_facts
    on old_rows.experiment = experiment_facts.experiment and old_rows.fact = experiment_facts.fact;
