-- One row per arm. Arms that differ only in case are one, under one spelling. `is_control` is null for
-- an arm that came as part of a trial; otherwise the experiment's own control overrules its source's labels.
-- Where no label fits, a platform that lists its control first has the last word.
with seen as (
    select distinct
        source,
        experiment,
        arm,
        side is null as is_unpaired
    from {{ results }}
    where metric = other_metric and metric in {{ terms }}
),

named as (
    select
        experiment,
        list(value) filter (where fact = 'control') as labels,
        list(lower(value)) filter (where fact = 'first_arm') as first_arms
    from experiment_facts
    where fact in ('control', 'first_arm') and value is not null
    group by experiment
),

labelled as (
    select
        seen.experiment,
        lower(seen.arm) as arm_key,
        min(seen.arm) as arm,
        bool_or(
            to_word(seen.arm) in list_transform(
                coalesce(named.labels, usual.labels), lambda label: to_word(label)  -- noqa: RF02
            )
        ) filter (where seen.is_unpaired) as is_control,
        bool_or(lower(seen.arm) in coalesce(named.first_arms, [])) as is_first
    from seen
    inner join (values {{ control_labels }}) as usual (source, labels) using (source)
    left join named using (experiment)
    group by seen.experiment, lower(seen.arm)
)

select
    experiment,
    arm_key,
    arm,
    is_control or (is_first and not bool_or(is_control) over (partition by experiment)) as is_control
from labelled
order by experiment, arm_key
