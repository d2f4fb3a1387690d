-- One row per arm. Arms that differ only in case are one, under one spelling. `is_control` is null for
-- an arm that came as part of a trial; otherwise the experiment's own control overrules its source's labels.
-- Where no label fits, a platform that lists its control first has the last word.
with seen as (
    select distinct
        source,
        experiment,
        arm,
        side is null as is_unpaired
    from analysed_moments
    where metric = other_metric and metric in (select terms.term from terms)
    union all
    select distinct
        source,
        experiment,
        arm,
        false as is_unpaired
    from analysed_effects
    where metric = other_metric and metric in (select terms.term from terms)
),

named_controls as (
    select
        experiment,
        list(to_word(value)) as labels
    from experiment_facts
    where fact = 'control' and value is not null
    group by experiment
),

labelled as (
    select
        seen.experiment,
        lower(seen.arm) as arm_key,
        min(seen.arm) as arm,
        bool_or(
            list_contains(coalesce(named_controls.labels, control_labels.labels), to_word(seen.arm))
        ) filter (where seen.is_unpaired) as is_control
    from seen
    inner join control_labels on seen.source = control_labels.source
    left join named_controls on seen.experiment = named_controls.experiment
    group by seen.experiment, lower(seen.arm)
),

firsts as (
    select distinct
        experiment,
        lower(value) as arm_key
    from experiment_facts
    where fact = 'first_arm'
)

select
    labelled.experiment,
    labelled.arm_key,
    labelled.arm,
    labelled.is_control or (
        firsts.arm_key is not null and not bool_or(labelled.is_control) over (partition by labelled.experiment)
    ) as is_control
from labelled
left join firsts on labelled.experiment = firsts.experiment and labelled.arm_key = firsts.arm_key
